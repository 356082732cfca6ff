"""Passes over the jaxprs of users' functions, and arithmetic that keeps its digits."""

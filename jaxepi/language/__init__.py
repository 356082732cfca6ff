"""Flows and expressions become a `Model`."""

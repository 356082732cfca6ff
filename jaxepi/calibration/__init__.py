"""Observations, their likelihood, and the fit."""

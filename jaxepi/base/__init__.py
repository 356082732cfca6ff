"""Errors, argument checks, files, tables and `Estimate`."""

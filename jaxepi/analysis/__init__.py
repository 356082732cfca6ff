"""Equilibria, thresholds, extinction probabilities and stationary laws."""

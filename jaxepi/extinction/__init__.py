"""The probability of extinction by a given time."""

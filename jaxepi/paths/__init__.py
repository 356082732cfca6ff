"""The mathematics of one path: noise, schemes, crossings, the time loop, and averages over paths."""

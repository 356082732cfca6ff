"""What happens in the long run: R0, the invasion rate, equilibria and the stationary law."""

"""Case series: their likelihood by a particle filter, its gradient, and forecasts."""

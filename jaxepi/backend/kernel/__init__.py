"""The compiler that turns the function of one path into one kernel."""

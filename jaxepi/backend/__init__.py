"""How the function of one path is run on a device."""

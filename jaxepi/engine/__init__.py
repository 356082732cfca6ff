"""Noise, schemes, the time loop, mergeable statistics, devices and checkpoints."""

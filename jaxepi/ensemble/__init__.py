"""`simulate`: statistics, chunks, hosts and checkpoints."""

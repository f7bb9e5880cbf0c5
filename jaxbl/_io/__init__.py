"""Files: solutions, checkpoints and MPS instances."""

"""The ADMM algorithm, with no I/O."""

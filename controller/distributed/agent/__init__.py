"""One party as a daemon."""

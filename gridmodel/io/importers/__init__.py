"""Other programs' network files, turned into feeder tables."""

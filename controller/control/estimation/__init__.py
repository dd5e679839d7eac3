"""State estimation: the feeder loads that nobody measures, from the measured voltages."""

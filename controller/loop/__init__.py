"""The control loop: one pure step, and the daemon that runs it against devices."""

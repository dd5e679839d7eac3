"""The pure control logic between a plan and the devices. It does no I/O."""

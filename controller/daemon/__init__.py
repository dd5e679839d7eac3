"""The control logic kept running: time, devices, leader election and the solver's process."""

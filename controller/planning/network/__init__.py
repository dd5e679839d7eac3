"""The planner's own model of the feeder."""

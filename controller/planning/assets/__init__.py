"""The planner's model of each kind of asset. All three methods share it."""

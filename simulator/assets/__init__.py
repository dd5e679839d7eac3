"""The plant's model of each kind of asset, written apart from the planner's."""

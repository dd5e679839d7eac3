"""The distributed solve: one agent for each microgrid and one for the operator, agreeing by ADMM."""

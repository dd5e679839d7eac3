"""The planners: one model, written as blocks, and the methods that solve it."""

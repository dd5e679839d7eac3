"""Broker, plant and daemon in one process, on a simulated clock."""

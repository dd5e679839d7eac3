"""The plant on a broker: as a service, as a program of its own, and as a rig for users' tests."""

"""The limits at each meter: the network operator's, which may vary in time, and the main fuse."""

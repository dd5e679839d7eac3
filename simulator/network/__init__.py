"""The plant's feeder: one interface in `base`, and its three-phase form."""

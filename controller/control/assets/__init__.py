"""Each kind of asset's safe default, and how it gives way in the fast loop."""

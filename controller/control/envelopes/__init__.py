"""Operating envelopes: a range for each meter, in which every mix of choices holds the feeder's limits."""

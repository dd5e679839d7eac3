"""`[feeder] curtailment = "fair"`: the feeder's curtailment is shared pro rata."""

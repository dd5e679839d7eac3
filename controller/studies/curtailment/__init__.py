"""Who is curtailed for the feeder under each rule, and what a fair rule costs."""

"""Benchmarks on the IEEE European LV feeder, the `street` example."""

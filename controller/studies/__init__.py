"""Backtests and studies: what a site would have saved, and why."""

"""Meter data formats that state their own times and units."""

"""Live signals: prices, weather and readings that are refreshed off the control path."""

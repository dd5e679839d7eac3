"""Each slot's measured means, its bill, and the month's peak."""

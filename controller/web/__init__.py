"""The daemon's HTTP face: the operator's page, its JSON API, health checks and metrics."""

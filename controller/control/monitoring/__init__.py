"""Device health: small checks between the validated readings and the control step."""

"""The `sizes` study: what batteries of other sizes would save in a year."""

"""The token that marks a setpoint as checked. import-linter lets only the gate have it."""

SEAL = object()

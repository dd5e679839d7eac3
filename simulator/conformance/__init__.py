"""The conformance suite that `coopgrid device-test` runs against one microgrid."""

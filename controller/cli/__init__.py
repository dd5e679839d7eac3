"""The `coopgrid` command. Commands import their numerical work late, so that `--help` is instant."""

"""The kinds of equipment behind a meter: one file for each, with its settings and its channels."""

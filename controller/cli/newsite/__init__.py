"""A site from a user's own files, for `coopgrid init`."""

"""The readers of users' files: site files, tables, network models and saved API responses."""

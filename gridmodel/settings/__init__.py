"""The site file's tables, one module for each."""

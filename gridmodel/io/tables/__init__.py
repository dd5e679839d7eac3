"""The one reader for tables: series, signal files and feeder tables, as people have them."""

"""Planning and control. Importing this loads no numerical library."""

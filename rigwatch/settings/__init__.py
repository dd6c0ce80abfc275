"""`rigwatch.toml` and the environment: the tables, and the defaults of options."""

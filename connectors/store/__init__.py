"""The SQLite store of the embedded runtime."""

"""The SQLite store of the embedded runtime."""

from connectors.store.connection import StoreError, open_store

__all__ = ["StoreError", "open_store"]

"""The layouts of files that users have saved on the page. `watch` adds them to those of the settings."""

import sqlite3
from collections.abc import Sequence
from contextlib import closing
from hashlib import sha256
from pathlib import Path

from connectors.files.settings import Layout
from connectors.store.connection import open_store
from connectors.store.facts import set_fact
from connectors.store.writer import StoreWriter


def layouts_in(connection: sqlite3.Connection) -> dict[str, Layout]:
    rows = connection.execute("SELECT key, value FROM facts WHERE key GLOB 'layout *' ORDER BY key")
    return {key: Layout.model_validate_json(value) for key, value in rows}


def saved_layouts(store: Path) -> dict[str, Layout]:
    if not store.exists():
        return {}
    with closing(open_store(store)) as connection:
        return layouts_in(connection)


def save_layout(store: Path, labels: Sequence[str], layout: Layout | None) -> None:
    """Replace the layout of the files with this header. With None, they are read as if none had been saved."""
    writer = StoreWriter(store)
    with closing(writer.connection) as connection, writer.transaction():
        for key, old in layouts_in(connection).items():
            if old.fits(labels):
                connection.execute("DELETE FROM facts WHERE key = ?", (key,))
        if layout is not None:
            digest = sha256(repr(tuple(labels)).encode()).hexdigest()[:16]
            set_fact(connection, f"layout {digest}", layout.model_dump_json())

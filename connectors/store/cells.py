"""Finding a store's cells by name."""

from contextlib import closing
from fnmatch import fnmatchcase
from pathlib import Path

from btpf.errors import suggest
from connectors.store.connection import StoreError, open_store


def matching_cells(store: Path, patterns: list[str]) -> list[str]:
    """The cells that these ids or wildcard patterns name. One that names none is an error."""
    with closing(open_store(store)) as connection:
        known = [cell_id for (cell_id,) in connection.execute("SELECT cell_id FROM statuses ORDER BY cell_id")]
    found: list[str] = []
    for pattern in patterns:
        matches = [pattern] if pattern in known else [cell_id for cell_id in known if fnmatchcase(cell_id, pattern)]
        if not matches:
            raise StoreError(f"{store} has no cell {pattern!r}: {suggest(pattern, known) if known else 'it is empty'}")
        found += matches
    return list(dict.fromkeys(found))

"""The cycles and curves that the processor has observed, kept so that a new definition needs no samples."""

import sqlite3

import zstandard

from connectors.archive.pieces import ArchiveError


def write_observations(connection: sqlite3.Connection, cell_id: str, number: int, packed: bytes) -> None:
    row = cell_id, number, zstandard.compress(packed, 1)
    connection.execute("INSERT OR REPLACE INTO observations VALUES (?, ?, ?)", row)


def read_observations(connection: sqlite3.Connection, cell_id: str, number: int) -> bytes | None:
    """None if the cell has no more."""
    query = "SELECT body FROM observations WHERE cell_id = ? AND number = ?"
    if (row := connection.execute(query, (cell_id, number)).fetchone()) is None:
        return None
    try:
        return zstandard.decompress(row[0])
    except zstandard.ZstdError as error:
        raise ArchiveError(
            f"the stored curves of {cell_id} are damaged ({error}): run `rigwatch cells rebuild`"
        ) from None

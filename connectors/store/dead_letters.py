"""The dead letters of a store."""

import sqlite3
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import Final

from msgspec.structs import astuple

from btpf.errors import DeliveryError
from btpf.results import DeadLetter
from connectors.store.connection import open_store

_COLUMNS: Final = DeadLetter.__struct_fields__


class StoreLetters:
    """A LetterBox."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def letters(self) -> list[DeadLetter]:
        with closing(open_store(self._path)) as connection:
            rows = connection.execute(f"SELECT {', '.join(_COLUMNS)} FROM dead_letters ORDER BY id")
            return [DeadLetter(**dict(zip(_COLUMNS, row, strict=True))) for row in rows]

    def remove(self, letters: Iterable[DeadLetter]) -> None:
        statement = f"DELETE FROM dead_letters WHERE {' AND '.join(f'{column} = ?' for column in _COLUMNS)}"
        try:
            with closing(open_store(self._path, read_only=False)) as connection:
                connection.executemany(statement, map(astuple, letters))
        except sqlite3.Error as error:
            raise DeliveryError(f"cannot write to the store {self._path}: {error}") from None

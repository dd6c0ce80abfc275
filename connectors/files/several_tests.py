"""The rows of one test, from a table in which a column names several."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Final

import numpy as np
from msgspec import Struct

from connectors.files.errors import FileError, quoted
from connectors.files.formats.arrays import distinct
from connectors.files.formats.block import Block, Note, Piece

_MOST_TESTS: Final = 500


class TestsSeen(Struct):
    __test__ = False

    names: list[str] = []
    """In the order of their first rows."""
    other_rows: int = 0
    """How many rows were of other tests than the one that is read."""


def name_of_test(text: str) -> str:
    return text.strip().removesuffix(".0")  # a workbook holds 1 as 1.0


def one_test(pieces: Iterator[Piece], file: str, wanted: str, seen: TestsSeen) -> Iterator[Piece]:
    """The pieces with only the rows of the wanted test, or else of the first. A row that names none is kept."""
    for piece in pieces:
        if not any(block.has("test") for block in piece.blocks):
            yield piece
            continue
        known = len(seen.names)
        blocks = [own for block in piece.blocks if len(own := _own_rows(block, file, wanted, seen))]
        notes = list(piece.notes)
        if not wanted and known < 2 <= len(seen.names):
            first, second = map(quoted, seen.names[:2])
            problem = f"the file holds the tests {first} and {second}, and only {first} is read"
            notes.append(Note.doubt(file, "tests", f"{problem}; choose one with files.test, or export them apart"))
        yield replace(piece, blocks=blocks, notes=notes)


def _own_rows(block: Block, file: str, wanted: str, seen: TestsSeen) -> Block:
    if not block.has("test"):
        return block
    texts, which = distinct(block.columns["test"])
    names = list(map(name_of_test, texts))
    seen.names = list(dict.fromkeys([*seen.names, *filter(None, names)]))
    if len(seen.names) > _MOST_TESTS:
        label = quoted(block.header.columns["test"].label)
        raise FileError(
            f'{file}: {label} names over {_MOST_TESTS} tests; if it names none, set files.columns.test = ""'
        )
    is_own = np.array([not name or name == (wanted or seen.names[0]) for name in names])[which]
    seen.other_rows += len(block) - int(is_own.sum())
    return block if is_own.all() else block.take(np.flatnonzero(is_own))

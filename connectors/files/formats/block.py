"""What every format hands on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from connectors.files.formats.arrays import Integers
from connectors.files.formats.header import Header


@dataclass(frozen=True)
class Note:
    """Something that the user should know, although reading goes on."""

    message: str
    left_out: bytes = b""
    """The line, if it could not be read in full."""


@dataclass(frozen=True)
class Block:
    """Consecutive rows of one table, in the file's own units."""

    header: Header
    columns: dict[str, pa.Array]
    """By role: float64, or text with no nulls for states, durations and dates."""
    lines: Integers
    """Each row's line in the file, from 1."""

    def __len__(self) -> int:
        return len(self.lines)

    def has(self, *roles: str) -> bool:
        """Whether it has these columns, from the header or from the rows of outer levels."""
        return all(role in self.columns for role in roles)

    def first(self, count: int) -> "Block":
        return Block(self.header, {role: column[:count] for role, column in self.columns.items()}, self.lines[:count])

    @staticmethod
    def join(blocks: Sequence["Block"]) -> "Block":
        if len(blocks) == 1:
            return blocks[0]
        columns = {role: pa.concat_arrays([block.columns[role] for block in blocks]) for role in blocks[0].columns}
        return Block(blocks[0].header, columns, np.concatenate([block.lines for block in blocks]))


@dataclass(frozen=True)
class Piece:
    """As much of a file as is read at once. Reading can be resumed after any piece."""

    blocks: Sequence[Block]
    notes: Sequence[Note] = ()
    title_dates: Sequence[str] = ()
    last_dates: Sequence[str] = ()
    """Dates from the end of the file, which help to tell the day from the month at its start."""
    test_name: str = ""

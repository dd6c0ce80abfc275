"""What every format hands on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pyarrow as pa

from btpf.audit.findings import DOUBTED, Check
from connectors.files.formats.arrays import Integers
from connectors.files.formats.header import Header

NoteKind: TypeAlias = Literal["assumed", "line", "probe", "clock", "doubt"]


@dataclass(frozen=True)
class Note:
    """Something that the user should know, although reading goes on."""

    file: str
    remark: str
    kind: NoteKind
    line: int = 0
    """0 for a note on the whole file."""
    left_out: bytes = b""
    """The line, if it could not be read in full."""
    test_time_s: float | None = None
    unix_time_s: float | None = None
    check: Check | None = None
    """Set if this is a finding of the audit."""

    @classmethod
    def doubt(cls, file: str, check: Check, problem: str, line: int = 0) -> "Note":
        return cls(file, DOUBTED + problem, "doubt", line, check=check)

    @property
    def message(self) -> str:
        return f"{self.file}, line {self.line}: {self.remark}" if self.line else f"{self.file}: {self.remark}"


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

    @property
    def layout(self) -> object:
        """Blocks for which it is equal can be joined."""
        return self.header, [(role, column.type) for role, column in sorted(self.columns.items())]

    @property
    def has_direction(self) -> bool:
        """Whether a state, the counters or a list of steps tell a charge from a discharge."""
        return (
            self.has("state") or self.has("charge_capacity", "discharge_capacity") or bool(self.header.load_directions)
        )

    @property
    def leaves_sign_open(self) -> bool:
        """Whether only the voltage can show what a positive current means."""
        return self.has("current") and not (
            self.has_direction or self.header.dialect.signs_known or self.has("frequency")
        )

    def take(self, rows: Integers) -> "Block":
        indices = pa.Array.from_buffers(pa.int64(), len(rows), [None, pa.py_buffer(rows.astype(np.int64))])
        return Block(self.header, {role: it.take(indices) for role, it in self.columns.items()}, self.lines[rows])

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
    active_mass_mg: float | None = None
    container: str = ""
    """The kind of file, if it is not plain text."""

"""A block's columns in SI units, and the notes that reading them gives."""

from dataclasses import dataclass, field

import numpy as np

from btpf.audit.findings import DOUBTED, Check
from btpf.packing import Floats
from connectors.files.errors import quoted
from connectors.files.formats.block import Block, NoteKind
from connectors.files.settings import TableSettings
from connectors.files.values.conventions import Conventions
from connectors.files.values.running_state import Flags, Running


@dataclass
class BlockValues:
    name: str
    block: Block
    conventions: Conventions
    running: Running
    settings: TableSettings
    is_new: bool
    """The rows were added to the file after its conventions were settled, so they may still overturn those."""
    noted: list[tuple[int, str, NoteKind, Check | None]] = field(default_factory=list)
    _converted: dict[str, Floats] = field(default_factory=dict)

    def __getitem__(self, role: str) -> Floats:
        if role not in self._converted:
            self._converted[role] = self.conventions.values(self.block, role)
        return self._converted[role]

    def label(self, role: str) -> str:
        return quoted(self.block.header.columns[role].label)

    def where(self, flags: Flags) -> str:
        return f"{self.name}, line {self.block.lines[np.argmax(flags)]}"

    def first_rows(self, name: str, flags: Flags) -> list[int]:
        """The first flagged row of the whole file, if it is in this block."""
        if not flags.any():
            return []
        rows: list[int] = np.flatnonzero(flags & (self.running.total(name, flags) == 1)).tolist()
        return rows

    def note(self, row: int, remark: str, kind: NoteKind) -> None:
        self.noted.append((row, remark, kind, None))

    def doubt(self, row: int, check: Check, problem: str) -> None:
        self.noted.append((row, DOUBTED + problem, "doubt", check))

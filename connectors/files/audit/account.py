"""The account of whole files: what became of their rows, columns and charge, and what the audit found."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from btpf.audit.findings import DOUBTED, Finding
from btpf.audit.ledger import Ledger, audited
from btpf.events import End, Event
from btpf.results import Cycle
from connectors.files.audit.suspects import SUSPECTS
from connectors.files.errors import printable
from connectors.files.formats.header import Header
from connectors.files.reader import Chunk
from connectors.files.whole_files import CellFiles

CyclesOf = Callable[[Iterable[Event]], Iterable[Cycle]]


@dataclass
class FileAccount:
    rows: int = 0
    lines_left_out: int = 0
    header: Header | None = None
    findings: list[Finding] = field(default_factory=list)

    def lines(self) -> Iterator[str]:
        yield f"rows: {self.rows} read, and {self.lines_left_out} other line(s) named as left out or damaged"
        if header := self.header:
            read = {role: it for role, it in header.columns.items() if role not in SUSPECTS}
            yield "columns read: " + ", ".join(f"{it.label!r} as {role}" for role, it in read.items())
            taken = {it.index for it in read.values()}
            if others := [repr(label) for at, label in enumerate(header.labels) if label and at not in taken]:
                yield f"columns not read: {', '.join(others)}"


@dataclass
class CellAccount:
    ledger: Ledger = field(default_factory=Ledger)
    files: dict[str, FileAccount] = field(default_factory=dict)

    @property
    def findings(self) -> list[Finding]:
        return [*(it for file in self.files.values() for it in file.findings), *self.ledger.findings()]

    def take(self, path: Path, source: str, chunk: Chunk) -> None:
        """Enter one chunk of a file."""
        name = self.ledger.names[source] = printable(path)
        file = self.files.setdefault(name, FileAccount())
        file.rows, file.header = file.rows + sum(map(len, chunk.tables)), chunk.header or file.header
        file.lines_left_out += sum(bool(note.left_out) for note in chunk.notes)
        for note in chunk.notes:
            if note.check:
                where = f" (line {note.line})" if note.line else ""
                file.findings.append(Finding(name, note.check, note.remark.removeprefix(DOUBTED) + where))

    def lines(self) -> Iterator[str]:
        """The account in words."""
        for name, file in self.files.items():
            yield name
            yield from (f"  {line}" for line in file.lines())
        if (it := self.ledger).rows:
            yield f"cell {it.cell_id}"
            yield (
                f"  samples: {it.rows}, of which {it.repeated_rows} repeat an earlier time "
                f"and {it.unusable_rows} lack a time or a current"
            )
            unseen = f", and up to {it.unseen_ah:.4g} Ah between sparse rows" if it.unseen_ah else ""
            yield (
                f"  charge: the current moved {it.flowed_ah:.4g} Ah, give or take {it.slack_ah:.2g}{unseen}; "
                f"{it.cycles} cycle(s) hold {it.in_cycles_ah:.4g} Ah"
            )


def audited_cycles(cell: CellFiles, cycles_of: CyclesOf, account: CellAccount) -> Iterator[Cycle]:
    """The cell's cycles. When the last has been given, the account is complete."""

    def events() -> Iterator[Event]:
        yield from cell.events(for_runtime=True, on_chunk=account.take)
        yield End(cell_id=cell.cell_id)

    return audited(events(), cycles_of, account.ledger)

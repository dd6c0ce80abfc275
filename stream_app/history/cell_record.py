"""What a store knows of one cell beside its results, and the fingerprint that says whether those are up to date."""

import sqlite3
import time
from typing import Any, Final

from msgspec import Struct, field
from msgspec.structs import replace

from btpf.events import Registration
from btpf.packing import unpack
from btpf.registration import parse_registration
from connectors.archive.marks import Runs
from connectors.archive.runs import Piece

FIGURES_VERSION: Final = 3
"""Raise it when the same data gives new or other figures. Every cell is then rebuilt, and its history gains them."""
RENAMED: Final = "it was renamed"
BROUGHT_BACK: Final = "it was brought back"


class Fingerprint(Struct, frozen=True):
    """All that a cell's results are a function of."""

    figures: int = 0
    """With 0, this and the next two have yet to be looked up."""
    settings: str = ""
    definitions: tuple[str, ...] = ()
    name: str = ""
    registration: str = ""
    """Without what only describes the cell."""
    pieces: tuple[Piece, ...] = ()
    measured: tuple[int, ...] = ()
    """The sources of its sweeps, curves and capacities."""
    revision: int = 0
    """Counts what has changed its past and shows in none of the above, such as a gap that was filled."""

    def extends(self, earlier: "Fingerprint") -> bool:
        """Whether the two differ at most by data that comes after all that the earlier has."""
        pieces, count = self.pieces[: len(earlier.pieces)], len(earlier.measured)
        if pieces and len(pieces) == len(earlier.pieces) and pieces[-1].stop > earlier.pieces[-1].stop:
            pieces = (*pieces[:-1], pieces[-1]._replace(stop=earlier.pieces[-1].stop))
        return replace(self, pieces=pieces, measured=self.measured[:count]) == earlier


class Progress(Struct):
    """The upkeep of one generation of a cell's results."""

    bookmarks: int = 0
    samples_since_bookmark: int = 0
    thinned_until_s: float = 0.0
    observations: int | None = 0
    """How many rows of them are stored. None if those are not all."""


class CellRecord(Struct):
    cell_id: str
    key: str = ""
    """Its permanent id."""
    wanted: Fingerprint = Fingerprint()
    made: Fingerprint = Fingerprint()
    """That of its present results. The cell is stale while the two differ."""
    changed_s: float = 0.0
    cause: str = ""
    """Of the latest revision."""
    generation: int = 0
    registration: str = ""
    """As JSON: all that holds for the cell, edits included."""
    applied: str = ""
    """The registration that its processor has."""
    cycles_of_edits: dict[str, Runs] = {}
    """The numbers that the cycles of its exclusions and notes have now."""
    settings: str = ""
    """Names the settings that it is processed with."""
    feeder: str = ""
    """What sends its data, such as the folder that `watch` follows."""
    has_results: bool = False
    is_gone: bool = False
    """No cell has this name any more. The record stays until copies of its results, as in InfluxDB, are deleted."""
    lacks_data: bool = False
    refusal: str = ""
    """Why the last rebuild was given up."""
    told: tuple[str, ...] = ()
    """The reasons of which people know that they cannot be acted on."""
    findings: tuple[str, ...] = ()
    """The messages of its timeline."""
    borrowed: dict[str, tuple[int, int]] = {}
    """For each cell that it has taken in, the numbers under which it shows that one's alerts."""
    fewest_cycles: int = 0
    """For a cell whose earlier sources are not all known: a rebuild that gives fewer cycles lacks some of them."""
    latest_source: int = 0
    """The source of the last piece of its timeline."""
    open_until: int = 0
    """Until that source has so many samples, more of them only make that piece longer."""
    cycle_began_s: float | None = None
    """A Unix time by which its present cycle had begun."""
    latest_measured: dict[str, tuple[float, int]] = {}
    """The Unix time and source of its latest sweep, curve and capacity."""
    measured_ahead_s: float | None = None
    """The time of one of those that its samples have yet to reach."""
    progress: Progress = field(default_factory=Progress)

    @property
    def can_be_rebuilt(self) -> bool:
        return not self.refusal and not (self.lacks_data and self.has_results)

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why it is due to be rebuilt."""
        wanted, made = self.wanted, self.made
        if self.is_gone or wanted == made:
            return ("it is gone",) * self.is_gone
        is_this_release = wanted.figures == made.figures
        differences = {
            "this release of rigwatch has new figures": not is_this_release,
            "its settings have changed": is_this_release and wanted.settings != made.settings,
            "its definitions have changed": is_this_release and wanted.definitions != made.definitions,
            RENAMED: wanted.name != made.name,
            "what is known of the cell has changed": wanted.registration != made.registration,
            "its files or their order have changed": (wanted.pieces, wanted.measured) != (made.pieces, made.measured),
        }
        revised = (self.cause,) * (wanted.revision != made.revision)
        return *(reason for reason, differs in differences.items() if differs), *revised

    @property
    def lacks_only_predictions(self) -> bool:
        return replace(self.made, definitions=self.wanted.definitions) == self.wanted

    def want(self, **parts: Any) -> None:
        """Bring parts of the fingerprint up to date."""
        before, self.wanted = self.wanted, replace(self.wanted, **parts)
        if not self.wanted.extends(before):
            self.changed_s, self.refusal = time.time(), ""
        if not self.has_results:  # there is nothing that could be out of date, but for data that has yet to be read
            made = self.made
            self.made = replace(self.wanted, pieces=made.pieces, measured=made.measured, revision=made.revision)

    def revise(self, cause: str) -> None:
        self.cause = cause
        self.want(revision=self.wanted.revision + 1)

    def note_processed(self, before: Fingerprint) -> None:
        """The processor is given all the data that the fingerprint has gained since it was `before`."""
        if (self.made.pieces, self.made.measured) == (before.pieces, before.measured):
            self.made = replace(self.made, pieces=self.wanted.pieces, measured=self.wanted.measured)
        if self.made.revision == before.revision != self.wanted.revision:
            self.made = replace(self.made, revision=self.wanted.revision)

    def wanted_registration(self) -> Registration:
        return parse_registration(self.registration, self.cell_id)


def read_record(connection: sqlite3.Connection, cell_id: str) -> CellRecord | None:
    row = connection.execute("SELECT body FROM cells WHERE cell_id = ?", (cell_id,)).fetchone()
    record: CellRecord | None = unpack(row[0], CellRecord) if row else None
    return record

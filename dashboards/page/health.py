"""Whether the processes that feed a store are alive, and what keeps them from their work."""

from pathlib import Path
from typing import Final

from msgspec import Struct
from msgspec.structs import replace

from connectors.notifications.outbox import failing_recipients
from connectors.store.queries.sources import failures
from dashboards.page.snapshot import Snapshot
from dashboards.page.sources import SourceState

_MOST_NAMED: Final = 3
_FAULT_WITHOUT_NAMES: Final = "rigwatch has a fault, so these results may be behind. Tell whoever runs it"


class Absence(Struct, frozen=True):
    """A source that should be running and is not."""

    source: SourceState
    what: str
    consequence: str


class SourceHealth(Struct, frozen=True):
    sources: list[SourceState]
    absences: list[Absence]
    failures: list[str]
    """Work in the background that has failed, such as the rebuilding of cells."""
    problems: list[str]
    """What running sources report, and recipients who cannot be reached."""

    @property
    def all_problems(self) -> list[str]:
        return [*(f"{one.what} {one.consequence}" for one in self.absences), *self.failures, *self.problems]


def health_of(snapshot: Snapshot, store: Path) -> SourceHealth:
    """A token that is limited to a project learns of no folder, computer or problem, since these may name others."""
    sources, failed = snapshot.sources, failures(snapshot.connection)
    if snapshot.project is not None:
        sources = [_anonymous(source) for source in sources if source.cell_ids]
        return SourceHealth(sources, list(map(_absence, sources)), [_FAULT_WITHOUT_NAMES] * bool(failed), [])
    reported = [problem for source in sources if source.state == "running" for problem in source.heartbeat.problems]
    return SourceHealth(
        sources,
        [_absence(source) for source in sources if source.state in ("overdue", "left")],
        failed,
        [one for one in dict.fromkeys([*reported, *failing_recipients(Path(f"{store}-outbox"))]) if one not in failed],
    )


def _anonymous(source: SourceState) -> SourceState:
    beat = source.heartbeat
    return replace(source, heartbeat=replace(beat, process=beat.process.partition(" ")[0], host="", problems=()))


def _absence(source: SourceState) -> Absence:
    beat, cell_ids = source.heartbeat, source.cell_ids
    name, time = f"`{beat.process}`{beat.host and f' on {beat.host}'}", _duration(source.silent_s)
    what = f"{name} was stopped {time} ago." if beat.stopped else f"{name} has given no sign of life for {time}."
    named = ", ".join(cell_ids[:_MOST_NAMED]) + ", ..." * (len(cell_ids) > _MOST_NAMED)
    cells = f"{len(cell_ids):,} running cell{'s' * (len(cell_ids) > 1)} ({named})" if cell_ids else "its cells"
    return Absence(source, what, f"Nobody watches {cells}. Start it again, or mark it as stopped on the page")


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(0.0, seconds):.0f} s"
    if seconds < 90 * 60:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.0f} h" if seconds < 48 * 3600 else f"{seconds / 86_400:.0f} days"

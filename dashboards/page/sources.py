"""The state of each process that feeds a store, and the running cells that nobody watches because it is away."""

import re
from collections.abc import Mapping, Sequence
from typing import Final, Literal, NamedTuple

from msgspec import Struct

from btpf.results import Heartbeat
from connectors.heartbeats import is_late

_LAST_WRITES_S: Final = 20.0
"""A process still writes what it holds for a moment after its last heartbeat."""
_TIME_TO_BE_HEARD_S: Final = 120.0


class SourceState(Struct, frozen=True):
    heartbeat: Heartbeat
    state: Literal["running", "overdue", "left", "stopped"]
    """One that has `left` was stopped while cells were running, and nobody has said that this is meant."""
    silent_s: float
    cell_ids: tuple[str, ...] = ()
    """The running cells that nobody has watched since it went."""


class RunningCell(NamedTuple):
    stored_s: float
    """The wall clock when its latest data was written."""
    patience_s: float
    """How long it may go without data and still count as running."""
    folders: frozenset[str]
    """Where `watch` found its files."""


def source_states(beats: Sequence[Heartbeat], cells: Mapping[str, RunningCell], now_s: float) -> list[SourceState]:
    """A process that a later one has replaced, on the same folder by another path, is left out."""
    present = [beat for beat in beats if not any(_replaces(other, beat, now_s) for other in beats)]
    running = [beat for beat in present if _is_running(beat, now_s)]
    states = []
    for beat in present:
        silent_s = now_s - beat.time_s
        if beat in running:
            states.append(SourceState(beat, "running", silent_s))
            continue
        left = () if _is_marked_as_stopped(beat) else _cells_left(beat, running, cells, silent_s)
        states.append(
            SourceState(beat, "overdue" if not beat.stopped else "left" if left else "stopped", silent_s, left)
        )
    return states


def watches(beat: Heartbeat, folder: str) -> bool:
    """Whether the process is a `watch` of this folder. Earlier releases name it as it was typed, perhaps in part."""
    command, _, path = beat.process.partition(" ")
    own, other = _parts(path), _parts(folder)
    is_whole = re.match(r"[/\\]|[A-Za-z]:", path)
    return command == "watch" and own == (other if is_whole else other[max(0, len(other) - len(own)) :])


def _parts(path: str) -> list[str]:
    return [part for part in re.split(r"[/\\]", path) if part not in ("", ".", "..")]


def _is_running(beat: Heartbeat, now_s: float) -> bool:
    return not beat.stopped and not is_late(beat, now_s)


def _is_marked_as_stopped(beat: Heartbeat) -> bool:
    """A process's own last heartbeat has its interval. The one that a person sends in its name has none."""
    return beat.stopped and not beat.interval_s


def _replaces(later: Heartbeat, beat: Heartbeat, now_s: float) -> bool:
    if later.host != beat.host or later.time_s <= beat.time_s or _is_running(beat, now_s):
        return False
    paths = [one.process.partition(" ")[2] for one in (beat, later) if one.process.startswith("watch ")]
    return len(paths) == 2 and (watches(beat, paths[1]) or watches(later, paths[0]))


def _cells_left(
    beat: Heartbeat, running: Sequence[Heartbeat], cells: Mapping[str, RunningCell], silent_s: float
) -> tuple[str, ...]:
    """The cells that it fed, that were running when it went, and of which nothing has come since."""
    command = beat.process.partition(" ")[0]
    # Nothing says which of several pollers feeds a cell, so the cells of the others get time to be heard of.
    if command not in ("watch", "sink") and silent_s < _TIME_TO_BE_HEARD_S and any(map(_feeds_without_files, running)):
        return ()
    gone_s = beat.time_s + _LAST_WRITES_S + (0.0 if beat.stopped else beat.interval_s)
    folders = {folder for cell in cells.values() for folder in cell.folders if watches(beat, folder)}
    folders = {folder for folder in folders if not any(watches(other, folder) for other in running)}
    return tuple(
        cell_id
        for cell_id, cell in cells.items()
        if beat.time_s - cell.patience_s <= cell.stored_s <= gone_s
        and (command == "sink" or (bool(cell.folders & folders) if command == "watch" else not cell.folders))
    )


def _feeds_without_files(beat: Heartbeat) -> bool:
    return beat.process.partition(" ")[0] not in ("watch", "sink")

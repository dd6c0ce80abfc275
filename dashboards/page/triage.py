"""Which cells need an engineer, and in what order. The page, the report and `status` all show this."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Final, Literal, NamedTuple, get_args

from msgspec import Struct

from btpf.labels import is_closed
from btpf.results import CellStatus, FiringAlert

Condition = Literal["critical", "warning", "unwatched", "stale", "info", "ok", "old", "waiting", "ended"]
_WORST_FIRST: Final = get_args(Condition)
_NEED_ATTENTION: Final = ("critical", "warning", "unwatched", "stale")
_LONG_AGO_S: Final = 2 * 86_400.0  # more than any wrong time zone
_REPLAY_PAUSE_S: Final = 120.0
_STALE_WITHOUT_SAMPLES_S: Final = 60 * 86_400.0  # sweeps and capacities may well come weeks apart


class Tile(Struct, frozen=True):
    status: CellStatus
    condition: Condition
    age_s: float | None
    """Of the latest data, by its own clock; None without one."""
    quiet_s: float
    """How long ago anything was last stored for the cell. Unlike the age, a cycler's wrong clock cannot spoil it."""
    fresh: bool = True
    """The latest readings and activity are those of the present."""
    old: bool = False
    """The data was days old when it arrived: a test from the past, or a cycler with a wrong clock."""
    rebuilding: str = ""
    """Why the cell's results are being worked out again."""
    past: bool = False
    """The test is history. Its alerts are a record, and ask nothing of anybody."""
    needs_attention: bool = False
    unwatched: bool = False
    """The cell was running when the process that fed it went away."""
    closed: bool = False
    """It has left the rig with its project."""
    counts_as: tuple[Condition, ...] = ()
    """Its condition, and "ended" too if the test has ended with an alert that nobody has answered."""


class Circumstances(NamedTuple):
    """What the store knows of a cell beside its status."""

    stored_s: float
    """The wall clock when its latest data was written."""
    from_watch: bool
    rebuilding: str
    unwatched: bool = False


def triage(cells: Iterable[tuple[CellStatus, Circumstances]], now_s: float, stale_after_s: float) -> list[Tile]:
    """Worst first, and tests from the past after all that still run."""
    return sorted((_tile(status, known, now_s, stale_after_s) for status, known in cells), key=_urgency)


def is_live(status: CellStatus) -> bool:
    return not status.replayed and status.activity != "ended"


def has_data(status: CellStatus) -> bool:
    return status.cycle is not None or bool(status.time_s)


def patience_s(status: CellStatus, stale_after_s: float) -> float:
    """How long a running cell may go without data."""
    if status.phase == "storage":
        return float("inf")
    return _STALE_WITHOUT_SAMPLES_S if status.activity == "unknown" else stale_after_s


def channel_order(status: CellStatus) -> tuple[str, ...]:
    return natural_order(status.rig), natural_order(status.channel), natural_order(status.cell_id)


@lru_cache(maxsize=20_000)
def natural_order(name: str) -> str:
    """Numbers sort by value, so channel 2 comes before channel 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.casefold())


def _tile(status: CellStatus, known: Circumstances, now_s: float, stale_after_s: float) -> Tile:
    age_s, quiet_s = now_s - status.time_s if status.has_clock and status.time_s else None, now_s - known.stored_s
    # A replay that is under way stands for a running test. All other data is judged by its own time.
    is_over = status.activity == "ended"
    is_playing = status.replayed and not known.from_watch and not is_over and quiet_s < _REPLAY_PAUSE_S
    own_age_s = 0.0 if age_s is None or is_playing else age_s
    fresh = max(quiet_s, 0.0 if is_over else own_age_s) <= patience_s(status, stale_after_s)
    old = not fresh and not is_over and own_age_s - quiet_s > _LONG_AGO_S
    # `watch` marks old files as replayed. Old dates in data that keeps coming are a wrong clock, and hide no alarm.
    is_history = status.replayed and known.from_watch and status.phase != "storage"
    past = (
        is_history
        or is_closed(status)
        or (is_over and max(quiet_s, own_age_s) > _LONG_AGO_S)
        or (old and (status.replayed or quiet_s > stale_after_s))
    )
    condition: Condition
    if is_over and (past or all(map(_is_answered, status.firing))):
        condition = "ended"  # a finished test's alerts never resolve, and must not head the page for ever
    elif past:
        condition = "old"
    elif status.severity == "critical" or status.severity == "warning":
        condition = status.severity
    elif known.unwatched:
        condition = "unwatched"
    elif is_live(status) and has_data(status) and not fresh:
        condition = "old" if old else "stale"
    else:
        condition = "info" if status.severity == "info" else "ok" if has_data(status) else "waiting"
    return Tile(
        status=status,
        condition=condition,
        age_s=age_s,
        quiet_s=quiet_s,
        fresh=fresh and not is_history and not known.unwatched,
        old=old or is_history,
        rebuilding=known.rebuilding,
        past=past,
        needs_attention=condition in _NEED_ATTENTION,
        unwatched=known.unwatched,
        closed=is_closed(status),
        counts_as=(condition, "ended") if is_over and condition != "ended" else (condition,),
    )


def _is_answered(alert: FiringAlert) -> bool:
    return alert.acknowledged or alert.silenced


def _urgency(tile: Tile) -> tuple[bool, int, bool, bool, float, float, tuple[str, ...]]:
    """First the running cells with an alarm that nobody has answered. Then by condition, and then the lowest SoH."""
    status = tile.status
    answered = tile.past or all(_is_answered(alert) for alert in status.firing if alert.severity == status.severity)
    # To a whole percent, or the tiles of a wall screen would change places at every cycle.
    soh = float("inf") if status.soh is None else round(status.soh, 2)
    life = float(f"{status.life.value:.2g}") if status.soh is None and status.life else float("inf")
    is_over = status.activity == "ended"
    can_wait = answered or is_over or tile.condition not in ("critical", "warning")
    return can_wait, _WORST_FIRST.index(tile.condition), answered, is_over, soh, life, channel_order(status)

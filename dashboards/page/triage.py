"""Which cells need an engineer, and in what order."""

import re
from collections.abc import Iterable, Mapping
from typing import Final, Literal, get_args

from msgspec import Struct

from btpf.results import CellStatus, FiringAlert

Condition = Literal["critical", "warning", "stale", "info", "ok", "waiting", "ended"]
_WORST_FIRST: Final = get_args(Condition)


class Tile(Struct, frozen=True):
    status: CellStatus
    condition: Condition
    age_s: float | None
    """Of the latest data, by its own clock; None without one."""
    quiet_s: float
    """How long ago anything was last stored for the cell. Unlike the age, a cycler's wrong clock cannot spoil it."""


def triage(
    statuses: Iterable[CellStatus], stored_times_s: Mapping[str, float], now_s: float, stale_after_s: float
) -> list[Tile]:
    """Worst first: by condition, then alerts that nobody has answered, then the lowest SoH."""
    tiles = (_tile(status, now_s, now_s - stored_times_s[status.cell_id], stale_after_s) for status in statuses)
    return sorted(tiles, key=_urgency)


def is_live(status: CellStatus) -> bool:
    return not status.replayed and status.activity != "ended"


def channel_order(status: CellStatus) -> tuple[str, ...]:
    """Numbers sort by value, so channel 2 comes before channel 10."""
    names = status.rig, status.channel, status.cell_id
    return tuple(re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.casefold()) for name in names)


def _tile(status: CellStatus, now_s: float, quiet_s: float, stale_after_s: float) -> Tile:
    age_s = now_s - status.time_s if status.has_clock and status.time_s else None
    condition: Condition
    if status.activity == "ended" and all(map(_is_answered, status.firing)):
        condition = "ended"  # a finished test's alerts never resolve, and must not head the page for ever
    elif status.severity == "critical" or status.severity == "warning":
        condition = status.severity
    elif is_live(status) and status.activity != "unknown" and quiet_s > stale_after_s:
        # Only for a cell that sends samples: sweeps and capacities may well come days apart.
        condition = "stale"
    elif status.severity == "info":
        condition = "info"
    else:
        condition = "waiting" if status.cycle is None and not status.time_s else "ok"
    return Tile(status, condition, age_s, quiet_s)


def _is_answered(alert: FiringAlert) -> bool:
    return alert.acknowledged or alert.silenced


def _urgency(tile: Tile) -> tuple[int, bool, float, tuple[str, ...]]:
    status = tile.status
    answered = all(_is_answered(alert) for alert in status.firing if alert.severity == status.severity)
    # To a whole percent, or the tiles of a wall screen would change places at every cycle.
    soh = float("inf") if status.soh is None else round(status.soh, 2)
    return _WORST_FIRST.index(tile.condition), answered, soh, channel_order(status)

"""The alerts view."""

from typing import Final

from msgspec import Struct

from btpf.results import SEVERITIES, FiringAlert
from connectors.store.queries.alerts import AlertFilter, AlertHistory, alert_history
from dashboards.page.snapshot import Snapshot
from dashboards.page.triage import channel_order

ALERTS_ON_A_PAGE: Final = 100


class Firing(Struct, frozen=True):
    alert: FiringAlert
    cell_id: str
    rig: str
    channel: str
    has_clock: bool
    past: bool


class Silence(Struct, frozen=True):
    cell_id: str
    rule: str
    until_unix_time_s: float | None


class AlertsView(Struct, frozen=True):
    firing: list[Firing]
    """In an order that answering them does not change, so that no row moves under the pointer."""
    hidden: int
    """How many more are firing than the filter lets through."""
    silences: list[Silence]
    history: AlertHistory
    page_size: int
    without_clock: list[str]
    unchecked: dict[str, list[str]]
    """The ids of running cells, by the reason why an alarm cannot be checked."""


def alerts_view(snapshot: Snapshot, only: AlertFilter, page: int) -> AlertsView:
    tiles = sorted(snapshot.tiles, key=lambda tile: channel_order(tile.status))
    unchecked: dict[str, list[str]] = {}
    for status in (tile.status for tile in tiles if tile.status.activity != "ended" and not tile.past):
        for reason in status.unchecked:
            unchecked.setdefault(reason, []).append(status.cell_id)
    every = [
        Firing(alert, status.cell_id, status.rig, status.channel, status.has_clock, tile.past)
        for tile in tiles
        if (status := tile.status) and not tile.closed
        for alert in status.firing
    ]
    firing = [one for one in every if _passes(one, only)]
    return AlertsView(
        firing=sorted(firing, key=lambda one: (one.past, -SEVERITIES.index(one.alert.severity))),
        hidden=len(every) - len(firing),
        silences=[
            Silence(tile.status.cell_id, one.rule, one.until_unix_time_s)
            for tile in tiles
            for one in tile.status.silences
            if one.until_unix_time_s is None or one.until_unix_time_s > snapshot.now_s
        ],
        history=alert_history(snapshot.connection, only, ALERTS_ON_A_PAGE, page * ALERTS_ON_A_PAGE),
        page_size=ALERTS_ON_A_PAGE,
        without_clock=[tile.status.cell_id for tile in tiles if not tile.status.has_clock],
        unchecked=unchecked,
    )


def _passes(firing: Firing, only: AlertFilter) -> bool:
    words = f"{firing.cell_id} {firing.alert.rule} {firing.alert.message}"
    return only.severity in ("", firing.alert.severity) and only.search.casefold() in words.casefold()

"""The alerts view."""

from typing import Final

from msgspec import Struct

from connectors.store.queries.alerts import AlertFilter, AlertHistory, alert_history
from dashboards.page.snapshot import Snapshot
from dashboards.page.triage import Tile

ALERTS_ON_A_PAGE: Final = 100


class AlertsView(Struct, frozen=True):
    alerting: list[Tile]
    history: AlertHistory
    page_size: int
    without_clock: list[str]
    unchecked: dict[str, list[str]]
    """The ids of running cells, by the reason why an alarm cannot be checked."""


def alerts_view(snapshot: Snapshot, only: AlertFilter, page: int) -> AlertsView:
    tiles = snapshot.tiles
    unchecked: dict[str, list[str]] = {}
    for status in (tile.status for tile in tiles if tile.status.activity != "ended"):
        for reason in status.unchecked:
            unchecked.setdefault(reason, []).append(status.cell_id)
    return AlertsView(
        alerting=[tile for tile in tiles if tile.status.firing],
        history=alert_history(snapshot.connection, only, ALERTS_ON_A_PAGE, page * ALERTS_ON_A_PAGE),
        page_size=ALERTS_ON_A_PAGE,
        without_clock=[tile.status.cell_id for tile in tiles if not tile.status.has_clock],
        unchecked=unchecked,
    )

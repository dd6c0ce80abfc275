"""What each view shows, gathered from the store. The browser gets these values as JSON."""

import sqlite3
from dataclasses import dataclass
from statistics import median
from typing import Final, Literal

from msgspec import Struct

from btpf.results import CellStatus, CurveView, DefinitionInfo
from connectors.store.queries import cells, history, models, pipeline
from connectors.store.queries.alerts import AlertFilter, AlertHistory, alert_history
from connectors.store.queries.readings import Bucket, reading_buckets, reading_span
from dashboards.page.triage import Tile, channel_order, is_live, triage

MAX_SIBLINGS: Final = 12
ALERTS_ON_A_PAGE: Final = 100
LATEST_PROBLEMS: Final = 50


@dataclass(frozen=True)
class Snapshot:
    """A store at one moment."""

    connection: sqlite3.Connection
    now_s: float
    stale_after_s: float

    def tiles(self) -> list[Tile]:
        statuses, stored_times_s = cells.statuses(self.connection), cells.stored_times_s(self.connection)
        return triage(statuses, stored_times_s, self.now_s, self.stale_after_s)


class Sibling(Struct, frozen=True):
    tile: Tile
    soh: list[history.Point]


class CellHistory(Struct, frozen=True, kw_only=True):
    health_as: Literal["soh", "capacity_ah"]
    """Capacity stands in for SoH while neither the nominal nor a measured capacity is known."""
    measured: history.Series
    estimated: list[history.Series]
    life: list[history.Series]
    features: list[history.Series]
    efficiency: history.Series
    curves: list[CurveView]
    definitions: list[DefinitionInfo]
    alerts: AlertHistory
    notices: pipeline.Notices


class CellView(Struct, frozen=True):
    cell_ids: list[str]
    tile: Tile | None = None
    history: CellHistory | None = None
    siblings: list[Sibling] = []


class ReadingsView(Struct, frozen=True):
    buckets: list[Bucket] = []
    from_s: float = 0.0
    to_s: float = 0.0


class AlertsView(Struct, frozen=True):
    alerting: list[Tile]
    history: AlertHistory
    page_size: int
    without_clock: list[str]
    rigs: list[str]
    chemistries: list[str]


class DefinitionRecord(Struct, frozen=True):
    published: list[DefinitionInfo]
    """One entry for each rig and chemistry that the definition is published for."""
    scores: list[models.CellScore]


class Lag(Struct, frozen=True):
    """How old the latest data of the live channels was when it reached the store."""

    channels: int
    median_s: float
    worst_s: float
    worst_cell_id: str


class ModelsView(Struct, frozen=True, kw_only=True):
    definitions: list[DefinitionRecord]
    recent_cycles: int
    no_prediction: dict[str, list[str]]
    """The cells' ids, by reason."""
    lag: Lag | None
    notices: pipeline.Notices
    dead_letters: pipeline.DeadLetters


def cell_view(snapshot: Snapshot, cell_id: str) -> CellView:
    """With no id given, the cell that most needs attention."""
    worst_first = snapshot.tiles()
    by_channel = sorted(worst_first, key=lambda tile: channel_order(tile.status))
    cell_ids = [tile.status.cell_id for tile in by_channel]
    chosen = next((tile for tile in worst_first if cell_id in ("", tile.status.cell_id)), None)
    if chosen is None:
        return CellView(cell_ids)
    siblings = [
        Sibling(tile, history.soh_outline(snapshot.connection, tile.status.cell_id, tile.status.cycle or 0))
        for tile in _nearest_siblings(by_channel, chosen.status)
    ]
    return CellView(cell_ids, chosen, _cell_history(snapshot.connection, chosen.status), siblings)


def _nearest_siblings(by_channel: list[Tile], own: CellStatus) -> list[Tile]:
    """Cells of the same rig and chemistry, on the channels around this one."""
    family = [tile for tile in by_channel if (tile.status.rig, tile.status.chemistry) == (own.rig, own.chemistry)]
    place = [tile.status.cell_id for tile in family].index(own.cell_id)
    del family[place]
    start = max(0, min(place - MAX_SIBLINGS // 2, len(family) - MAX_SIBLINGS))
    return family[start : start + MAX_SIBLINGS]


def _cell_history(connection: sqlite3.Connection, status: CellStatus) -> CellHistory:
    cell_id = status.cell_id
    health_as: Literal["soh", "capacity_ah"] = "capacity_ah" if status.soh is None else "soh"
    return CellHistory(
        health_as=health_as,
        measured=history.measured(connection, cell_id, health_as),
        estimated=history.predicted(connection, cell_id, health_as),
        life=history.predicted(connection, cell_id, "life"),
        features=history.predicted(connection, cell_id, "feature"),
        efficiency=history.measured(connection, cell_id, "coulombic_efficiency"),
        curves=cells.curve_views(connection, cell_id),
        definitions=models.definitions(connection),
        alerts=alert_history(connection, AlertFilter(cell_id=cell_id), ALERTS_ON_A_PAGE),
        notices=pipeline.notices(connection, LATEST_PROBLEMS, cell_id),
    )


def readings_view(snapshot: Snapshot, cell_id: str, span_s: float, to_s: float) -> ReadingsView:
    """The readings of `span_s` up to `to_s`, both cut to what there is."""
    span = reading_span(snapshot.connection, cell_id)
    if span is None:
        return ReadingsView()
    to_s = max(span[0], min(to_s, span[1]))
    from_s = max(span[0], to_s - span_s)
    return ReadingsView(reading_buckets(snapshot.connection, cell_id, from_s, to_s), from_s, to_s)


def alerts_view(snapshot: Snapshot, only: AlertFilter, page: int) -> AlertsView:
    tiles = snapshot.tiles()
    return AlertsView(
        alerting=[tile for tile in tiles if tile.status.firing],
        history=alert_history(snapshot.connection, only, ALERTS_ON_A_PAGE, page * ALERTS_ON_A_PAGE),
        page_size=ALERTS_ON_A_PAGE,
        without_clock=[tile.status.cell_id for tile in tiles if not tile.status.has_clock],
        rigs=sorted({tile.status.rig for tile in tiles}),
        chemistries=sorted({tile.status.chemistry for tile in tiles}),
    )


def models_view(snapshot: Snapshot) -> ModelsView:
    connection = snapshot.connection
    tiles = sorted(snapshot.tiles(), key=lambda tile: channel_order(tile.status))
    cell_ids = [tile.status.cell_id for tile in tiles]
    published: dict[str, list[DefinitionInfo]] = {}
    for info in models.definitions(connection):
        published.setdefault(info.definition, []).append(info)
    no_prediction: dict[str, list[str]] = {}
    for tile in tiles:
        if tile.status.no_prediction:
            no_prediction.setdefault(tile.status.no_prediction, []).append(tile.status.cell_id)
    return ModelsView(
        definitions=[
            DefinitionRecord(infos, models.cell_scores(connection, definition, cell_ids))
            for definition, infos in published.items()
        ],
        recent_cycles=models.RECENT_CYCLES,
        no_prediction=no_prediction,
        lag=_lag(tiles),
        notices=pipeline.notices(connection, LATEST_PROBLEMS),
        dead_letters=pipeline.dead_letters(connection, LATEST_PROBLEMS),
    )


def _lag(tiles: list[Tile]) -> Lag | None:
    lags_s = {
        tile.status.cell_id: tile.age_s - tile.quiet_s
        for tile in tiles
        if is_live(tile.status) and tile.age_s is not None
    }
    if not lags_s:
        return None
    worst = max(lags_s, key=lambda cell_id: lags_s[cell_id])
    return Lag(len(lags_s), median(lags_s.values()), lags_s[worst], worst)

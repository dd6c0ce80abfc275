"""The cell view: a cell's health and life by cycle, its record, and its siblings."""

from typing import Final, Literal

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from btpf.knee import find_knee
from btpf.results import CellStatus, CurveView, DefinitionInfo, Notice
from connectors.campaign.lives import CellLife
from connectors.store.queries import cells, history, models, pipeline
from connectors.store.queries.alerts import AlertFilter, AlertHistory, alert_history
from connectors.store.queries.figures import cycle_columns
from connectors.store.queries.sources import Files, files
from dashboards.page.snapshot import Snapshot
from dashboards.page.triage import Tile, channel_order
from dashboards.page.views.edits import ShownEdit, edits_of

MAX_SIBLINGS: Final = 12
LATEST_ROWS: Final = 100
LATEST_CYCLE_NOTES: Final = 12
_MOST_SIZE_RATIO: Final = 1.5


class Sibling(Struct, frozen=True):
    tile: Tile
    soh: list[history.Point]


class Measurement(Struct, frozen=True):
    value: float
    where: str


class Estimate(Struct, frozen=True):
    point: history.Point
    is_tracked: bool


class CellHistory(Struct, frozen=True, kw_only=True):
    health_as: Literal["soh", "capacity_ah"]
    """Capacity takes the place of SoH while neither the nominal nor a measured capacity is known."""
    measured: history.Series
    estimated: list[history.Series]
    tracked: list[history.Series]
    life: list[history.Series]
    features: list[history.Series]
    knee: dict[str, float] | None
    cycle_notes: list[history.CycleNote]
    estimate: Estimate | None = None
    """The one that heads the view."""
    last_measured: Measurement | None = None
    curves: list[CurveView] = []
    definitions: list[DefinitionInfo] = []
    alerts: AlertHistory = AlertHistory([], 0)
    doubts: list[pipeline.Doubt] = []
    notices: pipeline.Notices = pipeline.Notices([], {})


class CellView(Struct, frozen=True):
    cell_ids: list[str]
    tile: Tile | None = None
    history: CellHistory | None = None
    siblings: list[Sibling] = []
    edits: list[ShownEdit] = []
    notes: list[Notice] = []
    """Where the notes stand on the time line."""
    answers: list[Notice] = []
    """Acknowledgements, silences and the end of the test, each with its time."""
    files: Files | None = None
    can_rebuild: bool = True
    life: CellLife | None = None
    life_detail: str = ""


def cell_view(snapshot: Snapshot, cell_id: str, within: history.CycleRange = history.ALL_CYCLES) -> CellView:
    """With no id given, the cell that most needs attention."""
    by_channel = sorted(snapshot.tiles, key=lambda tile: channel_order(tile.status))
    cell_ids = [tile.status.cell_id for tile in by_channel]
    chosen = next((tile for tile in snapshot.tiles if cell_id in ("", tile.status.cell_id)), None)
    if chosen is None:
        return CellView(cell_ids)
    cell_id = chosen.status.cell_id
    generation = snapshot.generations.get(cell_id)
    return CellView(
        cell_ids,
        chosen,
        cell_history(snapshot, chosen.status, within),
        [Sibling(tile, _outline(snapshot, tile.status)) for tile in _nearest_siblings(by_channel, chosen.status)],
        edits_of(snapshot.connection, cell_id),
        pipeline.notices_of_kind(snapshot.connection, cell_id, "note"),
        pipeline.notices_of_kind(snapshot.connection, cell_id, "action")[::-1][:LATEST_ROWS],
        files(snapshot.connection, LATEST_ROWS, cell_id=cell_id, unfollowed=snapshot.unfollowed_folders),
        generation is None or generation.whole,
        life := snapshot.life(chosen.status),
        life_detail(life),
    )


def life_detail(life: CellLife) -> str:
    """What stands under a life: whether it was measured, how long it is in days, and any reason for care."""
    kind = {"measured": "as measured", "forecast": "forecast with its 90 % interval", "": ""}[life.life_is]
    days = f"{life.days.value:,.{0 if life.days.value >= 20 else 1}f} days" if life.days and life.unit != "days" else ""
    return "; ".join(filter(None, (kind, days, life.note)))


def cell_history(
    snapshot: Snapshot, status: CellStatus, within: history.CycleRange = history.ALL_CYCLES
) -> CellHistory:
    connection, cell_id = snapshot.connection, status.cell_id
    version = snapshot.version(cell_id), status.soh is None, history.latest_predictions(connection, cell_id)
    found = snapshot.caches.answers.get(
        ("history", cell_id, within), version, lambda: _by_cycle(snapshot, status, within)
    )
    definitions = models.definitions(connection)
    in_use = _in_use(status, found, definitions)
    estimated = [replace(series, in_use=series.definition in in_use) for series in found.estimated]
    tracked = [series for series in found.tracked if series.definition in in_use]
    return replace(
        found,
        estimated=estimated,
        tracked=tracked,
        estimate=_headline(status, tracked, [series for series in estimated if series.in_use]),
        last_measured=_last_measured(status, found.measured),
        curves=cells.curve_views(connection, cell_id),
        definitions=definitions,
        alerts=alert_history(connection, AlertFilter(cell_id=cell_id), LATEST_ROWS),
        doubts=pipeline.doubts(connection, cell_id),
        notices=pipeline.notices(connection, LATEST_ROWS, cell_id),
    )


def _last_measured(status: CellStatus, measured: history.Series) -> Measurement | None:
    """That of the latest check-up if the cell's SoH rests on those, as on its tile."""
    if status.soh_checkup is not None and status.soh_measured is not None:
        return Measurement(status.soh_measured, f"at check-up {status.soh_checkup}")
    latest = measured.latest
    return None if latest is None else Measurement(latest.value, f"at cycle {latest.cycle:,.0f}")


def _in_use(status: CellStatus, found: CellHistory, definitions: list[DefinitionInfo]) -> set[str]:
    """The definitions that are published, and any whose estimate the cell's tile still shows."""
    on_tile = (series.definition for series in (*found.tracked, *found.estimated) if _is_on_tile(status, series))
    return {*(info.definition for info in definitions), *on_tile}


def _is_on_tile(status: CellStatus, series: history.Series) -> bool:
    shown = status.soh_estimated, status.soh if status.soh_source in ("estimated", "tracked") else None
    return series.latest is not None and series.latest.value in shown


def _headline(status: CellStatus, tracked: list[history.Series], estimated: list[history.Series]) -> Estimate | None:
    """The estimate on the cell's tile, or else the latest one. A tracked one goes before its plain one."""
    ranked = [
        ((_is_on_tile(status, series), series.latest.cycle, is_tracked), Estimate(series.latest, is_tracked))
        for is_tracked, own in ((True, tracked), (False, estimated))
        for series in own
        if series.latest is not None
    ]
    return max(ranked, key=lambda pair: pair[0])[1] if ranked else None


def _by_cycle(snapshot: Snapshot, status: CellStatus, within: history.CycleRange) -> CellHistory:
    connection, cell_id = snapshot.connection, status.cell_id
    health_as: Literal["soh", "capacity_ah"] = "capacity_ah" if status.soh is None else "soh"
    columns = cycle_columns(connection, cell_id, ["cycle", "capacity_ah", "formation"])
    fading = np.isfinite(columns["capacity_ah"]) & (columns["formation"] != 1)
    knee = find_knee(columns["cycle"][fading], columns["capacity_ah"][fading])
    return CellHistory(
        health_as=health_as,
        measured=history.measured(connection, cell_id, health_as, within),
        estimated=history.predicted(connection, cell_id, health_as, within),
        tracked=history.predicted(connection, cell_id, "tracked_soh", within) if health_as == "soh" else [],
        life=history.predicted(connection, cell_id, "life"),
        features=history.predicted(connection, cell_id, "feature"),
        knee=knee._asdict() if knee else None,
        cycle_notes=history.cycle_notes(connection, cell_id, LATEST_CYCLE_NOTES),
    )


def _outline(snapshot: Snapshot, status: CellStatus) -> list[history.Point]:
    return snapshot.caches.answers.get(
        ("outline", status.cell_id),
        (snapshot.version(status.cell_id), status.soh),
        lambda: history.soh_outline(snapshot.connection, status.cell_id, status.cycle or 0),
    )


def _nearest_siblings(by_channel: list[Tile], own: CellStatus) -> list[Tile]:
    """Like cells, if possible with the same labels, on the channels around this one."""
    family = [tile for tile in by_channel if _is_like(tile.status, own)]
    if len(alike := [tile for tile in family if tile.status.labels == own.labels]) > 1:
        family = alike
    place = [tile.status.cell_id for tile in family].index(own.cell_id)
    del family[place]
    start = max(0, min(place - MAX_SIBLINGS // 2, len(family) - MAX_SIBLINGS))
    return family[start : start + MAX_SIBLINGS]


def _is_like(one: CellStatus, other: CellStatus) -> bool:
    """The same rig and chemistry, and about the same size: in a lab with no cell list, the first two say nothing."""
    sizes_ah = [cell.capacity_ah / cell.soh_measured for cell in (one, other) if cell.capacity_ah and cell.soh_measured]
    is_like_size = not sizes_ah or max(sizes_ah) <= _MOST_SIZE_RATIO * min(sizes_ah)
    return is_like_size and (one.rig, one.chemistry) == (other.rig, other.chemistry)

"""The figures of each cycle, and the axes that they can be drawn against."""

from collections.abc import Collection, Sequence
from typing import Final, Literal, NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from btpf.checkups.alike import resistances_alike
from btpf.packing import Floats
from btpf.results import CellStatus, Cycle
from btpf.results.fields import fields_of
from connectors.store.queries.figures import cycle_columns, filled_fields
from connectors.store.queries.history import ALL_CYCLES, CycleRange, extremes
from dashboards.page.snapshot import Snapshot

Axis = Literal["cycle", "time", "throughput"]
FIELDS_OF_AXIS: Final = {
    "cycle": ("cycle",),
    "time": ("cycle", "time_s", "end_s"),
    "throughput": ("cycle", "throughput_ah"),
}
AXIS_FIELDS: Final = ("cycle", "time_s", "end_s", "throughput_ah")
_RESISTANCE_CONDITIONS: Final = ("resistance_time_s", "resistance_current_a")
_ALIKE_WITHIN: Final = 0.25
_DAY_S: Final = 86_400.0


class ResistanceMethod(NamedTuple):
    """When and at what current a resistance was read. What is not known is NaN."""

    time_s: float
    current_a: float

    def is_like(self, other: "ResistanceMethod") -> bool:
        """What is not known of either is taken to be the same."""
        (own_s, other_s), (own_a, other_a) = (
            (1.0, 1.0) if np.isnan(sum(pair)) else pair for pair in zip(self, other, strict=True)
        )
        return resistances_alike((own_s, own_a), (other_s, other_a))

    def __str__(self) -> str:
        parts = (f"after {self.time_s:.2g} s", f"at {self.current_a:.3g} A")
        return " ".join(words for words in parts if "nan" not in words)


class Figure(Struct, frozen=True):
    name: str
    title: str
    unit: str = ""
    scale: float = 1.0
    """The stored value times this is in the unit."""


_NAMED: Final = (
    Figure("soh", "SoH", "%", 100),
    Figure("capacity_ah", "Capacity of full cycles", "Ah"),
    Figure("discharge_capacity_ah", "Discharge capacity", "Ah"),
    Figure("charge_capacity_ah", "Charge capacity", "Ah"),
    Figure("specific_capacity_mah_g", "Specific capacity", "mAh/g"),
    Figure("areal_capacity_mah_cm2", "Areal capacity", "mAh/cm²"),
    Figure("coulombic_efficiency", "Coulombic efficiency", "%", 100),
    Figure("resistance_ohm", "Resistance", "Ω"),
    Figure("discharge_energy_wh", "Discharge energy", "Wh"),
    Figure("charge_energy_wh", "Charge energy", "Wh"),
    Figure("energy_efficiency", "Energy efficiency", "%", 100),
    Figure("mean_discharge_voltage_v", "Mean discharge voltage", "V"),
    Figure("mean_charge_voltage_v", "Mean charge voltage", "V"),
    Figure("max_temperature_c", "Highest temperature", "°C"),
    Figure("cv_time_s", "CV time", "min", 1 / 60),
    Figure("cv_capacity_ah", "CV capacity", "Ah"),
    Figure("discharge_time_s", "Discharge time", "h", 1 / 3600),
    Figure("charge_time_s", "Charge time", "h", 1 / 3600),
    Figure("discharge_c_rate", "Discharge rate", "C"),
    Figure("charge_c_rate", "Charge rate", "C"),
    Figure("throughput_ah", "Throughput", "Ah"),
    Figure("equivalent_full_cycles", "Equivalent full cycles"),
    Figure("resistance_time_s", "Resistance read after", "s"),
    Figure("resistance_current_a", "Resistance read at", "A"),
    Figure("paused_s", "Pause in the discharge", "h", 1 / 3600),
)
FIGURES: Final = {figure.name: figure for figure in _NAMED}
# A figure that is added to Cycle can be drawn at once, under its field's name.
FIGURES.update(
    (field.name, Figure(field.name, field.name))
    for field in fields_of(Cycle)
    if field.form == "real" and field.name not in (*FIGURES, "time_s", "start_s", "end_s")
)
_SHOWN_FIRST: Final = (
    ("specific_capacity_mah_g", "discharge_capacity_ah", "capacity_ah", "charge_capacity_ah"),
    ("coulombic_efficiency", "discharge_energy_wh"),
    ("resistance_ohm", "mean_discharge_voltage_v"),
)


class FigureSeries(Struct, frozen=True):
    figure: Figure
    cycle: Floats
    x: Floats
    y: Floats
    comparable: list[bool]
    total: int
    """How many points there were before thinning."""


class FiguresView(Struct, frozen=True, kw_only=True):
    figures: list[Figure] = []
    """Those that the cell has."""
    axes: list[Axis] = []
    axis: Axis = "cycle"
    dated: bool = False
    """The time axis is Unix time, and not days of the test."""
    series: list[FigureSeries] = []


def figures_view(
    snapshot: Snapshot, cell_id: str, names: Sequence[str], axis: str, within: CycleRange = ALL_CYCLES
) -> FiguresView:
    """A figure or axis that the cell lacks gives way to the usual one, so that a choice can hold for any cell."""
    if (status := snapshot.status(cell_id)) is None:
        return FiguresView()
    key = "figures", cell_id, tuple(names), axis, within
    return snapshot.caches.answers.get(
        key, snapshot.version(cell_id), lambda: _figures(snapshot, status, names, axis, within)
    )


def _figures(
    snapshot: Snapshot, status: CellStatus, names: Sequence[str], wanted_axis: str, within: CycleRange
) -> FiguresView:
    filled = filled_fields(snapshot.connection, status.cell_id)
    chosen = _chosen(names, filled & FIGURES.keys())
    columns = cycle_columns(
        snapshot.connection, status.cell_id, [*AXIS_FIELDS, *(field for name in chosen for field in fields_for(name))]
    )
    positions = axis_positions(columns, status.has_clock)
    axis: Axis = next((one for one in positions if one == wanted_axis), "cycle")
    dated = axis == "time" and status.has_clock
    x = columns["time_s"] if dated else positions[axis]
    series, inside = [], (within.first <= columns["cycle"]) & (columns["cycle"] <= within.last)
    for name in chosen:
        known = np.flatnonzero(np.isfinite(columns[name]) & np.isfinite(x) & inside)
        kept = known[list(extremes(columns[name][known].tolist()))]
        y = FIGURES[name].scale * columns[name][kept]
        alike = comparable(columns, name)[kept].tolist()
        series.append(FigureSeries(FIGURES[name], columns["cycle"][kept], x[kept], y, alike, len(known)))
    figures = [figure for figure in FIGURES.values() if figure.name in filled]
    return FiguresView(figures=figures, axes=list(positions), axis=axis, dated=dated, series=series)


def _chosen(names: Sequence[str], available: Collection[str]) -> list[str]:
    wishes = [*names, *[""] * len(_SHOWN_FIRST)]
    places = ((wish, *usual) for wish, usual in zip(wishes, _SHOWN_FIRST, strict=False))
    return [name for place in places if (name := next((name for name in place if name in available), None))]


def fields_for(figure: str) -> tuple[str, ...]:
    """The figure, and what `comparable` needs for it."""
    return figure, "complete", "excluded", *(_RESISTANCE_CONDITIONS if figure == "resistance_ohm" else ())


def comparable(columns: dict[str, Floats], figure: str) -> NDArray[np.bool_]:
    """Finished cycles that are not excluded. A resistance must also have been read at the usual time and current."""
    alike: NDArray[np.bool_] = (columns["complete"] == 1) & (columns["excluded"] != 1)
    if figure == "resistance_ohm" and (usual := usual_method(columns)) is not None:
        for name, value in zip(_RESISTANCE_CONDITIONS, usual, strict=True):
            alike &= ~(np.abs(columns[name] - value) > _ALIKE_WITHIN * value)
    return alike


def usual_method(columns: dict[str, Floats]) -> ResistanceMethod | None:
    """The median time and current at which a cell's resistances were read. None if the data tells neither."""
    known = (np.sort(columns[name][np.isfinite(columns[name])]) for name in _RESISTANCE_CONDITIONS)
    method = ResistanceMethod(*(float(values[len(values) // 2]) if len(values) else np.nan for values in known))
    return None if np.isnan(method).all() else method


def axis_positions(columns: dict[str, Floats], has_clock: bool) -> dict[Axis, Floats]:
    """Where the cycles lie on each axis that the data has, and whose columns are given. Time is in days of test."""
    cycle = columns["cycle"]
    positions: dict[Axis, Floats] = {"cycle": cycle}
    if "time_s" in columns and len(time_s := columns["time_s"]):
        if np.isfinite(columns["end_s"]).all():
            positions["time"] = columns["end_s"] / _DAY_S
        elif has_clock:
            positions["time"] = (time_s - time_s[0]) / _DAY_S
        elif not np.array_equal(time_s, 3600 * cycle):  # data that tells no time is given an hour for each cycle
            positions["time"] = time_s / _DAY_S
    if "throughput_ah" in columns and np.isfinite(columns["throughput_ah"]).any():
        positions["throughput"] = columns["throughput_ah"]
    return positions

"""Curves from the archive: V(Q) of chosen cycles with its derivatives, and EIS sweeps with their DRT."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Final

import numpy as np
from msgspec import Struct

from btpf.cell import Cell, Curve, Moment
from btpf.curves.drt import distribution
from btpf.curves.screening import UnusableCurveError, screen
from btpf.curves.types import CURVE_TYPES
from btpf.edits import parse_cycles
from btpf.packing import Floats
from connectors.archive.reader import ArchiveReader
from connectors.store.queries.figures import cycle_columns, latest_cycle
from dashboards.page.snapshot import Snapshot

USUAL_CURVES: Final = 8
MOST_CYCLES: Final = 40
MOST_SWEEPS: Final = 300
SMOOTHINGS: Final = {"light": 0.4, "": 1.0, "strong": 2.5}
"""Factors on the span that a derivative is taken over."""
_HALF_SPAN_V: Final = 0.012
_HALF_SPAN_SHARE: Final = 0.015
_DRT_SMOOTHING: Final = 1e-3
_DRT_LEAST_DECADES: Final = 2.0
_POINTS: Final = 240
_MOST_RUNS: Final = 1000


class Line(Struct, frozen=True):
    x: Floats
    y: Floats

    def rounded(self) -> "Line":
        """To six digits of the greatest value, which makes the JSON less than half as long."""
        sizes = (np.abs(values[np.isfinite(values)]).max(initial=1e-30) for values in (self.x, self.y))
        x_digits, y_digits = (5 - math.floor(math.log10(size)) for size in sizes)
        return Line(self.x.round(x_digits), self.y.round(y_digits))


class CycleCurve(Struct, frozen=True, kw_only=True):
    cycle: int
    kind: str
    voltage: Line
    """Against the charge passed."""
    dqdv: Line | None = None
    dvdq: Line | None = None
    problem: str = ""
    """Why it has no derivatives."""


class SweepCurve(Struct, frozen=True, kw_only=True):
    number: int
    """Counts the cell's sweeps from 1."""
    moment: Moment
    frequency_hz: Floats
    real_ohm: Floats
    imaginary_ohm: Floats
    phase_deg: Floats
    drt: Line | None = None
    problem: str = ""
    """Why it has no DRT."""


class CurveChoice(Struct, frozen=True):
    available: int = 0
    first: int = 0
    last: int = 0
    matching: int = 0
    """How many the user asked for. If that is too many, an even spread of them is given."""
    lacking: str = ""
    """What the user asked for and the cell does not have."""


class CurvesView(Struct, frozen=True):
    choice: CurveChoice
    curves: list[CycleCurve]


class SweepsView(Struct, frozen=True):
    choice: CurveChoice
    sweeps: list[SweepCurve]


def curves_view(snapshot: Snapshot, cell_id: str, wanted: str, smoothing: str = "") -> CurvesView:
    status = snapshot.status(cell_id)
    if status is None:
        return CurvesView(CurveChoice(), [])
    # Until a first cycle has finished, the running one is shown as it grows.
    running = None if latest_cycle(snapshot.connection, cell_id) or status.voltage_v is None else status.cycle
    version = snapshot.version(cell_id), status.cycle, status.activity, running is not None and status.time_s
    factor = SMOOTHINGS.get(smoothing, 1.0)
    key = "curves", cell_id, wanted, factor
    return snapshot.caches.answers.get(key, version, lambda: _curves(snapshot, cell_id, wanted, factor, running))


def _curves(snapshot: Snapshot, cell_id: str, wanted: str, factor: float, running: int | None) -> CurvesView:
    reader = ArchiveReader(snapshot.connection)
    columns = cycle_columns(
        snapshot.connection, cell_id, ["cycle", "capacity_ah", "charge_capacity_ah", "cv_capacity_ah"]
    )
    available = reader.cycles_with_curves(cell_id) or ([] if running is None else [running])
    full = set(columns["cycle"][np.isfinite(columns["capacity_ah"])].tolist())
    # Full cycles show ageing best, where there are enough of them.
    usual = [cycle for cycle in available if cycle in full] if len(full) >= USUAL_CURVES else []
    choice, cycles = _choose(available, usual or available, wanted, MOST_CYCLES)
    curves = reader.curves(cell_id, cycles) if cycles else ()
    held = columns["cv_capacity_ah"] > 0
    charged_ah = dict(zip(columns["cycle"][held].tolist(), columns["charge_capacity_ah"][held].tolist(), strict=True))
    halves = (curve for curve in curves if curve.kind in ("charge", "discharge") and len(curve.x))
    return CurvesView(choice, [_cycle_curve(one, factor, charged_ah.get(one.moment.cycle, 0.0)) for one in halves])


def _cycle_curve(curve: Curve, factor: float, charged_ah: float) -> CycleCurve:
    order = np.argsort(curve.y, kind="stable")
    kept = order[_spread(len(order), 2 * _POINTS)]
    cycle, voltage = curve.moment.cycle, Line(curve.y[kept], curve.x[kept])
    if curve.kind == "charge" and charged_ah > voltage.x[-1]:  # a curve ends where the hold at constant voltage begins
        voltage = Line(np.append(voltage.x, charged_ah), np.append(voltage.y, voltage.y[-1]))
    try:
        clean = screen(curve, Cell(""))
    except UnusableCurveError as error:
        return CycleCurve(cycle=cycle, kind=curve.kind, voltage=voltage, problem=str(error))
    prefix, passed_ah = "charge-" if curve.kind == "charge" else "", float(clean.y.max())
    grid_v, grid_ah = np.linspace(clean.x[0], clean.x[-1], _POINTS), np.linspace(0, passed_ah, _POINTS)
    dqdv = CURVE_TYPES[f"{prefix}dqdv"].read(clean, grid_v, factor * _HALF_SPAN_V)
    dvdq = CURVE_TYPES[f"{prefix}dvdq"].read(clean, grid_ah, factor * _HALF_SPAN_SHARE * passed_ah)
    return CycleCurve(
        cycle=cycle,
        kind=curve.kind,
        voltage=voltage.rounded(),
        dqdv=Line(grid_v, dqdv).rounded(),
        dvdq=Line(grid_ah, dvdq).rounded(),
    )


def sweeps_view(snapshot: Snapshot, cell_id: str, wanted: str) -> SweepsView:
    reader = ArchiveReader(snapshot.connection)
    status = snapshot.status(cell_id)
    moments = snapshot.caches.answers.get(
        ("sweep moments", cell_id),
        (snapshot.version(cell_id), status and status.time_s, snapshot.now_s // 30),  # a sweep need not move the clock
        lambda: reader.sweep_moments(cell_id),
    )
    version = snapshot.past_version(cell_id), len(moments)
    return snapshot.caches.answers.get(
        ("sweeps", cell_id, wanted), version, lambda: _sweeps(reader, cell_id, moments, wanted)
    )


def _sweeps(reader: ArchiveReader, cell_id: str, moments: Sequence[Moment], wanted: str) -> SweepsView:
    every = range(1, len(moments) + 1)
    choice, numbers = _choose(every, every, wanted, MOST_SWEEPS)
    numbers_in: defaultdict[int, list[int]] = defaultdict(list)
    for number, moment in enumerate(moments, 1):
        numbers_in[moment.cycle].append(number)
    sweeps = []
    for curve in reader.sweeps(cell_id, sorted({moments[number - 1].cycle for number in numbers})) if numbers else ():
        waiting = numbers_in[curve.moment.cycle]
        if waiting and (number := waiting.pop(0)) in numbers:
            sweeps.append(_sweep_curve(number, curve))
    return SweepsView(choice, sweeps)


def _sweep_curve(number: int, curve: Curve) -> SweepCurve:
    assert curve.y_imag is not None
    kept = np.argsort(curve.x)[_spread(len(curve.x), _POINTS)]
    try:
        drt, problem = _drt(screen(curve, Cell(""))), ""
    except UnusableCurveError as error:
        drt, problem = None, str(error)
    return SweepCurve(
        number=number,
        moment=curve.moment,
        frequency_hz=curve.x[kept],
        real_ohm=curve.y[kept],
        imaginary_ohm=curve.y_imag[kept],
        phase_deg=np.degrees(np.arctan2(curve.y_imag[kept], curve.y[kept])),
        drt=drt,
        problem=problem,
    )


def _drt(sweep: Curve) -> Line:
    assert sweep.y_imag is not None
    decades = math.log10(sweep.x[-1] / sweep.x[0])
    if decades < _DRT_LEAST_DECADES or len(sweep.x) < 3 * _DRT_LEAST_DECADES:
        raise UnusableCurveError("it has too few frequencies for a DRT")
    kept = _spread(len(sweep.x), _POINTS)
    tau_s = 1 / (2 * np.pi * np.geomspace(sweep.x[-1], sweep.x[0], min(120, round(12 * decades))))
    try:
        return Line(tau_s, distribution(sweep.x[kept], sweep.y[kept], sweep.y_imag[kept], tau_s, _DRT_SMOOTHING))
    except RuntimeError:
        raise UnusableCurveError("no DRT fits it") from None


def runs_in(wanted: str) -> tuple[tuple[int, int], ...]:
    """The runs in a text such as "1, 50, 100-110". "all" and an empty text have none. Raises RigwatchError."""
    return () if wanted.lower() in ("", "all") else parse_cycles(wanted)


def _choose(available: Sequence[int], usual: Sequence[int], wanted: str, most: int) -> tuple[CurveChoice, list[int]]:
    """If nothing is wanted, a few of `usual` are taken."""
    if not available:
        return CurveChoice(), []
    numbers, runs = np.array(available), runs_in(wanted)
    found = {run: (run[0] <= numbers) & (numbers <= run[1]) for run in runs[:_MOST_RUNS]}
    if found:
        matching = numbers[np.logical_or.reduce(list(found.values()))].tolist()
    else:
        matching = list(available) if wanted else [usual[place] for place in _spread(len(usual), USUAL_CURVES)]
    lacking = [f"{a}-{b}" if a < b else str(a) for a, b in runs if (a, b) not in found or not found[a, b].any()]
    choice = CurveChoice(len(available), available[0], available[-1], len(matching), ", ".join(lacking[:10]))
    return choice, [matching[place] for place in _spread(len(matching), most)]


def _spread(count: int, most: int) -> list[int]:
    """At most so many positions, evenly spaced, with the first and the last."""
    positions: list[int] = np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()
    return positions

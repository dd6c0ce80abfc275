"""Puts each check-up beside the earlier ones: its number, its SoH and the growth of its resistance."""

from typing import Final, NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from btpf.cell import Capacity, Cell, Moment, SohBasis
from btpf.checkups.alike import resistances_alike, same_temperature
from btpf.checkups.capacity import Conditions
from btpf.checkups.pulses import Resistance
from btpf.results import Checkup, SlowCurve
from btpf.segmentation.figures import tidy

_MOST_REFERENCES: Final = 12
_MOST_INTERVALS: Final = 4
_IMPOSSIBLE_SOH: Final = 1.5
_LATE_FIRST_CYCLES: Final = 10


class Findings(Struct, frozen=True):
    """What one check-up has measured, before it is numbered and compared."""

    checkup: Checkup
    capacities: tuple[tuple[Conditions, float], ...] = ()
    """The slowest first."""
    resistance: Resistance | None = None
    curves: tuple[SlowCurve, ...] = ()
    is_sure: bool = False
    """It cannot be formation: it has pulses, or a rule names it."""
    rpt: int | None = None

    def recurs_in(self, later: "Findings") -> bool:
        return any(one.is_like(other) for one, _ in self.capacities for other, _ in later.capacities)


class Context(NamedTuple):
    cell: Cell
    soh_basis: SohBasis
    has_clock: bool


class History(Struct, frozen=True):
    """What the check-ups so far have shown."""

    latest: Checkup | None = None
    references: tuple[tuple[Conditions, float], ...] = ()
    """For each way of measuring, the capacity that stands for a retention of 1."""
    first_ah: float | None = None
    usual: Conditions | None = None
    """How the latest capacity was measured."""
    measured: Checkup | None = None
    """The latest that has a retention."""
    capacities: tuple[Capacity, ...] = ()
    """The last two of those, on the footing of the first."""
    is_established: bool = False
    """The cell's SoH rests on its check-ups."""
    is_compared: bool = False
    """Two check-ups have measured a capacity in the same way."""
    is_chained: bool = False
    """The way of measuring has changed for good, so the fade across that change is missing."""
    resistances: tuple[Resistance, ...] = ()
    """The first for each way of reading."""
    intervals: tuple[tuple[float, int], ...] = ()
    """The seconds and the ageing cycles between the starts of the last few."""

    @property
    def count(self) -> int:
        return self.latest.checkup if self.latest else 0

    def after(self, found: Findings, context: Context, is_over: bool) -> "History":
        """The history with one more check-up, which is then its `latest`."""
        checkup = replace(found.checkup, checkup=self.count + 1)
        history, retention, note = self._with_capacities(found, is_over)
        rated_ah = context.cell.nominal_capacity_ah or history.first_ah
        soh, nominal_ah = retention, context.cell.nominal_capacity_ah
        if retention and history.first_ah and nominal_ah and context.soh_basis == "nominal":
            soh = retention * history.first_ah / nominal_ah
        elif retention and not self.references and (checkup.cycles_before or 0) > _LATE_FIRST_CYCLES:
            note = f"SoH counts from here, although the cell had run {checkup.cycles_before} ageing cycles"
        if soh and soh > _IMPOSSIBLE_SOH:
            soh, note = None, f"no SoH, because it would be {soh:.0%}: check the nominal capacity and the units"

        def over_rated(value: float | None) -> float | None:
            return round(value / rated_ah, 6) if value is not None and rated_ah else None

        first = next((one for one in self.resistances if _reads_alike(one, found.resistance)), None)
        resistances = self.resistances
        if found.resistance and first is None:
            resistances, first = (*resistances, found.resistance)[-_MOST_REFERENCES:], found.resistance
        is_read_anew = bool(self.resistances) and resistances != self.resistances
        anew = "the resistance was read at another current or temperature, so its growth counts from here"
        checkup = replace(
            checkup,
            soh=soh and tidy(soh),
            retention=retention and tidy(retention),
            resistance_growth=round(found.resistance.ohm / first.ohm - 1, 6) if found.resistance and first else None,
            c_rate=over_rated(checkup.current_a),
            equivalent_full_cycles=over_rated(checkup.throughput_ah and checkup.throughput_ah / 2),
            rates=tuple(replace(rate, c_rate=over_rated(rate.current_a)) for rate in checkup.rates),
            note="; ".join(filter(None, (checkup.note, note, anew * is_read_anew))),
        )
        intervals = self.intervals
        if (last := self.latest) is not None:
            interval = checkup.time_s - last.time_s, (checkup.cycles_before or 0) - (last.cycles_before or 0)
            intervals = (*intervals, interval)[-_MOST_INTERVALS:]
        history = replace(history, latest=checkup, resistances=resistances, intervals=intervals)
        if not (soh and retention and history.first_ah):
            return history
        moment = Moment(
            checkup.last_cycle or 0,
            checkup.time_s,
            context.has_clock,
            found.rpt,
            None if checkup.day is None else checkup.day * 86400,
            checkup.checkup,
            checkup.cycles_before,
        )
        capacities = (*history.capacities[-1:], Capacity(moment, tidy(retention * history.first_ah)))
        is_established = history.is_established or history.is_compared or (found.is_sure and is_over)
        return replace(history, measured=checkup, capacities=capacities, is_established=is_established)

    def _with_capacities(self, found: Findings, is_over: bool) -> tuple["History", float | None, str]:
        """The history with the check-up's references, the check-up's retention, and a note on that."""
        if not found.capacities:
            return self, None, ""
        conditions, capacity_ah = found.capacities[0]
        usual_a = self.usual and self.usual.current_a
        if not is_over and usual_a and conditions.current_a and conditions.current_a > 1.2 * usual_a:
            return self, None, "no SoH yet, because its slow discharge may be still to come"
        known = [
            own_ah / reference_ah
            for own, own_ah in found.capacities
            if (reference_ah := self._reference_ah(own)) is not None
        ]
        history, retention, note = self, None, ""
        if known:
            history, retention = replace(self, is_compared=True), known[0]
            is_chained = self.is_chained and self._reference_ah(conditions) != self.first_ah
            note = "SoH leaves out the fade across an earlier change of conditions" * is_chained
        elif not self.is_compared:
            history, retention = replace(self, references=(), first_ah=capacity_ah, capacities=()), 1.0
            note = "SoH counts from here, because no earlier capacity was measured alike" * bool(self.references)
        else:
            history = replace(self, is_chained=True)
            note = "no SoH, because no earlier check-up had this rate, voltage window and temperature"
        footing = retention or (self.measured and self.measured.retention) or 1.0
        new = [(own, own_ah / footing) for own, own_ah in found.capacities if history._reference_ah(own) is None]
        references = (*history.references, *new)
        references = (*references[:1], *references[1:][1 - _MOST_REFERENCES :])
        return replace(history, references=references, usual=conditions), retention, note

    def _reference_ah(self, conditions: Conditions) -> float | None:
        return next((reference_ah for other, reference_ah in self.references if other.is_like(conditions)), None)


def _reads_alike(one: Resistance, other: Resistance | None) -> bool:
    if other is None or not same_temperature(one.temperature_c, other.temperature_c):
        return False
    return resistances_alike((one.time_s, one.current_a), (other.time_s, other.current_a))

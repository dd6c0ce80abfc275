"""One look at the spell that is open: whether it is a check-up, its pulses' SoC, and its figures."""

from collections.abc import Collection, Sequence
from typing import Final, NamedTuple

from msgspec.structs import replace

from btpf.checkups.ageing import Kind
from btpf.checkups.capacity import is_a_setting, reaches
from btpf.checkups.counting import Span
from btpf.checkups.history import Context, Findings
from btpf.checkups.legs import Leg
from btpf.checkups.measuring import BY_RULE, PULSES, Parts, Spell
from btpf.checkups.pulses import SHORT_S, resistance_of
from btpf.checkups.reporting import Phase
from btpf.checkups.series import Series, with_sweep
from btpf.checkups.settings import CheckupSettings
from btpf.checkups.soc import PulseKeeper
from btpf.results import Checkup, Pulse
from btpf.segmentation.figures import tidy

STORAGE_WORDS: Final = ("storage", "calendar", "shelf")
"""A cell with one of these in the cell list's column `ageing` is known to be a shelf cell from its first check-up."""

_DAY_S: Final = 86_400.0
_LEAST_SHARE_OF_NOMINAL: Final = 0.7
_LEAST_SPAN_OF_A_TRAIN: Final = 0.17  # of the voltage


class Surroundings(NamedTuple):
    """What the finder is told with each thing that it takes."""

    context: Context
    settings: CheckupSettings
    discharge: int
    """The direction in which the cell gives its capacity: that of a charge in an anode half cell."""
    first_time_s: float | None
    """That of the cell's first sample."""
    has_rpt_rule: bool


class Judge:
    def __init__(
        self, around: Surroundings, series: Series, kinds: Sequence[Kind], keeper: PulseKeeper, fulls: list[Leg]
    ) -> None:
        self._around, self._series, self._kinds, self._keeper, self._fulls = around, series, kinds, keeper, fulls
        self._spell: Spell | None = None
        self._own_ah: float | None = None
        self._other_ah: float | None = None
        self._assumed = ""
        self.signs: list[str] = []

    def look_at(self, legs: tuple[Leg, ...], cycle_ah: float | None, is_over: bool, follows_storage: bool) -> None:
        """`cycle_ah` is the latest capacity that a cycle has measured."""
        around, history, first = self._around, self._series.history, self._series.first
        nominal_ah, last_ah = around.context.cell.nominal_capacity_ah, history.latest and history.latest.capacity_ah
        self._other_ah = cycle_ah or last_ah or nominal_ah
        if not legs:
            return
        held_ah = last_ah or max([_LEAST_SHARE_OF_NOMINAL * (nominal_ah or 0), *(k.capacity_ah for k in self._kinds)])
        self._spell = spell = Spell.of(legs, around.discharge, self._series.usual, held_ah, is_over)
        usual = [conditions for conditions, _ in history.references[:1]] + [history.usual] * bool(history.usual)
        if first is not None and (first.is_listed or (follows_storage and not self._kinds)):
            usual += [conditions for conditions, _ in first.findings.capacities[:1]]
        self.signs = spell.signs(self._kinds, [one for one in usual if one], around.settings.has_checkup_rule)
        self._own_ah = spell.capacity.leg.capacity_ah if spell.capacity else self._train_ah(legs, is_over)

    def _train_ah(self, legs: Sequence[Leg], is_over: bool) -> float | None:
        """The net charge of a pulse train that has run from full to empty."""
        usual_v = usual.cutoff_v if (usual := self._series.usual) and usual.top_v else None
        trains = [leg for leg in legs if leg.direction == self._around.discharge and leg.tests]
        for leg in reversed(trains):
            is_wide = abs(leg.limit_v - leg.start_v) >= _LEAST_SPAN_OF_A_TRAIN * abs(leg.start_v)
            has_ended = is_over or any(other.start_s >= leg.end_s and other.long_loads for other in legs)
            has_ended |= is_a_setting(leg.limit_v)
            earlier_v = [one.limit_v for one in legs if one.direction == leg.direction and one.end_s <= leg.start_s]
            known_v = next(filter(None, (usual_v, *earlier_v)), None)
            if not is_wide or not (has_ended if known_v is None else reaches(leg, known_v)):
                continue
            full_ah = [one.end_net_ah for one in self._fulls if one.end_s <= leg.start_s + 1e-3]
            if not self._fulls and self._keeper.full_ah is None:
                self._fulls = [replace(leg, end_s=leg.start_s, end_net_ah=leg.start_net_ah)]
                self._assumed = "no charge was seen before the pulses, so the cell is taken to have been full"
            return abs(leg.end_net_ah - (full_ah[-1] if full_ah else leg.start_net_ah))
        return None

    @property
    def is_sure(self) -> bool:
        return BY_RULE in self.signs or PULSES in self.signs

    @property
    def looks_like_formation(self) -> bool:
        return self._spell is not None and self._spell.looks_like_formation(self._around.discharge)

    def findings(self, cycles_before: int, is_dated: bool) -> Findings | None:
        """What the spell has measured. None if it is no check-up and can never be taken for one."""
        spell, (context, settings, _, first_time_s, _) = self._spell, self._around
        if spell is None or not (self.signs or (spell.fulls and not self._series.has_begun and not self._kinds)):
            return None
        first, last, span = spell.legs[0], spell.legs[-1], self.span(0, False)
        pulses = [self._with_soc(one, span) for one in self._keeper.pulses if span and span.holds(one.start_s)]
        read_at = self._series.history.resistances
        resistance, why_not = resistance_of(pulses, read_at[0].current_a if read_at else None, settings)
        age_s = first.start_s if first_time_s is None else max(first.start_time_s - first_time_s, 0.0)
        undated = "no day, because the files have no dates" if not is_dated else ""
        checkup = Checkup(
            cell_id=context.cell.cell_id,
            time_s=first.start_time_s,
            checkup=0,
            start_s=round(first.start_s, 6) + 0.0,
            end_s=round(last.end_s, 6),
            day=round(age_s / _DAY_S, 4) if is_dated else None,
            cycles_before=cycles_before,
            throughput_ah=tidy(first.throughput_ah),
            temperature_c=spell.temperature_c,
            soc_capacity_ah=next((one.soc_capacity_ah for one in pulses if one.soc_capacity_ah), None),
            pulses=sum(one.duration_s <= SHORT_S for one in pulses),
            first_cycle=first.last_cycle,
            last_cycle=last.last_cycle,
            end_time_s=last.end_time_s,
            found_by=", ".join(self.signs) or "full cycle",
            note="; ".join(filter(None, (spell.note, why_not, self._assumed, undated))),
            rates=spell.rates,
        )
        checkup = replace(checkup, **Parts(spell.capacity and spell.capacity.leg, resistance).figures())
        return Findings(
            with_sweep(checkup, self._series.sweeps, settings.checkup_pause_days * _DAY_S, None),
            tuple((one.conditions, one.leg.capacity_ah) for one in spell.fulls if spell.capacity),
            resistance,
            spell.curves(context.cell.cell_id),
            self.is_sure,
        )

    def span(self, number: int | None, is_sure: bool) -> Span | None:
        """`number` is that of the check-up, if the spell is one."""
        if (spell := self._spell) is None:
            return None
        is_shelved = not self._kinds and self._series.history.latest is not None
        is_ageing = number is None and not is_shelved and not spell.has_slow_leg(self._kinds, self._around.discharge)
        is_sure = is_sure and number is not None
        return Span(spell.legs[0].start_s, spell.legs[-1].end_s, number, is_ageing, is_sure)

    def changed_pulses(self, span: Span | None, unreported: Collection[object]) -> list[Pulse]:
        old = self._keeper.pulses
        self._keeper.pulses = new = tuple(self._with_soc(one, span) for one in old)
        return [one for one, before in zip(new, old, strict=True) if one is not before or one.key in unreported]

    def _with_soc(self, pulse: Pulse, span: Span | None) -> Pulse:
        number = span.checkup if span is not None and span.holds(pulse.start_s + pulse.duration_s) else None
        capacity_ah = (number is not None and self._own_ah) or self._other_ah
        return self._keeper.with_soc(pulse, self._fulls, -self._around.discharge, capacity_ah, number)

    def phase(self, found: Findings | None) -> Phase:
        """What the cell is in. `found` is the check-up that is open, or has just ended."""
        series = self._series
        before = series.history.latest or (series.first.findings.checkup if series.first else None)
        if self._kinds:
            return "checkup" if found else "ageing"
        if found is None:
            if self._spell is None:
                return series.reported.standing.phase
            return "checkup" if series.reported.standing.phase in ("storage", "checkup") and before else ""
        own = found.checkup
        if before is None:
            is_said = self._around.context.cell.labels.get("ageing", "").casefold() in STORAGE_WORDS
            is_whole = bool(own.capacity_ah) and (is_said or own.resistance_ohm is not None)
        else:
            is_whole = own.pulses >= before.pulses - 2 and len(own.rates) >= len(before.rates)
        return "storage" if is_whole else "checkup"

"""Finds a cell's check-ups and pulses as its steps end.

Loads are joined into legs. The legs since the last ageing cycle stay open, and are judged again as each load ends. So a
check-up is reported while it runs, and is withdrawn if it turns out to be formation or a new kind of ageing.
"""

from collections.abc import Mapping
from typing import Final, NamedTuple

from msgspec import Struct, field
from msgspec.structs import replace

from btpf.cell import Capacity, Curve
from btpf.checkups import ageing
from btpf.checkups.counting import CycleCounter, Relabelled, Span, counts_as_ageing, labelled
from btpf.checkups.declared import declared
from btpf.checkups.history import Findings
from btpf.checkups.impedance import figures_of_sweep
from btpf.checkups.judging import Judge, Surroundings
from btpf.checkups.legs import SLOW_S, Leg, with_load
from btpf.checkups.loads import Load
from btpf.checkups.reporting import Report
from btpf.checkups.rules import is_named, named_sources
from btpf.checkups.series import FirstRun, Series, with_sweep
from btpf.checkups.settings import CheckupSettings
from btpf.checkups.soc import MOST_PULSES, PulseKeeper
from btpf.results import Cycle, Pulse

Found = Report | Relabelled | Pulse

_DAY_S: Final = 86_400.0
_STORAGE_S: Final = 7 * _DAY_S
_MOST_LEGS: Final = 130
_MOST_SHAPES: Final = 8
_MOST_NAMED_SOURCES: Final = 500
_ROUNDS_THAT_END_A_RULE: Final = 2


class _Window(NamedTuple):
    """The open legs, split where the first spell that is not ageing starts and stops."""

    rounds: list[ageing.Round]
    start: int
    stop: int
    is_ended: bool

    def legs(self, start: int, stop: int) -> tuple[Leg, ...]:
        return tuple(leg for one in self.rounds[start:stop] for leg in one.legs)


class CheckupFinder(Struct):
    legs: tuple[Leg, ...] = ()
    kinds: tuple[ageing.Kind, ...] = ()
    """What the cell's ageing cycles are like. Empty until it has run some."""
    series: Series = field(default_factory=Series)
    counter: CycleCounter = field(default_factory=CycleCounter)
    keeper: PulseKeeper = field(default_factory=PulseKeeper)
    named_sources: tuple[str, ...] = ()
    largest_ah: float = 0.0
    """Of any leg."""
    cycle_ah: float | None = None
    """The latest capacity that a cycle has measured with a steady discharge."""
    settled_source: str | None = None
    """That of the last leg before the open ones."""
    follows_storage: bool = False
    clock_offset_s: float = 0.0
    last_end_time_s: float | None = None
    open_rpt: Findings | None = None
    first_rpt_time_s: float | None = None
    count_at_end: int | None = None
    """The ageing cycles, if the test's end was reported from a copy. All that is open must then be reported again."""
    is_previewed: bool = False
    """The same holds for a load that was reported before it had ended."""

    def take_load(self, load: Load, is_formation: bool, around: Surroundings) -> list[Found]:
        """A charge or discharge step has ended. With `is_formation`, the user has counted it to formation."""
        cell, settings = around.context.cell, around.settings
        named = settings.has_checkup_rule and is_named(load, self.named_sources, settings)
        piece = Leg.of(load, named, cell.excludes(load.cycle))
        is_slow = piece.steady_s >= SLOW_S or not self.kinds or ageing.is_slower(piece.current_a, self.kinds)
        piece = piece.with_shape(load) if is_slow else piece
        found = self._follow_pause(load, piece, around)
        new = self.keeper.found_in(load, piece, cell.cell_id, settings)
        if is_formation or load.step.hold[0] >= settings.checkup_pause_days * _DAY_S:  # or storage at a held voltage
            self.follows_storage |= not is_formation
            return [*found, *self._advance(around, closes=True), *new]
        is_profile = any(leg.is_profile for leg in self.legs[-2:])
        self.legs = _with_few_shapes(with_load(self.legs, piece, self._held_ah(around)))
        self.largest_ah = max(self.largest_ah, self.legs[-1].capacity_ah)
        if not is_profile:
            self.keeper.pulses = (*self.keeper.pulses, *new)[-MOST_PULSES:]
            return [*found, *self._advance(around, new=new)]
        # A drive cycle has too many pulses to keep, or to judge the legs again after each.
        fulls, capacity_ah = self._full_charges(around), self.cycle_ah or cell.nominal_capacity_ah
        found += [self.keeper.with_soc(one, fulls, -around.discharge, capacity_ah, None) for one in new]
        return found + self._advance(around) if piece.long_loads else found

    def take_cycle(self, cycle: Cycle, is_steady: bool, around: Surroundings) -> list[Cycle | Found]:
        """The cycle with its check-up and its count, and what else it changes."""
        if not self.counter.take(cycle):
            return [late] if (late := self._late_formation(cycle)) else []
        if cycle.capacity_ah and is_steady and not cycle.formation:
            self.cycle_ah = cycle.capacity_ah
        if cycle.rpt is not None and cycle.start_s is not None and cycle.end_s is not None:
            own = Span(cycle.start_s, cycle.end_s)
            self.legs = tuple(replace(leg, is_named=True) if own.holds(leg.end_s) else leg for leg in self.legs)
        found = self._advance(around)
        if self.counter.closed:
            self.counter.settle(self.counter.closed[-1].end_s)
        versions = [one for one in found if isinstance(one, Relabelled) and one.cycle.cycle == cycle.cycle]
        return [versions[-1].cycle, *(one for one in found if not any(one is version for version in versions))]

    def take_sent(self, item: Capacity | Curve, around: Surroundings) -> list[Found]:
        """A source has sent a capacity, a curve or a sweep."""
        margin_s, found = around.settings.checkup_pause_days * _DAY_S, list[Found]()
        if self.first_rpt_time_s is None:
            self.first_rpt_time_s = item.moment.time_s
        if is_sweep := isinstance(item, Curve) and item.kind == "eis":
            assert isinstance(item, Curve)
            if sweep := figures_of_sweep(item):
                self.series.add_sweep(sweep, self.legs[0].start_time_s if self.legs else None, margin_s)
        if item.moment.rpt is None or self.keeper.loads:
            return self.report_again(around) if is_sweep and self.keeper.loads else []
        if self.open_rpt is not None and self.open_rpt.rpt != item.moment.rpt:
            ended, self.open_rpt = self.open_rpt, None
            found += self.series.report(ended, around.context, True, "")[1]
        rpt = declared(self.open_rpt, item, around.context.cell.cell_id, self.first_rpt_time_s)
        self.open_rpt = replace(rpt, checkup=with_sweep(rpt.checkup, self.series.sweeps, margin_s, rpt.rpt))
        return [*found, *self.series.report(self.open_rpt, around.context, False, "")[1]]

    def finish(self, around: Surroundings) -> list[Found]:
        """The test has ended. Call this on a copy, and then `keep_reports_of` on the original."""
        return self._advance(around, closes=True) if self.keeper.loads else []

    def report_again(self, around: Surroundings) -> list[Found]:
        """What differs from the last reports, with no new load."""
        return self._advance(around, is_forced=True)

    def keep_reports_of(self, ended: "CheckupFinder") -> None:
        self.series.reported, self.series.first_is_shown = ended.series.reported, ended.series.first_is_shown
        self.count_at_end = ended.ageing_cycles

    def take_names(self, names: Mapping[str, str], settings: CheckupSettings) -> None:
        """The files of some sources have these names."""
        others = (source for source in self.named_sources if source not in names)
        self.named_sources = (*others, *named_sources(names, settings))[-_MOST_NAMED_SOURCES:]

    def number_of_rpt(self, rpt: int | None) -> int | None:
        """The number that `take_sent` gives to the check-up of this RPT."""
        if rpt is None or self.keeper.loads:
            return None
        return self.series.history.count + 1 + (self.open_rpt is not None and self.open_rpt.rpt != rpt)

    @property
    def ageing_cycles(self) -> int | None:
        """As last reported. None if no samples have been seen."""
        return self.count_at_end if self.count_at_end is not None else self.counter.count if self.keeper.loads else None

    def _held_ah(self, around: Surroundings) -> float:
        return self.largest_ah or around.context.cell.nominal_capacity_ah or 0.0

    def _follow_pause(self, load: Load, piece: Leg, around: Surroundings) -> list[Found]:
        """Close the open legs if storage, or a new file with no date, lies between them and this load."""
        pause_s = piece.start_time_s - (self.last_end_time_s or piece.start_time_s)
        offset_s = load.log.clock_offset_s if load.log.rows else self.clock_offset_s
        is_new_file = offset_s != self.clock_offset_s and not around.context.has_clock and self._is_whole_file(piece)
        is_long = pause_s >= around.settings.checkup_pause_days * _DAY_S
        found = self._advance(around, closes=True) if is_long or is_new_file else []
        if is_long:  # what was done to the cell meanwhile may not have been logged
            self.keeper.full_ah, self.follows_storage = None, pause_s >= _STORAGE_S
        self.clock_offset_s, self.last_end_time_s = offset_s, piece.end_time_s
        return found

    def _is_whole_file(self, piece: Leg) -> bool:
        """Whether the legs end with a file that is more than half a cycle."""
        if not self.legs or (last := self.legs[-1]).source == piece.source:
            return False
        return last.direction == piece.direction or sum(leg.source == last.source for leg in self.legs) > 1

    def _full_charges(self, around: Surroundings) -> list[Leg]:
        usual = self.series.usual
        return self.keeper.full_charges(self.legs, -around.discharge, usual.top_v if usual else None)

    def _split(self, around: Surroundings, closes: bool) -> _Window:
        by_rule, has_rpts = around.settings.has_checkup_rule, around.has_rpt_rule
        rounds = ageing.rounds_of(self.legs, around.discharge, self._held_ah(around), self.kinds)
        self.kinds = ageing.ageing_kinds(rounds, self.kinds)
        flags = ageing.ageing_flags(rounds, self.kinds, by_rule, has_rpts)
        least = _ROUNDS_THAT_END_A_RULE if by_rule else ageing.ROUNDS_OF_AGEING
        start, stop, is_ended = ageing.first_spell(rounds, flags, least, has_rpts and not by_rule)
        if closes and not by_rule and start < stop == len(rounds) - 1 and rounds[-1].kind is None:
            stop += 1  # the charge that prepares for storage
        return _Window(rounds, start, stop, is_ended)

    def _advance(
        self, around: Surroundings, closes: bool = False, new: list[Pulse] | None = None, is_forced: bool = False
    ) -> list[Found]:
        """Judge the open legs, report what has changed, and let go of those that are settled."""
        closes, found = closes or len(self.legs) > _MOST_LEGS, list[Found]()
        if self.count_at_end is not None or self.is_previewed:
            new, self.is_previewed = list(self.keeper.pulses), False
        if self.count_at_end is not None:
            self.counter.labels, self.count_at_end = (None,) * len(self.counter.labels), None
        unreported: set[object] = {one.key for one in new or ()}
        while True:
            window = self._split(around, closes)
            is_over = window.start < window.stop and (window.is_ended or closes)
            is_as_before = self.series.reported.standing.phase == "ageing" and not (new or closes or self.keeper.pulses)
            if window.start == window.stop and is_as_before and not is_forced:  # as in most of a test
                found += map(Relabelled, self.counter.changed(None))
            else:
                found += self._judge(window, is_over, unreported, around)
            unreported = set()
            if is_over:
                self._settle(window, window.stop, around)
                continue
            # The last discharge may go on until a charge has followed it.
            has_turned = bool(window.rounds) and window.rounds[-1].kind is None and self.legs[-1].long_loads > 0
            final = len(window.rounds) - (0 if closes else 1 if has_turned else 2)
            self._settle(window, min(window.start, final), around)
            return found

    def _judge(self, window: _Window, is_over: bool, unreported: set[object], around: Surroundings) -> list[Found]:
        series, counter, context = self.series, self.counter, around.context
        legs, later = window.legs(window.start, window.stop), window.legs(window.stop, window.stop + 1)
        judge = Judge(around, series, self.kinds, self.keeper, self._full_charges(around) if self.keeper.pulses else [])
        judge.look_at(legs, self.cycle_ah, is_over, self.follows_storage)
        cycles_before = counter.count_before(legs[0].start_s) if legs else 0
        is_dated = context.has_clock or not self.clock_offset_s
        findings = judge.findings(cycles_before, is_dated) if judge.signs or is_over else None
        is_first = findings is not None and not (findings.is_sure or series.has_begun or cycles_before)
        is_listed = bool(judge.signs) and not (is_first and judge.looks_like_formation)
        if is_first and is_over and findings is not None:
            is_own_file = not window.is_ended or later[0].source != legs[-1].source
            if judge.signs or (is_own_file and findings.capacities):
                is_listed &= is_own_file
                span = judge.span(1 if is_listed else None, False)
                cycles = tuple(one for one in counter.cycles if span and span.holds(one.end_s))
                series.first = FirstRun(findings, cycles, sum(counts_as_ageing(one, span) for one in cycles), is_listed)
        waiting = series.first
        shown = findings if is_listed and not (is_first and is_over) else None
        history, reports = series.report(shown, context, is_over, judge.phase(findings if is_listed else None))
        span = judge.span(history.count if is_listed else None, history.is_compared or judge.is_sure)
        if is_over and span is not None:
            counter.closed = (*counter.closed[-1:], span)
        if waiting is not None and series.first is None and series.first_is_shown:
            counter.settled = max(counter.settled - waiting.counted, 0)
        return [*map(Relabelled, counter.changed(span)), *judge.changed_pulses(span, unreported), *reports]

    def _settle(self, window: _Window, rounds: int, around: Surroundings) -> None:
        if rounds <= 0:
            return
        legs = window.legs(0, rounds)
        self.keeper.pass_legs(legs, self._full_charges(around))
        self.counter.settle(legs[-1].end_s)
        self.kinds = ageing.followed(self.kinds, window.rounds[: min(rounds, window.start)])
        self.legs, self.settled_source, self.follows_storage = self.legs[len(legs) :], legs[-1].source, False

    def _late_formation(self, cycle: Cycle) -> Cycle | None:
        """A faster cycle has shown a cycle before a pause to be formation, unless it is known to be a check-up's."""
        if (first := self.series.first) is None or not any(one.key == cycle.key for one in first.cycles):
            return None if self.series.history.latest else labelled(cycle, None, 0)
        cycles = tuple(cycle if one.key == cycle.key else one for one in first.cycles)
        self.series.first, recurs = replace(first, cycles=cycles), self.series.first_is_shown
        return labelled(cycle, Span(0.0, 0.0, 1 if first.is_listed or recurs else None, is_sure=recurs), 0)


def _with_few_shapes(legs: tuple[Leg, ...]) -> tuple[Leg, ...]:
    """Only the slowest and latest legs keep their curves, so that a cell's state stays small."""
    shaped = [leg for leg in legs if leg.shape is not None]
    if len(shaped) <= _MOST_SHAPES:
        return legs
    fastest_a = max(leg.current_a for leg in shaped)
    spare = next(leg for leg in shaped if 1.2 * leg.current_a >= fastest_a)
    return tuple(replace(leg, shape=None) if leg is spare else leg for leg in legs)

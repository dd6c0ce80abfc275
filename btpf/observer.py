"""From one cell's events to what they show of it. The stream and the selector both see a cell through this."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby
from typing import Final, NamedTuple

from msgspec import Struct, field
from msgspec.structs import replace

from btpf.cell import Capacity, Cell, Curve, CurveKind, Moment, SohBasis
from btpf.checkups.counting import MOST_OPEN_CYCLES, Relabelled
from btpf.checkups.finder import CheckupFinder
from btpf.checkups.history import Context
from btpf.checkups.judging import Surroundings
from btpf.checkups.loads import Load, Relaxed
from btpf.checkups.preview import is_at_limit, preview
from btpf.checkups.reporting import CheckupStanding
from btpf.events import CycleEvent, End, Event, FinishedCurve, MeasuredCapacity, Registration, Samples, Sources, Sweep
from btpf.ordering import Admitted, Ordering
from btpf.packing import clone
from btpf.registration import registered
from btpf.results import Checkup, Cycle, Notice, Pulse, SlowCurve
from btpf.results.base import Key
from btpf.segmentation.figures import Currents
from btpf.segmentation.rating import UNKNOWN_CURRENTS, Rating
from btpf.segmentation.segmenter import Segment, Segmenter, StepSamples
from btpf.segmentation.settings import SegmentationSettings
from btpf.segmentation.table import VOLTAGE

Observation = (
    StepSamples | Cycle | Curve | Capacity | Notice | Checkup | SlowCurve | Pulse | Relabelled | CheckupStanding
)
BasisOfCell = Callable[[Cell], SohBasis]
SettingsOfCell = SegmentationSettings | Callable[[Cell], SegmentationSettings]

_MOST_UNSETTLED: Final = 10_000


class Observer(Struct):
    cell: Cell
    segmenter: Segmenter = field(default_factory=Segmenter)
    first_capacity_cycle: int | None = None
    latest: Moment | None = None
    """Of the latest event that belonged to a cycle."""
    first_times_s: dict[str, float] = {}
    """When each kind of event first came in that cycle. One that comes again replaces it, at the same time."""
    cycle_ended: bool = True
    rating: Rating | None = None
    checkups: CheckupFinder = field(default_factory=CheckupFinder)

    def observe(
        self, event: Event, missing: int, settings: SegmentationSettings, soh_basis: SohBasis = "nominal"
    ) -> Iterator[Observation]:
        """What an event shows, in order. `cell` is up to date as each item is given."""
        if isinstance(event, Sources):
            self.checkups.take_names(event.names, settings)
            return
        if self.segmenter.loads.first_time_s is None and self.segmenter.cycle is not None:
            # The state is of a release without check-ups, which counted every cycle alike.
            self.segmenter.loads.first_time_s = self.segmenter.test_start_s(self.cell)
            self.checkups.counter.settled = self.segmenter.tracker.last_number or 0
        items = self._items(event, missing, settings)
        ends_test = isinstance(event, End) and event.of == "test"
        finder = clone(self.checkups) if ends_test else self.checkups  # the test may yet go on

        def around() -> Surroundings:
            segmenter = self.segmenter
            has_clock = segmenter.has_clock(self.cell) or (self.latest is not None and self.latest.has_clock)
            context = Context(self.cell, soh_basis, has_clock)
            discharge = -segmenter.tracker.first_direction
            return Surroundings(context, settings, discharge, segmenter.loads.first_time_s, settings.has_rpt_rule)

        currents, counted, is_sent = UNKNOWN_CURRENTS, None, isinstance(event, CycleEvent)
        for item in items:
            if isinstance(item, StepSamples):
                yield item
            elif isinstance(item, Load):
                yield from finder.take_load(
                    item, (self.rating or Rating()).is_formation(item.cycle, self.cell), around()
                )
            elif isinstance(item, Relaxed):
                yield from finder.keeper.relax(item.voltage_v)
            elif isinstance(item, Currents):
                currents = item
            elif isinstance(item, Cycle):
                for rated in self._rated(item, currents, settings):
                    if isinstance(rated, Notice):
                        yield rated
                        continue
                    rated = replace(
                        rated, soh=self.cell.soh(rated.capacity_ah, soh_basis) if rated.capacity_ah else None
                    )
                    counted = rated if rated.capacity_ah is not None and not rated.formation else None
                    if is_sent:
                        yield replace(rated, checkup=finder.number_of_rpt(rated.rpt) if counted else None)
                    else:
                        yield from finder.take_cycle(rated, not currents.is_pulsed, around())
            elif isinstance(item, Capacity):
                if counted and is_sent:  # it follows its cycle
                    yield item
                    yield from finder.take_sent(item, around())
                elif counted:
                    yield replace(item, moment=replace(item.moment, ageing_cycles=finder.counter.count))
            elif isinstance(item, Curve):
                if not self.cell.excludes(item.moment.cycle):
                    yield item
                    yield from finder.take_sent(item, around()) if is_sent else ()
            else:
                if item.kind == "wider_window":
                    self.rating, self.first_capacity_cycle = Rating(), None
                    self.cell = self.rating.apply_to(self.cell)
                yield item
        if ends_test:
            yield from finder.finish(around())
            self.checkups.keep_reports_of(finder)
        elif isinstance(event, Samples) and self.segmenter.traced:
            yield from self._preview(settings, around)

    def _preview(self, settings: SegmentationSettings, around: Callable[[], Surroundings]) -> Sequence[Observation]:
        """A check-up's file may end with the sample that reaches the limit, and the next may come weeks later."""
        step, newest = self.segmenter.splitter.step, self.segmenter.cleaner.newest
        source, loads = self.segmenter.loads.begun_in, list[Load]()
        if step is not None and newest is not None and is_at_limit(step, newest.item(VOLTAGE), source, self.checkups):
            loads = [one for one in clone(self.segmenter).end_test(self.cell, settings) if isinstance(one, Load)]
        return preview(self.checkups, loads, around()) if loads or self.checkups.is_previewed else ()

    def _rated(self, cycle: Cycle, currents: Currents, settings: SegmentationSettings) -> Iterator[Cycle | Notice]:
        """The cycle with its ratios, last. Before it come any earlier cycles that it shows to be formation."""
        if self.rating is None:
            first_ah = self.cell.first_capacity_ah
            self.rating = Rating.resumed(first_ah, self.first_capacity_cycle) if first_ah else Rating()
        *earlier, rated = self.rating.rate(cycle, currents, self.cell, settings.has_rpt_rule)
        assert isinstance(rated, Cycle)
        yield from earlier
        self.cell = self.rating.apply_to(self.cell)
        if rated.capacity_ah and rated.capacity_ah == self.cell.first_capacity_ah and self.first_capacity_cycle is None:
            self.first_capacity_cycle = rated.cycle
        yield rated

    def exclude(self, runs: Iterable[tuple[int, int]]) -> None:
        """Replace the cell's excluded cycles by these runs, each a first and a last number."""
        self.cell = replace(self.cell, excluded_cycles=tuple(sorted(runs)))

    def _items(self, event: Event, missing: int, settings: SegmentationSettings) -> list[Segment]:
        if isinstance(event, Samples):
            return self.segmenter.feed(event, missing, self.cell, settings)
        items: list[Segment] = []
        if isinstance(event, Registration):
            self._register(event)
        elif isinstance(event, End) and event.of == "test":
            items = self.segmenter.end_test(self.cell, settings)
        elif isinstance(event, End):
            items = self.segmenter.end_cycle(event.of == "rpt", self.cell, settings)
            self.cycle_ended = True
        elif isinstance(event, MeasuredCapacity):
            items = self._measured(event)
        elif isinstance(event, Sweep | FinishedCurve):
            items = [self._curve(event)]
        return [self._gap(event, missing), *items] if missing else items

    def _register(self, event: Registration) -> None:
        self.cell = replace(registered(self.cell, event), reference_capacity_ah=self.cell.reference_capacity_ah)

    def _curve(self, event: Sweep | FinishedCurve) -> Curve:
        if isinstance(event, Sweep):
            moment = self._moment(event, "eis")
            return Curve("eis", moment, event.frequency_hz, event.z_real_ohm, event.z_imag_ohm, event.covariates)
        kind: CurveKind = event.kind
        x, y = (event.time_s, event.voltage_v) if kind.endswith("rest") else (event.voltage_v, event.capacity_ah)
        assert x is not None and y is not None
        return Curve(kind, self._moment(event, kind), x, y, covariates=event.covariates)

    def _measured(self, event: MeasuredCapacity) -> list[Segment]:
        moment = self._moment(event, "capacity")
        cycle = Cycle(
            cell_id=self.cell.cell_id,
            time_s=moment.time_s,
            cycle=moment.cycle,
            complete=True,
            end_s=moment.test_time_s,
            discharge_capacity_ah=event.capacity_ah,
            capacity_ah=event.capacity_ah,
            rpt=moment.rpt,
        )
        return [cycle, Capacity(moment, event.capacity_ah)]

    def _moment(self, event: CycleEvent, kind: str) -> Moment:
        cycle = next((number for number in (event.cycle, event.rpt, self.segmenter.cycle) if number is not None), None)
        if cycle is None:
            # With nothing to count by, a cycle lasts until it is ended or something comes a second time.
            cycle = (self.latest.cycle if self.latest else 0) + (self.cycle_ended or kind in self.first_times_s)
        if self.latest is None or self.latest.cycle != cycle:
            self.first_times_s = {}
        time_s, has_clock = self._time(event, cycle)
        time_s = self.first_times_s.setdefault(kind, time_s)
        self.latest, self.cycle_ended = Moment(cycle, time_s, has_clock, event.rpt, event.test_time_s), False
        return self.latest

    def _time(self, event: CycleEvent, cycle: int) -> tuple[float, bool]:
        if event.unix_time_s is not None:
            return event.unix_time_s, True
        if event.test_time_s is not None:
            return event.test_time_s + self.segmenter.test_start_s(self.cell), self.segmenter.has_clock(self.cell)
        if (newest := self.segmenter.newest(self.cell)) is not None:
            return newest.time_s, self.segmenter.has_clock(self.cell)
        latest = self.latest
        if latest is not None and (latest.has_clock or latest.test_time_s is not None or latest.cycle == cycle):
            return latest.time_s + (latest.cycle != cycle), latest.has_clock
        return 3600.0 * cycle, False

    def _gap(self, event: Event, missing: int) -> Notice:
        moment = self.latest or Moment(self.segmenter.cycle or 0, 0.0)
        return Notice(
            cell_id=self.cell.cell_id,
            time_s=moment.time_s,
            cycle=moment.cycle,
            kind="gap",
            message=f"{missing} events are missing before position {event.index} of their source",
            missing=missing,
        )


class Recording(NamedTuple):
    cell: Cell
    observations: list[Curve | Capacity]
    cycles: list[Cycle]


def settings_for(cell: Cell, settings: SettingsOfCell) -> SegmentationSettings:
    return settings if isinstance(settings, SegmentationSettings) else settings(cell)


def observe_recording(events: Iterable[Event], settings: SettingsOfCell) -> Recording:
    """All that the stream would see of one recorded cell."""
    cell = Cell("")
    observations: list[Curve | Capacity] = []
    cycles: dict[int, Cycle] = {}
    for observer, item in observe_all(events, settings, traced=True):
        cell = observer.cell
        item = item.cycle if isinstance(item, Relabelled) else item
        if isinstance(item, Cycle):
            cycles[item.cycle] = item
        elif isinstance(item, Curve | Capacity) and item.moment.checkup is None:
            observations.append(item)
    return Recording(cell, observations, list(cycles.values()))


def final_cycles(events: Iterable[Event], settings: SettingsOfCell) -> Iterator[Cycle]:
    """Each cycle once, as it finally stands, in memory that does not grow with the test."""
    unsettled: dict[Key, Cycle] = {}
    for observer, item in observe_all(events, settings, traced=False):
        item = item.cycle if isinstance(item, Relabelled) else item
        if not isinstance(item, Cycle):
            continue
        if item.key not in unsettled:
            # A cycle is reported again if it turns out to be formation, or part of a check-up.
            slow_start = observer.rating.may_be_formation if observer.rating else ()
            is_open = (slow_start and slow_start[0].key in unsettled) or observer.checkups.series.first is not None
            other_cell = bool(unsettled) and next(iter(unsettled))[0] != item.cell_id
            most = 0 if other_cell else _MOST_UNSETTLED if is_open else MOST_OPEN_CYCLES
            while len(unsettled) > most:
                yield unsettled.pop(next(iter(unsettled)))
        unsettled[item.key] = item
    yield from unsettled.values()


def observe_all(
    events: Iterable[Event], settings: SettingsOfCell, traced: bool, soh_basis: BasisOfCell = lambda _: "nominal"
) -> Iterator[tuple[Observer, Observation | None]]:
    """For events that come cell after cell. Each event ends with None, since it may only have changed the cell."""
    for cell_id, own_events in groupby(events, key=lambda event: event.cell_id):
        ordering, observer = Ordering(), Observer(Cell(cell_id), Segmenter(traced))
        for event in own_events:
            for outcome in [Admitted(event, 0)] if isinstance(event, Sources) else ordering.admit(event):
                if isinstance(outcome, Admitted):
                    own, basis = settings_for(observer.cell, settings), soh_basis(observer.cell)
                    yield from ((observer, one) for one in observer.observe(outcome.event, outcome.missing, own, basis))
                    yield observer, None

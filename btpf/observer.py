"""From one cell's events to what they show of it. The stream and the selector both see a cell through this."""

from collections.abc import Callable, Generator, Iterable, Iterator
from itertools import chain, groupby
from typing import Final, NamedTuple

from msgspec import Struct, field
from msgspec.structs import replace

from btpf.cell import Capacity, Cell, Curve, CurveKind, Moment
from btpf.checkups.loads import Load, Relaxed
from btpf.events import CycleEvent, End, Event, FinishedCurve, MeasuredCapacity, Registration, Samples, Sweep
from btpf.ordering import Admitted, Ordering
from btpf.registration import registered
from btpf.results import Cycle, Notice
from btpf.results.base import Key
from btpf.segmentation.figures import Currents
from btpf.segmentation.rating import UNKNOWN_CURRENTS, Rating
from btpf.segmentation.segmenter import Segment, Segmenter, StepSamples
from btpf.segmentation.settings import SegmentationSettings

Observation = StepSamples | Cycle | Curve | Capacity | Notice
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

    def observe(self, event: Event, missing: int, settings: SegmentationSettings) -> Iterator[Observation]:
        """What an event shows, in order. `cell` is up to date as each item is given."""
        currents, counted = UNKNOWN_CURRENTS, False
        for item in self._items(event, missing, settings):
            if isinstance(item, StepSamples):
                yield item
            elif isinstance(item, Load | Relaxed):
                pass
            elif isinstance(item, Currents):
                currents = item
            elif isinstance(item, Cycle):
                counted = yield from self._rated(item, currents, settings)
            elif isinstance(item, Capacity):
                if counted:  # it follows its cycle
                    yield item
            elif isinstance(item, Curve):
                if not self.cell.excludes(item.moment.cycle):
                    yield item
            else:
                if item.kind == "wider_window":
                    self.rating, self.first_capacity_cycle = Rating(), None
                    self.cell = self.rating.apply_to(self.cell)
                yield item

    def _rated(
        self, cycle: Cycle, currents: Currents, settings: SegmentationSettings
    ) -> Generator[Observation, None, bool]:
        """Returns whether the cycle's capacity counts for the cell's fade."""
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
        return rated.capacity_ah is not None and not rated.formation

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
    for observer, item in _observe_all(events, settings, traced=True):
        cell = observer.cell
        if isinstance(item, Cycle):
            cycles[item.cycle] = item
        elif isinstance(item, Curve | Capacity):
            observations.append(item)
    return Recording(cell, observations, list(cycles.values()))


def final_cycles(events: Iterable[Event], settings: SettingsOfCell) -> Iterator[Cycle]:
    """Each cycle once, as it finally stands, in memory that does not grow with the test."""
    unsettled: dict[Key, Cycle] = {}
    for observer, item in _observe_all(events, settings, traced=False):
        if not isinstance(item, Cycle):
            continue
        if item.key not in unsettled:
            # Slow cycles at the start are reported again if they turn out to be formation.
            slow_start = observer.rating.may_be_formation if observer.rating else ()
            if not (slow_start and slow_start[0].key in unsettled and len(unsettled) < _MOST_UNSETTLED):
                yield from unsettled.values()
                unsettled = {}
        unsettled[item.key] = item
    yield from unsettled.values()


def _observe_all(
    events: Iterable[Event], settings: SettingsOfCell, traced: bool
) -> Iterator[tuple[Observer, Observation | None]]:
    """For events that come cell after cell. Each event ends with None, since it may only have changed the cell."""
    for cell_id, own_events in groupby(events, key=lambda event: event.cell_id):
        ordering, observer = Ordering(), Observer(Cell(cell_id), Segmenter(traced))
        for outcome in chain.from_iterable(map(ordering.admit, own_events)):
            if isinstance(outcome, Admitted):
                own = settings_for(observer.cell, settings)
                yield from ((observer, item) for item in observer.observe(outcome.event, outcome.missing, own))
                yield observer, None

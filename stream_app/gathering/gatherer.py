"""The gatherer: it stands between a runtime and the processor, and chooses when each cell's samples are processed."""

import math
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Final, NamedTuple, Protocol

import numpy as np
from msgspec.structs import replace

from btpf.definition import Definitions
from btpf.events import Event, Samples
from btpf.frames import SHORT_ROWS, Frame, Integers, in_frames
from btpf.results import CellStatus, DeadLetter, Result
from stream_app.alerts.rule import SampleLimits
from stream_app.gathering.held import FrameStack, HeldRows, Layout, append_rows, continues, joined
from stream_app.gathering.screen import Screen
from stream_app.state import CellState

_MOST_KNOWN_FRAMES: Final = 64
_LONG_ENOUGH_ROWS: Final = 50_000  # the processor is no quicker for more


class _KnownFrame(NamedTuple):
    """The cells of a frame that is likely to come again."""

    cell_ids: Sequence[str]
    sources: Sequence[str]
    layout: Layout
    cells: list[HeldRows | None]
    slots: Integers
    stack: FrameStack


class SampleProcessor(Protocol):
    """What the gatherer needs of the processor."""

    def process(
        self, state: CellState | None, event: Event, definitions: Definitions
    ) -> tuple[CellState, list[Result]]: ...

    def status(self, state: CellState) -> CellStatus: ...

    def sample_limits(self, state: CellState) -> SampleLimits: ...


class CellKeeper(Protocol):
    """The runtime, which has the cells' states."""

    def state_of(self, cell_id: str) -> CellState | None: ...

    def keep(self, event: Event, state: CellState, results: list[Result]) -> None:
        """Keep the state and the results that the processor has made of the event."""


def next_index(state: CellState | None, source: str) -> int | None:
    """Where a source goes on, if samples from there give the same results however they are joined."""
    return None if state is None or state.ordering.early else state.ordering.positions.get(source)


class Gatherer:
    """Holds short runs of numbered samples that come in their turn. All else is processed at once.

    It keeps no state of a cell and does no I/O. Times called `now_s`, `before_s` and `until_s` are monotonic.
    """

    def __init__(
        self,
        processor: SampleProcessor,
        keeper: CellKeeper,
        definitions: Definitions,
        rename: Callable[[Event], Event] | None = None,
    ) -> None:
        """Gather for this runtime. `rename` gives an event the id under which the processor knows its cell."""
        self._processor, self._keeper, self._definitions, self._rename = processor, keeper, definitions, rename
        self._screen = Screen()
        self._cells: dict[str, HeldRows] = {}
        self._by_slot: dict[int, HeldRows] = {}
        self._layouts: dict[Layout, Layout] = {}
        self._known: dict[int, _KnownFrame] = {}  # by the identity of its ids
        self._long: dict[str, list[Samples]] = {}
        self._held_since_s: OrderedDict[str, float] = OrderedDict()
        self._due: OrderedDict[str, None] = OrderedDict()
        self._urgent: OrderedDict[str, None] = OrderedDict()  # those of them that may raise an alarm

    def __len__(self) -> int:
        """How many cells it keeps rows or limits of."""
        return len(self._cells)

    def use(self, definitions: Definitions) -> None:
        """Use these definitions from now on. Rows that are held keep those under which they came."""
        if definitions is not self._definitions:
            for cell_id in list(self._long):
                self.process_held(cell_id)
            for cell_id in self._held_since_s:
                held = self._cells[cell_id]
                held.earlier += ((len(held), self._definitions),)
            self._definitions = definitions

    def take(self, items: Iterable[Event | Frame], now_s: float) -> None:
        for item in in_frames(items):
            for event in self.gather(item, now_s) if isinstance(item, Frame) else (item,):
                self.process(event)

    def gather(self, frame: Frame, now_s: float) -> list[Samples]:
        """Hold the rows that can wait, and give back the rest, for `process`."""
        layout = Layout(frame.columns, frame.replayed, frame.notify)
        layout = self._layouts.setdefault(layout, layout)
        cells, places, stack = self._find(frame, layout, now_s)
        fits = (places >= 0) & (frame.counts <= SHORT_ROWS)
        fits[fits] = self._screen.next_index(places[fits]) == frame.index[fits]
        others: list[Samples] = []
        if not fits.all():
            others, stack = list(frame.select(~fits).events()), None
            frame, places, cells = frame.select(fits), places[fits], list(compress(cells, fits.tolist()))
        if len(frame):
            if stack is not None and frame.size == len(frame):
                stack.add(frame)
            else:
                append_rows(frame, cells)  # type: ignore[arg-type]
            first, due, urgent = self._screen.take(frame, places, now_s)
            for place in first.nonzero()[0].tolist():
                self._held_since_s[frame.cell_ids[place]] = now_s
            for place in due.nonzero()[0].tolist():
                self._due[frame.cell_ids[place]] = None
                if urgent[place]:
                    self._urgent[frame.cell_ids[place]] = None
        return others

    def join(self, event: Samples, now_s: float) -> bool:
        """Hold a long event until the next `process_due`, in case more follow. False if it is for `process`."""
        cell_id = event.cell_id
        if not (run := self._long.get(cell_id)) or not continues(run[-1], event):
            self.process_held(cell_id)
            if event.index is None or next_index(self._keeper.state_of(cell_id), event.source) != event.index:
                return False
            self.forget(cell_id)
            run = self._long[cell_id] = []
            self._held_since_s[cell_id], self._due[cell_id] = now_s, None
        run.append(event)
        if sum(part.size for part in run) >= _LONG_ENOUGH_ROWS:
            self.process_held(cell_id)
        return True

    def process(self, event: Event) -> None:
        """Give the processor one event now, after the rows that its cell holds."""
        self.process_held(event.cell_id)
        self.forget(event.cell_id)
        self._keeper.keep(event, *self._call(event, self._definitions))

    def process_urgent(self, until_s: float = math.inf) -> None:
        """Process the cells that may raise an alarm, which must not wait while many others end a step."""
        while self._urgent and time.monotonic() < until_s:
            self.process_held(next(iter(self._urgent)))

    def process_due(self, until_s: float = math.inf) -> bool:
        """Process the cells in which a step has ended, a limit was crossed or enough has gathered. True if all."""
        self.process_urgent(until_s)
        while self._due and time.monotonic() < until_s:
            self.process_held(next(iter(self._due)))
        return not self._due

    def process_oldest(self, before_s: float, until_s: float = math.inf) -> None:
        """Process the cells that have held rows since `before_s` or longer, the longest first."""
        while self._held_since_s and time.monotonic() < until_s:
            cell_id, since_s = next(iter(self._held_since_s.items()))
            if since_s > before_s:
                return
            self.process_held(cell_id)

    def process_all(self) -> None:
        self.process_oldest(math.inf)

    def process_held(self, cell_id: str) -> None:
        self._due.pop(cell_id, None)
        self._urgent.pop(cell_id, None)
        if self._held_since_s.pop(cell_id, None) is None:
            return
        if events := self._long.pop(cell_id, None):
            self._process_run(joined(events), events, self._definitions)
            return
        held = self._cells[cell_id]
        for run, definitions in held.runs(self._definitions):
            state, results = self._process_run(run, held.as_sent(run), definitions)
        held.clear()
        if cell_id not in self._cells or next_index(state, held.source) != held.index:
            self.forget(cell_id)
            return
        held.status = results[-1] if results and type(results[-1]) is CellStatus else self._processor.status(state)
        self._screen.reset(held.slot, state, self._processor.sample_limits(state), held.status.time_s)

    def statuses(self, most: int | None = None, before_s: float = math.inf) -> list[CellStatus]:
        """Give a status with the newest row, for cells with newer rows than their status of `before_s` or earlier."""
        return [
            replace(
                self._by_slot[slot].status,
                time_s=time_s,
                voltage_v=voltage_v,
                current_a=current_a,
                temperature_c=None if math.isnan(temperature_c) else temperature_c,
            )
            for slot, time_s, voltage_v, current_a, temperature_c in self._screen.newest_rows(most, before_s)
        ]

    def due_cells(self) -> list[str]:
        return list(self._due)

    def holds(self, cell_id: str) -> bool:
        return cell_id in self._held_since_s

    def held_cells(self) -> list[str]:
        """The cells that hold rows, the longest first."""
        return list(self._held_since_s)

    def held(self, cell_id: str) -> Samples | None:
        if cell_id in self._long:
            return joined(self._long[cell_id])
        return self._cells[cell_id].samples() if self.holds(cell_id) else None

    def heard_s(self, cell_id: str) -> float | None:
        """When the cell's latest event came, if that was gathered."""
        return self._screen.heard_s(self._cells[cell_id].slot) if cell_id in self._cells else None

    def forget(self, cell_id: str) -> None:
        """Drop the cell's rows and limits. A runtime that changes a cell's state by itself must call this."""
        if (held := self._cells.pop(cell_id, None)) is not None:
            del self._by_slot[held.slot]
            self._known.clear()
            self._screen.close(held.slot)
        self._long.pop(cell_id, None)
        self._held_since_s.pop(cell_id, None)
        self._due.pop(cell_id, None)
        self._urgent.pop(cell_id, None)

    def _process_run(
        self, run: Samples, as_sent: Iterable[Samples], definitions: Definitions
    ) -> tuple[CellState, list[Result]]:
        state, results = self._call(run, definitions)
        if not any(type(result) is DeadLetter for result in results):
            self._keeper.keep(run, state, results)
            return state, results
        for event in as_sent:  # the processor gives up on an event with many faulty rows, so joining could lose more
            state, results = self._call(event, definitions)
            self._keeper.keep(event, state, results)
        return state, results

    def _call(self, event: Event, definitions: Definitions) -> tuple[CellState, list[Result]]:
        state = self._keeper.state_of(event.cell_id)
        return self._processor.process(state, self._rename(event) if self._rename else event, definitions)

    def _find(
        self, frame: Frame, layout: Layout, now_s: float
    ) -> tuple[list[HeldRows | None], Integers, FrameStack | None]:
        """Where each cell's rows are held, and its slot: None and -1 if it cannot gather. A known frame has a stack."""
        ids, sources = frame.cell_ids, frame.sources
        if (known := self._known.get(id(ids))) and known.sources is sources and known.layout is layout:
            return known.cells, known.slots, known.stack
        cells, slots = list(map(self._cells.get, ids)), list[int]()
        for held, source in zip(cells, sources, strict=True):
            if held is None or held.layout is not layout or held.source != source:
                held = cells[len(slots)] = self._open(frame, len(slots), layout, now_s)
            slots.append(-1 if held is None else held.slot)
        places = np.array(slots, np.int64)
        if type(ids) is type(sources) is tuple and slots and -1 not in slots:
            if len(self._known) >= _MOST_KNOWN_FRAMES:
                self._known.clear()
            stack = FrameStack([held for held in cells if held is not None])
            self._known[id(ids)] = _KnownFrame(ids, sources, layout, cells, places, stack)
        return cells, places, None

    def _open(self, frame: Frame, place: int, layout: Layout, now_s: float) -> HeldRows | None:
        """Begin to gather a cell's rows, unless its state says that the processor must see these first."""
        cell_id, source, index = frame.cell_ids[place], frame.sources[place], int(frame.index[place])
        self.process_held(cell_id)
        self.forget(cell_id)
        state = self._keeper.state_of(cell_id)
        if state is None or next_index(state, source) != index:
            return None
        status = self._processor.status(state)
        slot = self._screen.open(state, index, self._processor.sample_limits(state), status.time_s, now_s)
        held = self._cells[cell_id] = self._by_slot[slot] = HeldRows(cell_id, source, layout, index, slot, status)
        if state.alerts.firing or state.summary.ended:  # that data comes again may be news in itself
            self._due[cell_id] = None
        return held

"""The processing of one partition's cells: their events in order, their silences, and the results that come of it."""

import math
import time
from collections import deque
from collections.abc import Iterable
from functools import partial

import numpy as np

from btpf.definition import Definitions
from btpf.events import Edit, Event, GroupComparison, Samples, Sources
from btpf.frames import SHORT_ROWS, Frame
from btpf.results import Result
from connectors.mirror.handover import Handover
from stream_app.gathering import Gatherer
from stream_app.processor import Processor
from stream_app.state import CellState
from stream_app.takeover import take_over
from stream_app.watchdog import Watchdog
from stream_app.worker.cells import Cells
from stream_app.worker.waiting import WaitingRoom, is_early


class Processing:
    """Puts each cell's events in order, has the gatherer process them, and collects the results.

    It is the gatherer's CellKeeper. Cells go by the id under which their events are sent. Times called `..._s` are
    monotonic.
    """

    def __init__(self, cells: Cells, processor: Processor, definitions: Definitions, now_s: float) -> None:
        self._cells, self._processor, self._definitions = cells, processor, definitions
        self._watchdog = Watchdog(processor)
        self._unwatched: deque[str] = deque()
        self._began_s = self.now_s = now_s
        self._sent_as: dict[str, str] = {}  # of the cells that have been renamed
        self._silent_for_s: dict[str, float] = {}
        self._silence_is_over: set[str] = set()
        self.gatherer = Gatherer(processor, self, definitions, self._renamed)
        self.results: list[Result] = []

    def state_of(self, cell_id: str) -> CellState | None:
        return self._cells[cell_id].state

    def keep(self, event: Event, state: CellState, results: list[Result]) -> None:
        cell = self._cells[event.cell_id]
        cell.state, cell.changed = state, True
        self.results += results
        self._watch(event.cell_id, state, self.gatherer.heard_s(event.cell_id) or self.now_s)

    def use(self, definitions: Definitions) -> None:
        self._definitions = definitions
        self.gatherer.use(definitions)

    def take(self, item: Event | Frame) -> list[Event]:
        """Gather or process an event or a frame, and give back the events that were not gathered."""
        if self._cells.filtered and (used := self._without_left_out(item)) is not item:
            return [] if used is None else self.take(used)
        if not isinstance(item, Frame):
            events = [item]
        elif (waiting := self._cells.waiting) and not waiting.keys().isdisjoint(item.cell_ids):
            waits = np.array([cell_id in waiting for cell_id in item.cell_ids])
            events = [*item.select(waits).events(), *self.gatherer.gather(item.select(~waits), self.now_s)]
        else:
            events = [*self.gatherer.gather(item, self.now_s)]
        for event in events:
            self._admit(event)
        return events

    def is_for_the_processor(self, event: Event) -> bool:
        """Whether the worker uses the event. Edits are for the archive, which answers them with a rebuilt cell."""
        if isinstance(event, GroupComparison):
            return self.state_of(event.cell_id) is not None
        return bool(event.names) if isinstance(event, Sources) else not isinstance(event, Edit)

    def take_over(self, handover: Handover, missed: Iterable[Event]) -> None:
        """Replace a cell's state by its rebuilt one. What that gives is to be saved with it, and sent after."""
        cell_id = handover.sent_id
        self.gatherer.process_held(cell_id)
        self.gatherer.forget(cell_id)
        self._cells.waiting.pop(cell_id, None)
        self._cells.set_route(cell_id, handover.route)
        self._silent_for_s.pop(cell_id, None)
        cell = self._cells[cell_id]
        if cell.state is not None and self._sent_as.get(name := cell.state.cell.cell_id, name) == cell_id:
            self._watchdog.forget(name)
            self._sent_as.pop(name, None)
        cell.state, cell.unsent = take_over(handover, cell.state, missed, self._processor, self._definitions)
        cell.changed = True
        if cell.state is not None:
            self._watch(cell_id, cell.state, self.now_s)

    def watch_later(self, cell_id: str) -> None:
        """Queue a live cell to be watched for silence. Unpacking all at once would hold up the stream."""
        self._unwatched.append(cell_id)

    def watch_more(self, until_s: float = math.inf) -> None:
        while self._unwatched and time.monotonic() < until_s:
            cell_id = self._unwatched.popleft()
            if (state := self.state_of(cell_id)) is not None:
                self._watch(cell_id, state, self._began_s)

    def out_of_time(self, caught_up_s: float, patience_s: float) -> list[str]:
        """The cells that are silent, whose silence has run out, or that have waited `patience_s` for a missing event.

        `caught_up_s` is the latest time by which the worker has handled all that had reached the broker.
        """
        while overdue := self._watchdog.overdue(caught_up_s):
            for name, silent_for_s in overdue:
                self._silent_for_s[cell_id := self._sent_as.get(name, name)] = silent_for_s
                self.gatherer.process_held(cell_id)  # if its rows are no sign of life, it is overdue again
        self._silence_is_over |= {self._sent_as.get(name, name) for name in self._watchdog.silences_over(time.time())}
        waiting = self._cells.waiting
        waited = (cell_id for cell_id, room in waiting.items() if room.since_s < caught_up_s - patience_s)
        return list({*waited, *((self._silent_for_s.keys() | self._silence_is_over) - waiting.keys())})

    def act_on_the_clock(self, cell_id: str) -> None:
        """Raise a cell's silence, or stop its wait. The results are saved with it first, and sent after."""
        self.gatherer.process_held(cell_id)
        self.gatherer.forget(cell_id)
        cell, silent_for_s = self._cells[cell_id], self._silent_for_s.pop(cell_id, None)
        if cell_id in self._cells.waiting:
            earlier, self.results = self.results, []
            self._release(cell_id, give_up=True)
            cell.unsent, self.results = self.results, earlier
        elif cell.state is not None and silent_for_s is not None:
            cell.state, cell.unsent = self._processor.silent(cell.state, silent_for_s)
        if cell.state is not None and cell_id in self._silence_is_over:
            self._silence_is_over.remove(cell_id)
            cell.state, told = self._processor.lift_silences(cell.state, time.time())
            cell.unsent = [*cell.unsent, *told]
        cell.changed = True

    def _without_left_out(self, item: Event | Frame) -> Event | Frame | None:
        """What the cells' routes use of an item. The samples that they leave out are only checked for alarms."""
        routes = self._cells.routes
        pairs = (
            zip(item.cell_ids, item.sources, strict=True) if isinstance(item, Frame) else [(item.cell_id, item.source)]
        )
        if (used := np.array([one not in routes or routes[one].uses(source) for one, source in pairs])).all():
            return item
        for event in item.select(~used).events() if isinstance(item, Frame) else [item]:
            self.gatherer.process_held(event.cell_id)
            self.gatherer.forget(event.cell_id)
            if isinstance(event, Samples) and (state := self.state_of(event.cell_id)) is not None:
                self.keep(event, *self._processor.guard(state, event))
        return item.select(used) if isinstance(item, Frame) and used.any() else None

    def _admit(self, event: Event) -> None:
        cell_id, waiting = event.cell_id, self._cells.waiting
        can_join = event.size > SHORT_ROWS and cell_id not in waiting
        if can_join and isinstance(event, Samples) and self.gatherer.join(event, self.now_s):
            return
        self.gatherer.process_held(cell_id)
        if cell_id not in waiting and not is_early(event, partial(self._expected, cell_id)):
            self.gatherer.process(event)
            return
        self.gatherer.forget(cell_id)
        if cell_id not in waiting:
            waiting[cell_id] = WaitingRoom(self.now_s)
        waiting[cell_id].add(event)
        self._release(cell_id)

    def _release(self, cell_id: str, give_up: bool = False) -> None:
        room = self._cells.waiting[cell_id]
        for event in room.release(partial(self._expected, cell_id), give_up):
            self.gatherer.process(event)
            room.since_s = self.now_s
        if not room:
            del self._cells.waiting[cell_id]

    def _expected(self, cell_id: str, source: str) -> int:
        state = self.state_of(cell_id)
        return 0 if state is None else state.ordering.positions.get(source, 0)

    def _renamed(self, event: Event) -> Event:
        route = self._cells.routes.get(event.cell_id)
        return (route and route.apply(event)) or event

    def _watch(self, cell_id: str, state: CellState, heard_s: float) -> None:
        if (route := self._cells.routes.get(cell_id)) is not None and route.cell_id is None:
            return  # its state is kept only for an undo
        if (name := state.cell.cell_id) != cell_id:
            self._sent_as[name] = cell_id
        self._watchdog.heard(state, heard_s)
        self._silent_for_s.pop(cell_id, None)

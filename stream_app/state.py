"""All that is kept of a cell between events. It does not grow with the length of the test."""

from typing import Final

from msgspec import Struct, field

from btpf.cell import Cell
from btpf.observer import Observer
from btpf.ordering import Ordering
from btpf.packing import pack, unpack_versioned
from btpf.prediction import MethodState
from stream_app.alerts.beside import AlertsBeside
from stream_app.alerts.state import AlertState
from stream_app.summary import Summary

STATE_VERSION: Final = 3


class CellState(Struct):
    observer: Observer
    ordering: Ordering = field(default_factory=Ordering)
    method: MethodState = field(default_factory=MethodState)
    alerts: AlertState = field(default_factory=AlertState)
    summary: Summary = field(default_factory=Summary)
    beside: AlertsBeside | None = None

    @property
    def cell(self) -> Cell:
        return self.observer.cell

    @property
    def is_live(self) -> bool:
        """Whether more samples are expected."""
        return self.observer.segmenter.cleaner.newest is not None and not (self.summary.replayed or self.summary.ended)


def pack_state(state: CellState) -> bytes:
    return pack((STATE_VERSION, state))


def unpack_state(data: bytes) -> CellState:
    state: CellState = unpack_versioned(data, CellState, "a cell's state", STATE_VERSION)
    return state

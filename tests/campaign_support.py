"""Small stores of made-up cells, for tests of lives, forecasts and decisions."""

from collections.abc import Iterator
from contextlib import closing

from btpf.events import End, MeasuredCapacity, Registration
from btpf.method.schedule import DAY_S
from connectors.store.connection import open_store
from connectors.store.queries.cells import statuses
from stream_app.embedded import EmbeddedRuntime
from stream_app.processor import Processor
from tests.method_support import faded


def cycled(cell_id, capacities_ah, *, start=0, ends=False, cycle_s=DAY_S / 4, **registration):
    """The events of a 1 Ah cell that does four cycles a day. The first `start` of them were sent before."""
    yield Registration(cell_id=cell_id, **{"nominal_capacity_ah": 1.0, **registration})
    for index, capacity_ah in list(enumerate(capacities_ah))[start:]:
        when = {"cycle": index + 1, "test_time_s": (index + 1) * cycle_s}
        yield MeasuredCapacity(cell_id=cell_id, source=cell_id, index=index, capacity_ah=capacity_ah, **when)
    if ends:
        yield End(cell_id=cell_id)


def shelved(cell_id, capacities_ah, *, every_days=30, **registration):
    """The events of a 1 Ah cell in storage, with a check-up now and then."""
    yield Registration(cell_id=cell_id, nominal_capacity_ah=1.0, **registration)
    for index, capacity_ah in enumerate(capacities_ah):
        when = {"rpt": index, "test_time_s": index * every_days * DAY_S}
        yield MeasuredCapacity(cell_id=cell_id, source=cell_id, index=index, capacity_ah=capacity_ah, **when)


def fill(store, *cells, processor=None):
    with closing(EmbeddedRuntime(store, processor or Processor())) as runtime:
        for events in cells:
            runtime.send(events)
    return store


def ask_each(store, question, *arguments):
    """By cell: what `question(connection, status, ...)` gives."""
    with closing(open_store(store)) as connection:
        return {status.cell_id: question(connection, status, *arguments) for status in statuses(connection)}


def ask(store, question, *arguments):
    with closing(open_store(store)) as connection:
        answer = question(connection, *arguments)
        return list(answer) if isinstance(answer, Iterator) else answer


STEPPED_LIVES = {
    f"{celsius}-{number}": round(life * share)
    for celsius, life in ((55, 60), (45, 120), (35, 200))
    for number, share in enumerate((0.92, 0.97, 1.03, 1.08))
}


def stepped(cycles, start=0):
    """Four replicates at each of three temperatures, as they stand after so many cycles. All began together."""
    for name, life in STEPPED_LIVES.items():
        known = {"labels": {"group": name[:2]}, "covariates": {"temperature_c": float(name[:2])}}
        yield cycled(name, faded(life, min(cycles, life + 6)), start=start, **known)

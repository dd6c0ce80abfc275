"""Faust's races, held open. The worker reads every message all the same."""

import pytest

from tests.faults.altered import altered
from tests.faults.replay import assert_same
from tests.servers.stack import wait_until


@pytest.mark.parametrize("remedied", [True, False], ids=["with the remedy", "without it"])
@pytest.mark.parametrize(
    ("race", "remedy"), [("slow_seek", "keep_queues_on_resume"), ("slow_fetch", "fetch_nothing_while_paused")]
)
def test_a_backlog_at_the_end_of_recovery(stack, events, expected, race, remedy, remedied):
    # One cell gives the table something to recover, and leaves the other partitions without a committed offset.
    first_cell = [event for event in events if event.cell_id == events[0].cell_id]
    others = [event for event in events if event.cell_id != events[0].cell_id]
    stack.send(first_cell)
    worker = stack.start_worker()
    stack.wait_for_workers()
    worker.terminate()
    for start in range(0, len(others) // 2, 200):
        stack.send(others[start : min(start + 200, len(others) // 2)])

    worker = stack.start_worker(**altered(race, *([] if remedied else [f"without:{remedy}"])))
    worker.wait_for("worker ready")
    stack.send(others[len(others) // 2 :])
    if remedied:
        stack.start_sink()
        assert_same(stack.dump(), expected)
        assert not worker.entries("starting afresh")
    else:
        # Left to itself Faust would go on, and the messages would be lost. The worker's last guard notices.
        (entry, *_) = wait_until(lambda: worker.entries("starting afresh"), stack.logs, patience_s=60)
        assert "the consumer skipped offsets" in entry["message"]


def test_a_worker_whose_recovery_never_ends_starts_afresh(stack, events, expected):
    stack.send(events)
    worker = stack.start_worker(**altered("miss_the_end_of_recovery"))
    assert "got no further" in worker.wait_for("starting afresh")["message"]
    stack.start_sink()
    assert_same(stack.dump(), expected)

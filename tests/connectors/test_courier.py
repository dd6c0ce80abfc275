import pytest

from btpf.errors import DeliveryError
from btpf.events import End
from connectors.courier import Courier

EVENTS = [End(cell_id="a", index=index) for index in range(1200)]


class Flaky:
    def __init__(self, fault=None):
        self.fault, self.sent, self.safe = fault, [], []

    def send(self, events):
        self.sent += events

    def flush(self):
        sent, self.sent = self.sent, []
        if self.fault:
            raise self.fault
        self.safe += sent


def test_events_wait_out_an_outage_in_order():
    destination = Flaky(DeliveryError("the broker is down"))
    with Courier(destination) as courier:
        courier.submit(EVENTS[:700])
        assert not courier.wait(0.1)
        courier.submit(EVENTS[700:])
        destination.fault = None
        assert courier.wait(30)
    assert destination.safe == EVENTS


def test_a_fast_source_waits_for_room_and_leaving_delivers_the_rest():
    destination = Flaky()
    with Courier(destination, most_waiting_rows=100) as courier:
        for event in EVENTS:
            courier.submit([event])
    assert destination.safe == EVENTS
    with pytest.raises(DeliveryError, match="closed"):
        courier.submit(EVENTS)


def test_nothing_is_lost_in_silence():
    courier = Courier(Flaky(DeliveryError("the broker is down")), most_waiting_rows=100)
    with pytest.raises(DeliveryError, match="1200 events were not delivered: the broker is down"), courier:
        courier.submit(EVENTS)
        with pytest.raises(DeliveryError, match="no more events can be held"):
            courier.submit(EVENTS)


def test_any_other_error_reaches_the_source():
    with pytest.raises(ZeroDivisionError), Courier(Flaky(ZeroDivisionError())) as courier:
        courier.submit(EVENTS)

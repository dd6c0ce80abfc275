import pytest

from btpf.errors import DeliveryError
from stream_app.worker.stalling import StallDetector


def follow(steps):
    """Gives how many of the steps, each a progress and a time, pass without a stall of over ten seconds."""
    detector = StallDetector(10)
    for number, step in enumerate(steps):
        try:
            detector.require_progress(*step)
        except DeliveryError:
            return number
    return len(steps)


def test_no_progress_for_longer_than_the_limit_is_a_stall():
    assert follow([("joining", 500 + second) for second in range(30)]) == 11


@pytest.mark.parametrize(
    "steps",
    [
        [(second // 8, second) for second in range(100)],
        [(None, second) for second in range(100)],
        [("joining" if second % 8 else None, second) for second in range(100)],
        [("loading", 0), ("loading", 600), ("loading", 601)],
    ],
    ids=["a long recovery", "a ready worker", "many short rebalances", "cells that take minutes to load"],
)
def test_what_is_no_stall(steps):
    assert follow(steps) == len(steps)

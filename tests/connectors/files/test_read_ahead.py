import threading
from contextlib import closing
from itertools import count

import pytest

from connectors.files.read_ahead import read_ahead


def test_items_and_then_the_error_come_in_order():
    def failing():
        yield from range(5)
        raise ValueError("the sixth")

    seen = []
    with pytest.raises(ValueError, match="the sixth"):
        for item in read_ahead(failing()):
            seen.append(item)
    assert seen == [0, 1, 2, 3, 4]


def test_it_reads_only_a_little_ahead_and_its_thread_ends_when_it_is_closed():
    numbers, threads = count(), set(threading.enumerate())
    with closing(read_ahead(numbers)) as ahead:
        assert next(ahead) == 0
    assert next(numbers) <= 3
    assert set(threading.enumerate()) <= threads

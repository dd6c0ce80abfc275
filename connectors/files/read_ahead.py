"""Lets the stages of reading a large file run side by side: Arrow and numpy do their work outside Python's lock."""

from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Final, TypeVar

T = TypeVar("T")

_DEPTH: Final = 2


def read_ahead(items: Iterator[T]) -> Generator[T, None, None]:
    """The same items and errors in the same order, made in a thread while the caller uses those before."""
    with ThreadPoolExecutor(1) as thread:
        coming = deque(thread.submit(next, items, None) for _ in range(_DEPTH))
        while (item := coming.popleft().result()) is not None:
            coming.append(thread.submit(next, items, None))
            yield item

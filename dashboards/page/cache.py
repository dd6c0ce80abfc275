"""Answers that are kept until what they were made from changes."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from copy import copy
from typing import Any, Self, TypeVar

_Value = TypeVar("_Value")


class Cache:
    """Holds the values that were used last, each with the version of the data that it was made from."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._entries: OrderedDict[Hashable, tuple[object, Any]] = OrderedDict()
        self._lock = threading.Lock()
        self._scope: Hashable = None

    def within(self, scope: Hashable) -> Self:
        """The same cache, in which only the values that were made in this scope are found."""
        scoped = copy(self)
        scoped._scope = scope
        return scoped

    def get(self, key: Hashable, version: object, make: Callable[[], _Value]) -> _Value:
        key = self._scope, key
        with self._lock:
            entry = self._entries.get(key)
        if entry is None or entry[0] != version:
            entry = version, make()
        with self._lock:
            self._entries[key] = entry
            self._entries.move_to_end(key)
            if len(self._entries) > self._size:
                self._entries.popitem(last=False)
        value: _Value = entry[1]
        return value

"""Keeps glibc from giving the memory of every large array back to the system, only to ask for it again."""

import ctypes
import os
import sys
from typing import Final

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # the parameters of mallopt
_LARGEST_REUSED_BYTES: Final = 16 * 2**20
_MOST_KEPT_BYTES: Final = 64 * 2**20


def reuse_freed_memory() -> None:
    """Have the process keep some freed memory. Otherwise a quarter of a replay's time can go into page faults."""
    if sys.platform != "linux" or any(name.startswith("MALLOC_") for name in os.environ):
        return
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):  # musl has none
        mallopt(_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
        mallopt(_TRIM_THRESHOLD, _MOST_KEPT_BYTES)

"""Between pyarrow's arrays and plain values, by their buffers.

pyarrow's own conversions import pandas where it is installed, which takes longer than reading most files.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from btpf.packing import Floats

Integers: TypeAlias = np.ndarray[Any, np.dtype[np.integer[Any]]]


def number_array(numbers: Sequence[float] | Floats) -> pa.Array:
    return pa.Array.from_buffers(pa.float64(), len(numbers), [None, pa.py_buffer(np.array(numbers, dtype=float))])


def text_array(texts: Sequence[str]) -> pa.Array:
    encoded = [text.encode() for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    return pa.Array.from_buffers(
        pa.string(), len(texts), [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    )


def to_floats(numbers: pa.Array) -> Floats:
    """An array of float64, with NaN for null."""
    validity, data = numbers.buffers()
    floats = np.frombuffer(data, np.float64, len(numbers), numbers.offset * 8)
    if not numbers.null_count:
        return floats
    is_valid = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[numbers.offset :][: len(numbers)]
    return np.where(is_valid, floats, np.nan)


def to_bytes(texts: pa.Array) -> tuple[Integers, Integers]:
    """Where each text of an array begins, with the end of the last; and their bytes."""
    _, offsets, data = texts.buffers()
    starts = np.frombuffer(offsets, np.int32, len(texts) + 1, texts.offset * 4)
    return starts - starts[0], np.frombuffer(data or b"", np.uint8)[starts[0] : starts[-1]]


def distinct(texts: pa.Array) -> tuple[list[str], Integers]:
    """The distinct texts of an array that has no nulls, and which of them each is."""
    encoded = texts.dictionary_encode()
    return encoded.dictionary.to_pylist(), np.frombuffer(encoded.indices.buffers()[1], np.int32, len(texts))


def for_each_distinct(texts: pa.Array, value_of: Callable[[str], float]) -> Floats:
    """A function of each text, worked out once for each distinct one."""
    words, which = distinct(texts)
    return np.array([value_of(word) for word in words], dtype=float)[which]

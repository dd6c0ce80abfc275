"""MessagePack for msgspec structs that hold numpy arrays: the form in which results and cell state are stored."""

from functools import cache
from typing import Any, Final, TypeAlias

import msgspec
import numpy as np

Floats: TypeAlias = np.ndarray[Any, np.dtype[np.floating[Any]]]

_DTYPES: Final = {4: "<f4", 8: "<f8"}  # the extension code is the width of one number


def _pack_numpy(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind == "f":
        return msgspec.msgpack.Ext(value.itemsize, value.astype(_DTYPES[value.itemsize], copy=False).tobytes())
    raise NotImplementedError(f"cannot pack a {type(value).__name__}: arrays must be flat and of floats")


def _unpack_array(code: int, data: memoryview) -> Floats:
    return np.frombuffer(bytes(data), dtype=_DTYPES[code])


_ENCODER: Final = msgspec.msgpack.Encoder(enc_hook=_pack_numpy)


@cache
def _decoder(kind: Any) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(kind, ext_hook=_unpack_array)


def pack(value: object) -> bytes:
    return _ENCODER.encode(value)


def unpack(data: bytes, kind: Any) -> Any:
    """The value of type `kind` that `pack` wrote. Its arrays are read-only. Raises msgspec.DecodeError."""
    return _decoder(kind).decode(data)

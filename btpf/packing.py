"""MessagePack for msgspec structs that hold numpy arrays: the form in which results and cell state are stored."""

from functools import cache
from typing import Any, Final, TypeAlias, TypeVar, cast

import msgspec
import numpy as np

from btpf.errors import NewerFormatError, RigwatchError

Floats: TypeAlias = np.ndarray[Any, np.dtype[np.floating[Any]]]

T = TypeVar("T")

_CHANGEABLE: Final = (msgspec.Struct, dict, list)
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


def unpack_versioned(data: bytes, kind: Any, what: str, known: int) -> Any:
    """The value from a packed (version, value). The version is read first, since a newer value may not decode."""
    try:
        version, body = unpack(data, tuple[int, msgspec.Raw])
        if version > known:
            raise NewerFormatError(what, version, known)
        return unpack(body, kind)
    except msgspec.DecodeError as error:
        raise RigwatchError(f"{what} cannot be read: {error}") from None


def clone(value: T) -> T:
    """A copy that can be changed freely. Frozen structs, tuples and arrays are never changed, so they are shared."""
    copy: Any = value
    if isinstance(value, msgspec.Struct):
        if not value.__struct_config__.frozen:
            copy = copy.__copy__()
            for name, member in zip(value.__struct_fields__, msgspec.structs.astuple(value), strict=True):
                if isinstance(member, _CHANGEABLE):
                    setattr(copy, name, clone(member))
    elif isinstance(value, dict):
        copy = {key: clone(member) for key, member in value.items()}
    elif isinstance(value, list):
        copy = [clone(member) for member in value]
    return cast(T, copy)

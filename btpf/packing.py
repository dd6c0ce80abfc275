"""MessagePack for msgspec structs that hold numpy arrays: the form in which results and cell state are stored."""

from functools import cache
from types import UnionType
from typing import Any, Final, TypeAlias, TypeVar, Union, cast, get_args, get_origin

import msgspec
import numpy as np

from btpf.errors import NewerFormatError, RigwatchError

Floats: TypeAlias = np.ndarray[Any, np.dtype[np.floating[Any]]]

T = TypeVar("T")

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
    kind: Any = type(value)
    if kind is dict:
        copy = {key: clone(member) for key, member in copy.items()}
    elif kind is list:
        copy = [clone(member) for member in copy]
    elif (names := _changeable_fields(kind)) is not None:
        copy = copy.__copy__()
        for name in names:
            if (member := getattr(copy, name)) is not None:
                setattr(copy, name, clone(member))
    return cast(T, copy)


@cache
def _changeable_fields(kind: type) -> tuple[str, ...] | None:
    """None for a type whose values are shared."""
    if not _is_changeable(kind):
        return None
    return tuple(field.name for field in msgspec.structs.fields(kind) if _is_changeable(field.type))


def _is_changeable(annotation: Any) -> bool:
    if get_origin(annotation) in (Union, UnionType):
        return any(map(_is_changeable, get_args(annotation)))
    if isinstance(annotation, type) and issubclass(annotation, msgspec.Struct):
        return not annotation.__struct_config__.frozen
    return get_origin(annotation) in (dict, list)

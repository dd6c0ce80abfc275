"""The fields of each kind of result, from which its table, export, line protocol and reference are made."""

from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, Final, Literal, NamedTuple, Union, get_args, get_origin

import msgspec

Form = Literal["flag", "integer", "real", "text", "bytes", "nested"]

_FORM_OF: Final[dict[Any, Form]] = {bool: "flag", int: "integer", float: "real", str: "text", bytes: "bytes"}


class ResultField(NamedTuple):
    name: str
    form: Form
    """Arrays, tuples, mappings and structs are `nested`."""
    optional: bool
    """It may be None."""
    default: Any
    """What a result that was stored before the field existed has in it."""


@cache
def fields_of(kind: type[msgspec.Struct]) -> tuple[ResultField, ...]:
    """In the order of their declaration."""
    return tuple(map(_describe, msgspec.structs.fields(kind)))


def _describe(field: msgspec.structs.FieldInfo) -> ResultField:
    kind = get_args(field.type)[0] if get_origin(field.type) is Annotated else field.type
    members = get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)
    given = next(member for member in members if member is not NoneType)
    form = _FORM_OF.get(type(get_args(given)[0]) if get_origin(given) is Literal else given, "nested")
    default = field.default if field.default_factory is msgspec.NODEFAULT else field.default_factory()
    return ResultField(field.name, form, NoneType in members, None if field.required else default)

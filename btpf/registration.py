"""What registrations make of a cell."""

from typing import Any, Final

from msgspec.structs import replace

from btpf.cell import Cell
from btpf.events import BaseEvent, Registration

TABLES: Final = ("covariates", "labels")
SINGLE_FIELDS: Final = tuple(
    name for name in Registration.model_fields if name not in {*BaseEvent.model_fields, *TABLES, "type", "complete"}
)
_CELL_FIELDS: Final = tuple(name for name in (*SINGLE_FIELDS, *TABLES) if name in Cell.__struct_fields__)


def combined(under: Registration, over: Registration | None) -> Registration:
    """`under`, with every value that `over` gives in place of its own."""
    if over is None:
        return under
    values = {name: value for name in SINGLE_FIELDS if (value := getattr(over, name)) is not None}
    return under.model_copy(update=values | {name: getattr(under, name) | getattr(over, name) for name in TABLES})


def parse_registration(text: str, cell_id: str) -> Registration:
    """The complete registration that `registration_text` wrote."""
    registration = Registration.model_validate_json(text) if text else Registration(cell_id=cell_id)
    return registration.model_copy(update={"cell_id": cell_id, "complete": True})


def registration_text(registration: Registration) -> str:
    """A registration's values as JSON. The same values always give the same text, and none give an empty one."""
    values = combined(Registration(cell_id="-"), registration)
    ordered = {name: dict(sorted(getattr(values, name).items())) for name in TABLES}
    text = values.model_copy(update=ordered).model_dump_json(exclude_defaults=True)
    return "" if text == '{"cell_id":"-"}' else text


def registered(cell: Cell, registration: Registration) -> Cell:
    """The cell once it has taken in a registration."""
    if registration.complete:
        blank = Cell(cell.cell_id)
        cell = replace(cell, **{name: getattr(blank, name) for name in _CELL_FIELDS})
    values: dict[str, Any] = {name: getattr(cell, name) | getattr(registration, name) for name in TABLES}
    for name in SINGLE_FIELDS:
        if name in Cell.__struct_fields__ and (value := getattr(registration, name)) is not None:
            values[name] = value
    return replace(cell, **values)


def registration_of(cell: Cell) -> Registration:
    """The registration that gives this cell."""
    values = {name: value for name in _CELL_FIELDS if (value := getattr(cell, name)) not in (None, "", ())}
    return Registration(cell_id=cell.cell_id, **values)

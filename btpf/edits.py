"""An engineer's edits: how each is made, and how it is put in words."""

import re
import time
import uuid
from collections.abc import Mapping, Sequence
from typing import Any, Final

from pydantic import ValidationError

from btpf.errors import EventError, explain, suggest
from btpf.events import Edit, EditAction, Registration
from btpf.registration import SINGLE_FIELDS

_SETTABLE: Final = tuple(name for name in SINGLE_FIELDS if name != "excluded_cycles")
_CYCLES: Final = re.compile(r"(\d{1,9})(?:\s*(?:-|–|to)\s*(\d{1,9}))?")
_THOUSANDS: Final = re.compile(r"\d,0\d")
_NEAR_MISSES: Final = re.compile(r"(nominal|capacity|nominal_?cap\w*|capacity_m?ah|(active_)?mass\w*|area\w*)")


def set_values(cell_id: str, values: Mapping[str, object], unset: Sequence[str] = ()) -> Edit:
    """As in the cell list, a name that is no field is a covariate if its value is a number, and else a label."""
    fields: dict[str, Any] = {"covariates": {}, "labels": {}}
    for name, value in values.items():
        if name in _SETTABLE:
            fields[name] = value
        elif _NEAR_MISSES.fullmatch(name.lower()) or name.lower() in (*_SETTABLE, "cell_id", "excluded_cycles"):
            raise EventError(f"a cell has no field {name!r}: {suggest(name.lower(), _SETTABLE)}")
        else:
            fields["covariates" if _is_number(value) else "labels"][name] = value
    try:
        registration = Registration(cell_id=cell_id, **fields)
    except ValidationError as error:
        raise EventError(explain(error)) from None
    return _edit(cell_id, "set", values=registration, unset=tuple(unset))


def rename(cell_id: str, to: str) -> Edit:
    return _edit(cell_id, "rename", to=to.strip())


def merge(cell_id: str, into: str) -> Edit:
    return _edit(cell_id, "merge", to=into)


def exclude(cell_id: str, cycles: str, reason: str = "") -> Edit:
    """`cycles` is written like `3,10-12`."""
    return _edit(cell_id, "exclude", cycles=parse_cycles(cycles), text=reason)


def parse_cycles(text: str) -> tuple[tuple[int, int], ...]:
    """The first and last cycle of each run in a text like `3,10-12`."""
    found = [_CYCLES.fullmatch(part.strip()) for part in text.split(",")]
    if _THOUSANDS.search(text):
        raise EventError(f"{text!r} is not a list of cycles. A comma parts two cycles, so write 1000 and not 1,000")
    if not all(found):
        raise EventError(f"{text!r} is not a list of cycles. Write it like 7 or 3,10-12")
    return tuple((int(run[1]), int(run[2] or run[1])) for run in found if run)


def remove(cell_id: str) -> Edit:
    return _edit(cell_id, "remove")


def purge(cell_id: str) -> Edit:
    """A removal that deletes the cell's data, and cannot be undone."""
    return _edit(cell_id, "purge")


def note(cell_id: str, text: str, cycle: int | None = None) -> Edit:
    return _edit(cell_id, "note", text=text.strip(), cycles=() if cycle is None else ((cycle, cycle),))


def undo(cell_id: str, edit_id: str) -> Edit:
    return _edit(cell_id, "undo", undoes=edit_id)


def rebuild(cell_id: str) -> Edit:
    return _edit(cell_id, "rebuild")


def _edit(cell_id: str, action: EditAction, **fields: Any) -> Edit:
    try:
        return Edit(cell_id=cell_id, action=action, edit_id=uuid.uuid4().hex[:10], unix_time_s=time.time(), **fields)
    except ValidationError as error:
        raise EventError(explain(error)) from None


def _is_number(value: Any) -> bool:
    try:
        return abs(float(value)) < float("inf")
    except (TypeError, ValueError):
        return False


def describe(edit: Edit) -> str:
    """The edit in a few words."""
    if edit.action == "set":
        given = edit.values.model_dump(exclude_none=True) if edit.values else {}
        values = {name: given[name] for name in _SETTABLE if name in given}
        values |= given.get("covariates", {}) | given.get("labels", {})
        return ", ".join([*(f"set {n}={value}" for n, value in values.items()), *(f"unset {n}" for n in edit.unset)])
    cycles = ",".join(str(first) if first == last else f"{first}-{last}" for first, last in edit.cycles)
    return {
        "rename": f"rename {edit.cell_id} to {edit.to}",
        "merge": f"merge {edit.cell_id} into {edit.to}",
        "exclude": f"exclude cycles {cycles}" + (f" ({edit.text})" if edit.text else ""),
        "note": f"note{' on cycle ' if cycles else ''}{cycles}: {edit.text}",
        "undo": f"undo {edit.undoes}",
    }.get(edit.action, edit.action)

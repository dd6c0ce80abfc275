"""The notes and edits that people have made, in the words of the page."""

import sqlite3
from collections.abc import Mapping
from typing import Final

from msgspec import Struct

from btpf.edits import describe
from btpf.events import Edit
from btpf.labels import CLOSED_LABEL
from connectors.store.edits import edit_log

FIELD_WORDS: Final = {
    "nominal_capacity_ah": ("the nominal capacity", " Ah"),
    "active_mass_mg": ("the active mass", " mg"),
    "area_cm2": ("the area", " cm²"),
    "formation_cycles": ("the number of formation cycles", ""),
    "cell_type": ("the cell type", ""),
    "target_life": ("the target life", ""),
    CLOSED_LABEL: ("the day on which the project was closed", ""),
}
"""What the page calls a field, and the unit that follows its value."""


class ShownEdit(Struct, frozen=True, kw_only=True):
    cell_id: str
    edit_id: str
    time_s: float
    """The wall clock when it was made."""
    action: str
    words: str
    cycle: int | None
    """The cycle that a note is about."""
    undone: bool
    can_undo: bool


def edits_of(connection: sqlite3.Connection, cell_id: str) -> list[ShownEdit]:
    """The newest first."""
    log = edit_log(connection, cell_id)
    by_id = {logged.edit.edit_id: logged.edit for logged in log}
    entries = [
        ShownEdit(
            cell_id=logged.cell_id,
            edit_id=edit.edit_id,
            time_s=edit.unix_time_s,
            action=edit.action,
            words=_words(edit, by_id),
            cycle=edit.cycles[0][0] if edit.action == "note" and edit.cycles else None,
            undone=logged.undone,
            can_undo=not logged.undone and edit.action not in ("undo", "rebuild", "purge"),
        )
        for logged in log
        if (edit := logged.edit)
    ]
    return entries[::-1]


def _words(edit: Edit, by_id: Mapping[str, Edit]) -> str:
    if edit.action == "note":
        return edit.text
    if edit.action == "undo":
        undone = by_id.get(edit.undoes)
        return f"undo “{_words(undone, {})}”" if undone else "undo an earlier edit"
    if edit.action != "set":
        return describe(edit)
    given = edit.values.model_dump(exclude_none=True, exclude_defaults=True) if edit.values else {}
    values = given.pop("covariates", {}) | given.pop("labels", {})
    values = {name: value for name, value in given.items() if name not in ("cell_id", "type")} | values

    def assignment(name: str, value: object) -> str:
        words, unit = FIELD_WORDS.get(name, (name, ""))
        return f"set {words} to {f'{value:.12g}' if isinstance(value, float) else value}{unit}"

    left = (f"leave {FIELD_WORDS.get(name, (name,))[0]} to the cell list" for name in edit.unset)
    return ", ".join([*(assignment(name, value) for name, value in values.items()), *left])


def in_plain_words(problem: str) -> str:
    """A refusal of a field's value, with the page's name for the field."""
    for name, (words, _) in FIELD_WORDS.items():
        problem = problem.replace(f"{name}: must", f"{words} must")
    return problem

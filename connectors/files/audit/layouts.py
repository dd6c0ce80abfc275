"""From what each column is taken for to a layout in the settings, and back."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Final

from msgspec import Struct
from pydantic import ValidationError

from btpf.errors import RigwatchError, explain
from connectors.files.audit.suspects import SUSPECTS
from connectors.files.errors import quoted
from connectors.files.formats.header import Header
from connectors.files.formats.roles import PROBE_ROLES, ROLES
from connectors.files.settings import Layout, TableSettings

OFFERED_ROLES: Final = tuple(role for role in ROLES if role not in SUSPECTS and role not in PROBE_ROLES[1:])


class Choice(Struct, frozen=True):
    """What one column is taken for. Every probe has the role `temperature`."""

    label: str
    role: str = ""
    unit: str = ""
    """Only where it overrules the header."""


def choices_of(header: Header, settings: TableSettings) -> list[Choice]:
    units, choices = settings.for_labels(header.labels).units, [Choice(label) for label in header.labels]
    for role, column in header.columns.items():
        if role not in SUSPECTS and column.index < len(choices) and column.label == header.labels[column.index]:
            choices[column.index] = Choice(
                column.label, "temperature" if role in PROBE_ROLES else role, units.get(role, "")
            )
    return choices


def layout_of(choices: Sequence[Choice], current_sign: str) -> Layout:
    """A layout that reads just these columns. One whose label is blank or repeated is named by its number."""
    counts, probes = Counter(choice.label.casefold() for choice in choices), iter(PROBE_ROLES)
    columns: dict[str, str] = {}
    units: dict[str, str] = {}
    for number, choice in enumerate(choices, 1):
        if not (role := next(probes, "") if choice.role == "temperature" else choice.role):
            continue
        if role in columns:
            raise RigwatchError(f"both {quoted(columns[role])} and {quoted(choice.label)} are the {role}; choose one")
        columns[role] = choice.label if choice.label and counts[choice.label.casefold()] == 1 else str(number)
        units |= {role: choice.unit.strip()} if choice.unit.strip() else {}
    unused = dict.fromkeys(choice.label for choice in choices if choice.label and not choice.role)
    labels = tuple(choice.label for choice in choices)
    try:
        return Layout.model_validate(
            {
                "labels": labels,
                "columns": columns,
                "units": units,
                "unused": tuple(unused),
                "current_sign": current_sign,
            }
        )
    except ValidationError as error:
        raise RigwatchError(explain(error)) from None


def name_for(path: Path) -> str:
    return re.sub(r"[^A-Za-z0-9_-]+", "_", path.stem).strip("_")[:40] or "layout"


def as_toml(name: str, layout: Layout, lacks: Sequence[str] = ()) -> str:
    """The layout as a table of the settings file. Each role that it lacks gets a line to fill in."""

    def text(value: object) -> str:
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")

    lines = [f"[files.layouts.{name}]", f"labels = {text(layout.labels)}"]
    lines += (f"columns.{role} = {text(label)}" for role, label in layout.columns.items())
    lines += (f'# columns.{role} = "its label"' for role in lacks)
    lines += [f"units.{role} = {text(unit)}" for role, unit in layout.units.items()] or ['# units.current = "mA"']
    lines += [f"unused = {text(layout.unused)}"] * bool(layout.unused)
    is_open = layout.current_sign == "auto"
    lines.append('# current_sign = "discharge_positive"' if is_open else f"current_sign = {text(layout.current_sign)}")
    return "\n".join(lines) + "\n"


def settings_to_paste(path: Path, header: Header, settings: TableSettings) -> str:
    """How the file is read now, for the user to correct. Columns that are not read stay open to the audit's doubt."""
    layout = layout_of(choices_of(header, settings), settings.for_labels(header.labels).current_sign)
    return as_toml(name_for(path), layout.model_copy(update={"unused": ()}), header.lacks)

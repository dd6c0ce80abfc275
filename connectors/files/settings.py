"""The `[files]` table of the settings."""

import codecs
import re
from collections.abc import Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import Annotated, Final, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator

from btpf.errors import suggest
from btpf.settings_table import SettingsTable
from connectors.files.formats.labels import tidy
from connectors.files.formats.roles import ROLES

NAME_FIELDS: Final = ("cell", "rig", "channel", "chemistry", "cycle", "rpt")


def compile_name_pattern(pattern: str) -> re.Pattern[str]:
    """A name pattern as an expression for the end of a path, with or without its extension."""
    expression = ""
    for piece in re.split(r"(\{\w*\}|\*)", pattern.replace("\\", "/")):
        if piece == "*":
            expression += "[^/]*?"
        elif field := re.fullmatch(r"\{(\w*)\}", piece):
            name = field[1]
            if name not in NAME_FIELDS:
                raise ValueError(f"{piece} is not a field of a name pattern: {suggest(name, NAME_FIELDS)}")
            value = r"\d{1,9}" if name in ("cycle", "rpt") else "[^/]+?"
            expression += f"(?P={name})" if f"<{name}>" in expression else f"(?P<{name}>{value})"
        else:
            expression += re.escape(piece)
    return re.compile(rf"(?:^|/){expression}(?:(?:\.bdf)?\.[^./]+)?$", re.IGNORECASE)


class ColumnSettings(SettingsTable):
    """What a table's columns hold."""

    columns: dict[str, str] = Field(default={})
    """A column map for any other table: role = "label in the file", such as voltage = "U_cell". The columns of a
    table with no header are "1", "2" and so on; "" leaves a role unread. docs/connecting-a-rig.md lists the roles."""
    units: dict[str, str] = Field(default={})
    """The unit of a role's column, such as current = "mA". It overrules the header, and is not checked."""
    unused: tuple[str, ...] = ()
    """The labels of columns that are of no use, such as "Oven temp". They are not read, and raise no doubt."""
    current_sign: Literal["auto", "charge_positive", "discharge_positive"] = "auto"
    """What a positive current means in the file."""

    @field_validator("columns", "units")
    @classmethod
    def _check_roles(cls, by_role: dict[str, str]) -> dict[str, str]:
        for role in by_role:
            if role not in ROLES:
                raise ValueError(f"{role!r} is not the role of a column: {suggest(role, ROLES)}")
        return by_role

    @field_validator("units")
    @classmethod
    def _check_units(cls, units: dict[str, str]) -> dict[str, str]:
        for role, unit in units.items():
            if ROLES[role].scale_of(unit) is None:
                raise ValueError(f"{unit!r} is not a unit of {role}")
        return units


class Layout(ColumnSettings):
    """Settings for every file with one header."""

    labels: tuple[str, ...] = ()
    """The header's labels, in order. Those of a table with no header are "1", "2" and so on."""

    def fits(self, labels: Sequence[str]) -> bool:
        return bool(self.labels) and _plain_labels(self.labels) == _plain_labels(labels)


def _plain_labels(labels: Sequence[str]) -> list[str]:
    return [plain for label in labels if (plain := tidy(label).casefold())]


class TableSettings(ColumnSettings):
    """What a file may leave open. All of it is found from the content unless it is set here."""

    decimal_mark: Literal["auto", ".", ","] = "auto"
    """The decimal mark of numbers."""
    date_order: Literal["auto", "day_first", "month_first"] = "auto"
    """How to read a date such as 01/02/2024."""
    timezone: str = ""
    """The zone of dates that name none, such as "Europe/Oslo". Empty: this computer's."""
    imaginary_sign: Literal["auto", "capacitive_negative", "capacitive_positive"] = "auto"
    """The sign of the file's imaginary impedance, or phase, where the cell is capacitive."""
    encoding: str = ""
    """The code page of a header that is not Unicode, such as "cp932". Empty: Western or Chinese, whichever fits."""
    sheet: str = ""
    """The sheets to read in a workbook that holds several tests, such as "Channel_3*"; in a res file, the test."""
    test: str = ""
    """The test to read in a table whose column Test_ID names several. Empty: `watch` and `convert` read the first, and
    the other commands read each as a cell."""
    layouts: dict[str, Layout] = Field(default={})
    """`columns`, `units`, `unused` and `current_sign` for the files whose header has certain `labels`, under any name,
    such as [files.layouts.logger]. `rigwatch audit` prints such a table for a file that it doubts."""

    def for_labels(self, labels: Sequence[str]) -> Self:
        """The settings that hold for a table with this header. Of the layouts that fit, the last counts."""
        layout = next((it for it in reversed(self.layouts.values()) if it.fits(labels)), None)
        if layout is None:
            return self
        return self.model_copy(update={name: getattr(layout, name) for name in layout.model_fields_set - {"labels"}})

    @field_validator("timezone")
    @classmethod
    def _check_timezone(cls, name: str) -> str:
        try:
            return name and ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{name!r} is not a time zone; give a name such as 'Europe/Oslo' or 'UTC'") from None

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str) -> str:
        try:
            b"a".decode(name or "utf-8", errors="replace")
        except LookupError:
            raise ValueError(f"{name!r} is not an encoding; give a name such as 'cp1252'") from None
        return name and codecs.lookup(name).name


class FileSettings(TableSettings):
    """How cycler and EIS files are read, and which cell each belongs to."""

    name_pattern: str = ""
    """Where a file's path names its cell, such as "{rig}/{cell}_ch{channel}_*". The fields are cell, rig, channel and
    chemistry, and for EIS files cycle and rpt; * stands for anything within one name."""
    cell_list: Path | None = None
    """A table of cells, laid out like a dataset's cells.csv. Left out: the cells.csv in the folder, if there is one."""
    ignore: tuple[str, ...] = ()
    """Names of files or folders to pass over in a folder, such as "*_backup*"."""
    quiet_s: Annotated[float, Field(ge=0)] = 60.0
    """How long a watched file must stay unchanged before its open sweep is sent, or it is reported as unreadable."""
    old_s: Annotated[float, Field(ge=0)] = 3600.0
    """How long a watched file must stay unchanged to count as finished. Data that is this old when it is first seen,
    by its own clock or else by its file's date, is history: it is read, and nobody is notified of its alerts."""
    only_for: dict[str, TableSettings] = Field(default={})
    """Settings from `columns` to `test` for some files only, by a pattern for the end of their path, such as
    [files.only_for."logger/*.csv"]."""

    @field_validator("name_pattern")
    @classmethod
    def _check_name_pattern(cls, pattern: str) -> str:
        compile_name_pattern(pattern)
        return pattern

    def for_file(self, path: Path) -> TableSettings:
        """The settings that hold for one file."""
        settings: TableSettings = self
        for pattern, own in self.only_for.items():
            if fnmatch(path.absolute().as_posix().lower(), f"*/{pattern.lower()}"):
                settings = settings.model_copy(update={name: getattr(own, name) for name in own.model_fields_set})
        return settings

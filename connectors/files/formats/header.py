"""From the labels of a header to the role and unit of each column."""

import re
import unicodedata
from collections.abc import Container, Iterator, Sequence
from fnmatch import filter as filter_names
from functools import cache, lru_cache
from typing import Final

from msgspec import Struct
from msgspec.structs import replace

from connectors.files.errors import quoted
from connectors.files.formats import units
from connectors.files.formats.dialects import BY_NAME, DIALECTS, PLAIN, Dialect
from connectors.files.formats.roles import ROLES
from connectors.files.settings import TableSettings

TIME_ROLES: Final = ("test_time", "step_time", "clock")
COUNTER_ROLES: Final = ("charge_capacity", "discharge_capacity", "net_capacity", "capacity")
TEXT_ROLES: Final = ("state", "cell")

_SPELLINGS: Final = str.maketrans({"′": "'", "’": "'", "‘": "'", "`": "'", '"': "''", "”": "''", "−": "-", "–": "-"})
_MINUS: Final = re.compile(r"\s*(?:-|neg(?:ative)?[\s._]|minus[\s_])", re.IGNORECASE)
_NAME_AND_UNIT: Final = (
    re.compile(r"(?P<name>.+)[(\[{](?P<unit>[^()\[\]]*)[)\]}](?P<more>[_ ]?\d*)"),
    re.compile(r"(?P<name>.+)[/#](?P<unit>[^/#]+)(?P<more>)"),
    re.compile(r"(?P<name>.+?)(?:[_ ]in)?[_ ,](?P<unit>[^_ ,]+|(?:ampere|amp)[_ ]hours?)(?P<more>)"),
)


class Column(Struct, frozen=True):
    index: int
    label: str
    unit: str = ""
    negated: bool = False


class Header(Struct, frozen=True):
    dialect_name: str
    width: int
    columns: dict[str, Column]
    """By role."""
    started: str = ""
    """The date and time at which the title says that the test began."""
    labelled: bool = True

    @property
    def dialect(self) -> Dialect:
        return BY_NAME[self.dialect_name]

    def has(self, *roles: str) -> bool:
        return all(role in self.columns for role in roles)

    @property
    def impedance_roles(self) -> tuple[str, ...]:
        """The three columns of a spectrum, if it has them."""
        forms = (("frequency", "z_real", "z_imag"), ("frequency", "z_modulus", "z_phase"))
        return next((roles for roles in forms if self.has(*roles)), ())

    @property
    def lacks(self) -> list[str]:
        """What keeps it from being a table of samples or of impedances."""
        if self.impedance_roles:
            return []
        needs = {"test_time": TIME_ROLES, "voltage": ("voltage",), "current": ("current", "control_mode")}
        for_samples = [need for need, roles in needs.items() if not any(map(self.has, roles))]
        if for_samples and (self.has("frequency") or self.has("z_real", "z_imag")):
            return [role for role in ("frequency", "z_real", "z_imag") if not self.has(role)]
        return for_samples

    @property
    def measured_roles(self) -> tuple[str, ...]:
        """The columns whose numbers make a line a row of the table."""
        return self.impedance_roles or tuple(role for role in ("voltage", "current") if self.has(role))

    def can_spare(self, role: str) -> bool:
        """Whether a column of numbers may go unread if it turns out to hold words."""
        return role not in (*self.measured_roles, *TIME_ROLES, *TEXT_ROLES, "control_mode")

    def without(self, roles: Container[str]) -> "Header":
        return replace(self, columns={role: column for role, column in self.columns.items() if role not in roles})

    def with_units(self, row: Sequence[str]) -> "Header | None":
        """The header with the units from a row under it; None if that is not a row of units."""
        found = {
            role: replace(column, unit=unit)
            for role, column in self.columns.items()
            if not column.unit and column.index < len(row) and (unit := row[column.index].strip("[]() "))
            if role in self.measured_roles or ROLES[role].scale_of(unit)
        }
        if not any(ROLES[role].scale_of(found[role].unit) for role in self.measured_roles if role in found):
            return None
        return replace(self, columns=self.columns | found)


def _plain_name(name: str) -> str:
    return re.sub(r"[^\w'|*]|_", "", name.casefold())


@cache
def _names(listed: str, separator: str = ",") -> tuple[str, ...]:
    return tuple(_plain_name(name) for name in listed.split(separator) if name)


@lru_cache(maxsize=4096)
def _readings(label: str) -> tuple[tuple[str, str], ...]:
    """The ways in which a label may be a name and a unit."""
    if len(label) > 200:
        return ()
    label = _MINUS.sub("", label, count=1) if _MINUS.match(label) else label
    splits = (found for pattern in _NAME_AND_UNIT if (found := pattern.fullmatch(label)))
    return (
        (_plain_name(label), ""),
        *((_plain_name(it["name"] + it["more"]), it["unit"].strip("()[] ")) for it in splits),
    )


def _tidy(label: str) -> str:
    return unicodedata.normalize("NFKC", label).translate(_SPELLINGS).strip()


def _column(index: int, label: str, role: str, unit: str) -> Column:
    scale_of = ROLES[role].scale_of
    if not unit and scale_of in (units.volts, units.amperes, units.ampere_hours, units.seconds) and scale_of(label):
        unit = label  # such as mAmps
    return Column(index, label, unit, negated=role in ("z_imag", "z_phase") and bool(_MINUS.match(label)))


def _find(readings: dict[str, list[tuple[int, str]]], role: str, names: str) -> Iterator[tuple[int, str]]:
    """The index and unit of each column that may have the role, the likeliest first."""
    for wanted in _names(names):
        for name in filter_names(readings, wanted) if "*" in wanted else [wanted]:
            yield from (
                (index, unit) for index, unit in readings.get(name, ()) if not unit or ROLES[role].scale_of(unit)
            )


def _mapped(labels: Sequence[str], settings: TableSettings) -> dict[str, Column]:
    columns = {}
    for role, wanted in settings.columns.items():
        for index, label in enumerate(labels):
            if label and label.casefold() == _tidy(wanted).casefold():
                unit = next((unit for _, unit in _readings(label) if unit and ROLES[role].scale_of(unit)), "")
                columns[role] = _column(index, label, role, unit)
    return columns


def _dialect(present: Container[str]) -> Dialect:
    for dialect in DIALECTS:
        if any(all(name in present for name in _names(sign, "+")) for sign in dialect.known_by.split(",")):
            return dialect
    return PLAIN


def read_header(labels: Sequence[str], settings: TableSettings, dialect: Dialect | None = None) -> Header:
    """What the labels say. They are a table's header if the result lacks nothing."""
    labels = [_tidy(label) for label in labels]
    readings: dict[str, list[tuple[int, str]]] = {}
    for index, label in enumerate(labels):
        for name, unit in reversed(_readings(label)):  # with a unit first, or a wildcard would swallow the unit
            readings.setdefault(name, []).append((index, unit))
    dialect = dialect or _dialect(readings)
    columns = _mapped(labels, settings)
    for role, names in (*dialect.names.items(), *((role, spec.names) for role, spec in ROLES.items())):
        if role in columns or settings.columns.get(role) == "":
            continue
        for index, unit in _find(readings, role, names):
            if all(index != column.index for column in columns.values()):
                columns[role] = _column(index, labels[index], role, unit)
                break
    # The best counter is enough, and the others need not be parsed.
    if "charge_capacity" in columns and "discharge_capacity" in columns and "current" in columns:
        columns.pop("net_capacity", None)
        columns.pop("capacity", None)
    elif "net_capacity" in columns or "capacity" in columns:
        for role in ("charge_capacity", "discharge_capacity", *(["capacity"] if "net_capacity" in columns else [])):
            columns.pop(role, None)
    return Header(dialect.name, len(labels), columns)


def describe_lack(header: Header, labels: Sequence[str]) -> str:
    """Why labels that nearly make a header do not, and what to do."""
    role = header.lacks[0]
    for label in map(_tidy, labels):
        for name, unit in _readings(label):
            if unit and name in _names(ROLES[role].names) and label.endswith((")", "]", f"/{unit}")):
                return f"the unit of {quoted(label)} is not known; set files.columns.{role} and files.units.{role}"
    return (
        f"no column is known as {' or '.join(header.lacks)} among {quoted(', '.join(labels))}; "
        f'name it in the settings, as in files.columns.{role} = "its label"'
    )

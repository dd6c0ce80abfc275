"""From the labels of a header to the role and unit of each column."""

import re
from collections.abc import Container, Iterator, Sequence
from fnmatch import filter as filter_names
from functools import cache
from typing import Final

from msgspec import Struct
from msgspec.structs import replace

from connectors.files.audit.suspects import suspect_columns
from connectors.files.errors import quoted
from connectors.files.formats import units
from connectors.files.formats.dialects import BY_NAME, DIALECTS, PLAIN, Dialect
from connectors.files.formats.labels import MINUS, names_and_units, plain_name, tidy
from connectors.files.formats.roles import PROBE_ROLES, ROLES
from connectors.files.settings import TableSettings

TIME_ROLES: Final = ("test_time", "step_time", "clock")
COUNTER_ROLES: Final = ("charge_capacity", "discharge_capacity", "net_capacity", "capacity")
TEXT_ROLES: Final = ("state", "cell", "test", "unread_name")

_PROBE: Final = re.compile(
    r"aux(?!.*(dt|rate|ambient|chamber|set)).*temp.*|(aux|log|cell|pack|surface|battery|cds|mtv|surfacetemperature)?"
    r"(temp|temperature|temperatur|[温溫]度|t|tc)[a-z]?\d+|auxiliarychannel(tu)?\d+t"
    r"|(temp|temperature|temperatur|t)(batt?|battery|cell|zelle|surf|surface|can|skin|probe)\d*"
    r"|(surface|cell|battery|can|skin)temp(erature)?(plus|minus|pos|neg|positive|negative|top|bottom|mid|middle|tab)"
    r"|(thermocouple|thermistor|ntc|probetemp|probetemperature)\d*"
)
_OF_A_SUMMARY: Final = re.compile(
    r"efficien|\beff\b|retention|\b(mid|median|end|start|oneset|onset|mean|avg)\W*(value\W*)?(volt|vol\b|cur)"
    r"|d?(chg|charge)[\W_]*(cap|time)|\bcap[cd]\b|效率|中值电压|[充放]电容量",
    re.IGNORECASE,
)


class Column(Struct, frozen=True):
    index: int
    label: str
    unit: str = ""
    negated: bool = False
    unit_index: int = 0
    """The column that gives this one's unit in each row, if there is one."""


class Header(Struct, frozen=True):
    dialect_name: str
    width: int
    columns: dict[str, Column]
    """By role."""
    started: str = ""
    """The date and time at which the title says that the test began."""
    labelled: bool = True
    unread_start: str = ""
    """Why the start is not known, where the file should have given it."""
    blank_end: int = 0
    """How many of the last columns have no name. The rows need not have those."""
    labels: tuple[str, ...] = ()
    """Of all the columns. Empty in a header that an earlier release stored."""
    load_directions: tuple[int, ...] = ()
    """1 or -1 for each load in turn, where the title lists the steps and the current has no sign."""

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
        of_samples = tuple(role for role in ("voltage", "current") if self.has(role))
        return of_samples if self.dialect.mixes_sweeps and of_samples else self.impedance_roles or of_samples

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


@cache
def _names(listed: str, separator: str = ",") -> tuple[str, ...]:
    return tuple(plain_name(name) for name in listed.split(separator) if name)


def _column(index: int, label: str, role: str, unit: str) -> Column:
    scale_of = ROLES[role].scale_of
    if not unit and scale_of in (units.volts, units.amperes, units.ampere_hours, units.seconds):
        unit = next(filter(scale_of, (label, label.rpartition(" ")[2])), "")  # such as mAmps, or Pack Volts
    return Column(index, label, unit, negated=role in ("z_real", "z_imag", "z_phase") and bool(MINUS.match(label)))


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
        named = [index for index, label in enumerate(labels) if label and label.casefold() == tidy(wanted).casefold()]
        numbered = [int(wanted) - 1] if wanted.isdecimal() and 0 < int(wanted) <= len(labels) else []
        for index in named[-1:] or numbered:
            unit = next((unit for _, unit in names_and_units(labels[index]) if unit and ROLES[role].scale_of(unit)), "")
            columns[role] = _column(index, labels[index], role, unit)
    return columns


def _probe(labels: Sequence[str], index: int) -> Column | None:
    label = labels[index]
    if re.fullmatch(r"Aux ?#\d+", label) and [*labels, ""][index + 1] == "Units":  # Maccor's
        return Column(index, label, unit_index=index + 1)
    for name, unit in reversed(names_and_units(label)):
        if (not unit or units.temperature(unit)) and (_PROBE.fullmatch(name) or (unit and re.match(r"aux\d+$", name))):
            has_other_unit = not unit and label.endswith((")", "]"))
            return None if has_other_unit else Column(index, label, unit)
    return None


def _add_probes(columns: dict[str, Column], labels: Sequence[str]) -> None:
    taken = {column.index for column in columns.values()}
    probes = filter(None, (_probe(labels, index) for index in range(len(labels)) if index not in taken))
    columns.update(zip([role for role in PROBE_ROLES if role not in columns], probes, strict=False))


def _add_second_columns(columns: dict[str, Column], readings: dict[str, list[tuple[int, str]]]) -> None:
    names = {role: names_and_units(column.label)[-1][0] for role, column in columns.items() if column.unit}
    if names.get("voltage") != "ewe":  # any other is the cell's already
        columns.pop("counter_electrode", None)
    for role in ("voltage", "counter_electrode", "current"):
        for index, unit in _find(readings, role, names.get(role, "") if role in columns else ""):
            if unit and index != columns[role].index:
                columns.setdefault(f"second_{role}", replace(columns[role], index=index, unit=unit))


def _dialect(present: Container[str]) -> Dialect:
    for dialect in DIALECTS:
        signs = filter(None, dialect.known_by.split(","))
        if any(all(name in present for name in _names(sign, "+")) for sign in signs):
            return dialect
    return PLAIN


def read_header(labels: Sequence[str], settings: TableSettings, dialect: Dialect | None = None) -> Header:
    """What the labels say. They are a table's header if the result lacks nothing."""
    labels = [tidy(label) for label in labels]
    settings = settings.for_labels(labels)
    unused = {tidy(label).casefold() for label in settings.unused}
    usable = ["" if label.casefold() in unused else label for label in labels]
    readings: dict[str, list[tuple[int, str]]] = {}
    for index, label in enumerate(labels):
        for name, unit in reversed(names_and_units(label)):  # with a unit first, or a wildcard would swallow the unit
            readings.setdefault(name, []).append((index, unit))
    dialect = dialect or _dialect(readings)
    columns = {
        role: replace(column, unit=column.unit or dialect.units.get(role, ""))
        for role, column in _mapped(labels, settings).items()
    }
    for role, names in (*dialect.names.items(), *((role, spec.names) for role, spec in ROLES.items())):
        if role in columns or "" in (settings.columns.get(role), dialect.names.get(role)):
            continue
        for index, unit in _find(readings, role, names):
            if usable[index] and all(index != column.index for column in columns.values()):
                columns[role] = _column(index, labels[index], role, unit or dialect.units.get(role, ""))
                break
    if len(columns) > 1 and "temperature" not in settings.columns:
        _add_probes(columns, usable)
    if dialect.splits_readings:
        _add_second_columns(columns, readings)
    if "voltage" in settings.columns and "counter_electrode" not in settings.columns:
        columns.pop("counter_electrode", None)
    # The best counter is enough, and the others need not be parsed.
    if "charge_capacity" in columns and "discharge_capacity" in columns and "current" in columns:
        columns.pop("net_capacity", None)
        columns.pop("capacity", None)
    elif "net_capacity" in columns or "capacity" in columns:
        for role in ("charge_capacity", "discharge_capacity", *(["capacity"] if "net_capacity" in columns else [])):
            columns.pop(role, None)
    last_named = max((index for index, label in enumerate(labels) if label.strip("0")), default=-1)
    header = Header(dialect.name, len(labels), columns, blank_end=len(labels) - 1 - last_named, labels=tuple(labels))
    return header if header.lacks else replace(header, columns=columns | _suspects(header, usable, settings))


def _suspects(header: Header, labels: Sequence[str], settings: TableSettings) -> dict[str, Column]:
    """The unread columns that the audit looks at. What the user has turned down is not among them."""
    taken = {column.index for column in header.columns.values()}
    found = suspect_columns(labels, taken, {*header.columns, *settings.columns})
    if "temperature" in settings.columns:
        found.pop("unread_temperature", None)
    return {role: Column(index, header.labels[index]) for role, index in found.items()}


def describe_lack(header: Header, labels: Sequence[str]) -> str:
    """Why labels that nearly make a header do not, and what to do."""
    role = header.lacks[0]
    if (header.has("cycle") or header.has("step")) and sum(bool(_OF_A_SUMMARY.search(it)) for it in labels) >= 2:
        return "this is only a summary of cycles or steps, with no samples; export the records too"
    for label in map(tidy, labels):
        for name, unit in names_and_units(label):
            if unit and name in _names(ROLES[role].names) and label.endswith((")", "]", f"/{unit}")):
                return f"the unit of {quoted(label)} is not known; set files.columns.{role} and files.units.{role}"
    return (
        f"no column is known as {' or '.join(header.lacks)} among {quoted(', '.join(labels))}; "
        f'name it in the settings, as in files.columns.{role} = "its label"'
    )

"""What a table leaves unsaid: which column is the clock, the units, the order of day and month.

Each decision rests on the earliest rows that can show it, so it is the same however much of the file exists yet.
"""

from collections.abc import Sequence
from datetime import date
from typing import Final

import numpy as np
import pyarrow as pa
from msgspec import Struct

from btpf.packing import Floats
from connectors.files.errors import FileError, NoTableError, quoted
from connectors.files.formats.arrays import text_array, to_floats
from connectors.files.formats.block import Block, Piece
from connectors.files.formats.header import COUNTER_ROLES, Header
from connectors.files.formats.roles import ROLES
from connectors.files.formats.units import seconds
from connectors.files.settings import TableSettings
from connectors.files.values import clocks
from connectors.files.values.dates import DATE_ORDERS, DateOrder, parse_date

EVIDENCE_ROWS: Final = 50_000
IDENTITY_ROWS: Final = 10
"""How many rows tell one run from another, if it has no clock."""

_OVERFLOW: Final = 1e30  # instruments write 9.9e37 or the largest float for a reading out of range
_VOTES: Final = 5
_TIME_UNITS: Final = {1e-3: "milliseconds", 1.0: "seconds", 60.0: "minutes", 3600.0: "hours", 86400.0: "days"}
_PREFIXES: Final = {1.0: "", 1e-3: "milli", 1e-6: "micro"}
_SI_UNITS: Final = {"voltage": "V", "current": "A", "frequency": "Hz", "z_real": "ohm", "z_modulus": "ohm"}


class TooFewRowsError(Exception):
    """The rows so far do not settle it, and more may come."""


class Conventions(Struct):
    header: Header
    time_role: str = ""
    """The column that gives the test time; with none, the clock does."""
    clock_role: str = ""
    clock_is_split: bool = False
    """The date and the time of day are in two columns."""
    scales: dict[str, float] = {}
    date_order: DateOrder = "month_first"
    unsettled_date: str = ""
    """The first date, for as long as nothing has shown the order of day and month."""
    cell: str = ""
    """What the file's own column calls the cell."""

    def written_clock(self, block: Block) -> clocks.WrittenClock | None:
        if not self.clock_role or not pa.types.is_string((texts := block.columns[self.clock_role]).type):
            return None
        if self.clock_is_split:
            pairs = zip(texts.to_pylist(), block.columns["test_time"].to_pylist(), strict=True)
            texts = text_array([f"{day.strip()} {time}" for day, time in pairs])
        return clocks.WrittenClock(texts)

    def values(self, block: Block, role: str) -> Floats:
        """A column in SI units, with NaN for whatever is not a finite number."""
        column = block.columns[role]
        if pa.types.is_string(column.type):
            return clocks.parse_durations(column)
        values = to_floats(column)
        if (overflowed := np.abs(values) > _OVERFLOW).any():
            values = np.where(overflowed, np.nan, values)
        scale = self.scales.get(role, 1.0)
        # Dividing by 1000 gives the nearest float, where multiplying by 0.001 may not.
        return values if scale == 1 else values / round(1 / scale) if scale in _PREFIXES else values * scale


def shown_date_order(days: Sequence[str]) -> DateOrder | None:
    """The order in which more of these dates exist, or else in which they follow one another more closely."""

    def strain(order: DateOrder) -> tuple[int, int]:
        parsed = [parse_date(day, order) for day in days]
        ordinals = [day.toordinal() for day in parsed if day]
        return parsed.count(None), int(np.abs(np.diff(ordinals)).sum())

    return None if len(set(map(strain, DATE_ORDERS))) == 1 else min(DATE_ORDERS, key=strain)


def _nearest(ratio: float, scales: Sequence[float]) -> float | None:
    return next((scale for scale in scales if 1 / 3 < ratio / scale < 3), None)


class Inquiry:
    """Works out the conventions of one table from its first rows."""

    def __init__(self, name: str, block: Block, settings: TableSettings, complete: bool) -> None:
        self._name, self._settings, self._header = name, settings, block.header
        self._block = block.first(EVIDENCE_ROWS)
        self._complete = complete or len(block) >= EVIDENCE_ROWS
        self._found = Conventions(block.header)
        self._silent: set[str] = set()
        self.notes: list[str] = []

    def settle(self, piece: Piece, modified: date) -> Conventions:
        """Raises TooFewRowsError."""
        self._read_units()
        self._find_clock()
        self._find_date_order(piece.title_dates, piece.last_dates, modified)
        if not self._header.labelled:
            self._check_bare_spectrum()
        if not self._header.impedance_roles:
            self._need(bool(self._found.clock_role or self._header.started) or len(self._block) >= IDENTITY_ROWS)
            self._check_time_against_clock()
            self._check_voltage()
            self._check_against_counter()
        silent = sorted(self._silent & {*_SI_UNITS, self._found.time_role})
        if silent and not self._header.dialect.writes_si:
            read_as = ", ".join(f"{self._label(role)} as {_SI_UNITS.get(role, 's')}" for role in silent)
            self.notes.append(f"the header lacks units: reading {read_as}; if that is wrong, set files.units")
        return self._found

    def _need(self, enough: bool) -> None:
        if not enough and not self._complete:
            raise TooFewRowsError

    def _label(self, role: str) -> str:
        return quoted(self._header.columns[role].label)

    def _is_number(self, role: str) -> bool:
        return role in self._block.columns and not pa.types.is_string(self._block.columns[role].type)

    def _rescale(self, role: str, scale: float, finding: str) -> None:
        if scale != self._found.scales[role]:
            self.notes.append(f"{self._label(role)} is read in {finding}; files.units.{role} overrules that")
        self._found.scales[role] = scale
        self._silent.discard(role)

    def _read_units(self) -> None:
        for role, column in self._header.columns.items():
            unit = self._settings.units.get(role, column.unit)
            scale = ROLES[role].scale_of(unit) if unit else 1.0
            if scale is None:
                raise FileError(f"{self._name}: {quoted(unit)} is not a known unit of {role}; set files.units.{role}")
            self._found.scales[role] = scale
            if not unit and self._is_number(role):
                self._silent.add(role)

    def _form(self, role: str) -> str:
        """What a column of times holds: a 'clock', a 'date' alone, the time 'elapsed', or nothing known."""
        column = self._block.columns.get(role)
        if column is None:
            return ""
        if self._is_number(role):
            first = self._found.values(self._block.first(1), role)
            is_clock = not np.isnan(clocks.numbers_to_unix(first, "UTC")[0])
            # A test time of some hours looks like a spreadsheet's date, and one of some days in ms like a Unix time.
            return "clock" if is_clock and (role == "clock" or first[0] > 1e9) else "elapsed"
        texts = column[:2].to_pylist()
        if clocks.day_of(texts[0]):
            self._need(":" in texts[0] or len(texts) > 1)
            return "clock" if ":" in "".join(texts) else "date"
        return "elapsed" if clocks.is_duration(texts[0]) else ""

    def _find_clock(self) -> None:
        found = self._found
        test_time, step_time, clock = map(self._form, ("test_time", "step_time", "clock"))
        if test_time == "clock":
            found.clock_role = "test_time"
        elif clock == "date" and test_time and self._label("test_time").lower() in ("'time'", "'zeit'"):
            found.clock_is_split = not self._is_number("test_time")
            found.clock_role, found.time_role = ("clock", "") if found.clock_is_split else ("", "test_time")
        else:
            found.clock_role = "clock" if clock == "clock" else ""
            forms = {"test_time": test_time, "step_time": step_time, "clock": clock}
            found.time_role = next((role for role, form in forms.items() if form == "elapsed"), "")
        if found.time_role == "clock":
            unit = self._settings.units.get("clock", self._header.columns["clock"].unit)
            found.scales["clock"] = seconds(unit) or 1.0
        for role, form in (("test_time", test_time), ("clock", clock)):
            if not form and self._header.has(role) and (text := self._block.columns[role][0].as_py()):
                problem = f"{self._label(role)} is {quoted(text)}, which is not a number, h:m:s or a date and time"
                if role == "test_time":
                    raise FileError(f"{self._name}, line {self._block.lines[0]}: {problem}; export it in full")
                self.notes.append(f"{problem}, so the column is not read")
        if not (found.time_role or found.clock_role or self._header.impedance_roles):
            raise FileError(f"{self._name} has no column that gives the time; name one in files.columns.test_time")

    def _find_date_order(self, title_dates: Sequence[str], last_dates: Sequence[str], modified: date) -> None:
        found, clock = self._found, self._found.written_clock(self._block)
        days = [*clock.days(), *last_dates[:1]] if clock else [clocks.day_of(self._header.started)]
        if self._settings.date_order != "auto":
            found.date_order = self._settings.date_order
        elif order := shown_date_order(days):
            found.date_order = order
        elif first := days[0]:
            found.unsettled_date = first
            readings = {order: day for order in DATE_ORDERS if (day := parse_date(first, order))}
            certain = [modified, *(day for text in title_dates if (day := _only_reading(text)))]
            near = [order for order, day in readings.items() if any(abs((day - it).days) < 3 for it in certain)]
            if len(near) == 1:
                found.date_order = near[0]
            elif "." in first:
                found.date_order = "day_first"
            elif len(set(readings.values())) > 1 and not self._header.dialect.month_first:
                found.date_order = shown_date_order([it for it in title_dates if _only_reading(it)]) or "month_first"
                self.notes.append(
                    f"the date {first} may have its day or its month first, and is read as "
                    f"{readings[found.date_order]:%d %B %Y}; files.date_order settles it"
                )

    def _check_bare_spectrum(self) -> None:
        self._need(len(self._block) >= _VOTES)
        frequency = self._found.values(self._block.first(_VOTES), "frequency")
        with np.errstate(all="ignore"):
            steps = np.diff(np.log(frequency))
            in_ratio = len(steps) > 1 and (np.abs(steps) > 0.02).all() and np.ptp(steps) < 0.5 * np.abs(steps).min()
        if not in_ratio or np.ptp(np.diff(frequency)) < 0.02 * np.abs(np.diff(frequency)).min():
            raise NoTableError(
                f'{self._name} has no header; number its columns in the settings, as in files.columns.voltage = "2"'
            )
        self._silent.clear()
        self.notes.append("there is no header: reading Hz, real and imaginary ohms; files.columns overrules that")

    def _check_time_against_clock(self) -> None:
        found, role = self._found, self._found.time_role
        if not found.clock_role or not self._is_number(role) or role in self._settings.units:
            return
        clock = found.written_clock(self._block)
        clock_s = (
            clock.unix_time_s(found.date_order, "UTC")
            if clock
            else clocks.numbers_to_unix(found.values(self._block, "clock"), "UTC")
        )
        # Only where the clock ticks is it exact, since it may show whole seconds or minutes.
        ticks = np.flatnonzero(np.diff(clock_s) > 0) + 1
        advances = np.diff(found.values(self._block, role)[ticks]) / found.scales[role]
        ratios = (np.diff(clock_s[ticks])[advances > 0] / advances[advances > 0])[:_VOTES]
        if any(_nearest(ratio, [found.scales[role]]) for ratio in ratios):
            self._silent.discard(role)
            return
        self._need(len(ratios) == _VOTES)
        if len(ratios) and (scale := _nearest(float(np.median(ratios)), list(_TIME_UNITS))):
            self._rescale(role, scale, f"{_TIME_UNITS[scale]}, as the wall clock shows")

    def _check_voltage(self) -> None:
        volts = np.abs(self._found.values(self._block, "voltage"))
        volts = volts[volts > 0]
        self._need(len(volts) > 0)
        if not len(volts) or "voltage" in self._settings.units:
            return
        if 1500 < volts[0] < 6000 and self._found.scales["voltage"] == 1:
            self._rescale("voltage", 1e-3, f"millivolts, since it begins at {volts[0]:g}")
        elif volts[0] > 1500 or (volts[0] > 100 and "voltage" in self._silent):
            raise FileError(
                f"{self._name}: {self._label('voltage')} begins at {volts[0]:g}, which no cell has in volts; "
                'set files.units.voltage, such as "mV"'
            )
        elif 2e-3 < volts[0] < 5e-3 and self._found.scales["voltage"] == 1e-3:
            self.notes.append(f"the voltage begins at only {volts[0]:g} V; if that is wrong, set files.units.voltage")

    def _check_against_counter(self) -> None:
        """Charge is current times time, so of these three any two give the unit of the third."""
        found, time_role = self._found, self._found.time_role
        counters = [role for role in COUNTER_ROLES if self._header.has(role)]
        unknown = self._silent & {time_role, "current", *counters[:1]}
        if not counters or len(unknown) != 1 or not time_role or not self._header.has("current"):
            return
        current_a = np.abs(found.values(self._block, "current"))
        passed_ah = np.nancumsum(current_a[1:] * np.diff(found.values(self._block, time_role)).clip(0)) / 3600
        rises_ah = np.nansum([np.diff(np.abs(found.values(self._block, role))).clip(0) for role in counters], axis=0)
        moves = np.flatnonzero(rises_ah > 0)
        between_ah = np.diff(passed_ah[moves])
        ratios = (rises_ah[moves[1:]][between_ah > 0] / between_ah[between_ah > 0])[:_VOTES]
        self._need(len(ratios) == _VOTES)
        if not len(ratios):
            return
        role, ratio = unknown.pop(), float(np.median(ratios))
        if role == time_role and (scale := _nearest(ratio, list(_TIME_UNITS))):
            self._rescale(role, scale, f"{_TIME_UNITS[scale]}, as the capacity shows")
        elif role == "current" and (scale := _nearest(ratio, list(_PREFIXES))):
            self._rescale(role, scale, f"{_PREFIXES[scale]}amperes, as the capacity shows")
        elif role in counters and (scale := _nearest(1 / ratio, list(_PREFIXES))):
            for counter in counters:
                self._rescale(counter, scale, f"{_PREFIXES[scale]}ampere hours, as the current shows")


def _only_reading(text: str) -> date | None:
    readings = {parse_date(text, order) for order in DATE_ORDERS} - {None}
    return readings.pop() if len(readings) == 1 else None

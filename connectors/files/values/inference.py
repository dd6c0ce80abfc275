"""Finds a table's conventions from its first rows.

Each decision rests on the earliest rows that can show it, so it is the same however much of the file exists yet. Only
the sign of the current and the order of day and month may have to be guessed first, and revised later.
"""

from collections.abc import Sequence
from datetime import date
from typing import Final

import numpy as np
import pyarrow as pa

from btpf.packing import Floats
from connectors.files.errors import FileError, NoTableError, quoted
from connectors.files.formats.block import Block, Note, NoteKind, Piece
from connectors.files.formats.header import COUNTER_ROLES
from connectors.files.formats.roles import ROLES
from connectors.files.formats.units import seconds
from connectors.files.settings import TableSettings
from connectors.files.values import clock_order, clocks, sign
from connectors.files.values.conventions import EVIDENCE_ROWS, IDENTITY_ROWS, PREFIXES, Conventions, shown_date_order
from connectors.files.values.dates import DATE_ORDERS, parse_date
from connectors.files.values.running_state import RunningState

_VOTES: Final = 5
_STANDS_SHARE: Final = 0.01  # of the clock's advance: a logging interval jitters by less
_TIME_UNITS: Final = {1e-3: "milliseconds", 1.0: "seconds", 60.0: "minutes", 3600.0: "hours", 86400.0: "days"}
_SI_UNITS: Final = {"voltage": "V", "current": "A", "frequency": "Hz", "z_real": "ohm", "z_modulus": "ohm"}


class TooFewRowsError(Exception):
    """The rows so far do not settle it, and more may come."""


def _nearest(ratio: float, scales: Sequence[float]) -> float | None:
    return next((scale for scale in scales if 1 / 3 < ratio / scale < 3), None)


class ConventionFinder:
    """`at_end`: the file has no more rows now. `complete`: the table will never have more."""

    def __init__(self, name: str, block: Block, settings: TableSettings, *, at_end: bool, complete: bool) -> None:
        self._name, self._settings, self._header = name, settings, block.header
        self._block = block.first(EVIDENCE_ROWS)
        self._complete = complete or len(block) >= EVIDENCE_ROWS
        self._at_end = at_end or self._complete
        self._found = Conventions(block.header)
        self._unitless: set[str] = set()
        self.notes: list[Note] = []

    def settle(self, piece: Piece, modified: date) -> Conventions:
        """Raises TooFewRowsError."""
        self._read_units()
        self._find_clock()
        self._find_date_order(piece.title_dates, piece.last_dates, modified)
        self._check_start()
        if not self._header.labelled:
            self._check_bare_spectrum()
        if not self._header.impedance_roles:
            self._need(bool(self._found.clock_role or self._header.started) or len(self._block) >= IDENTITY_ROWS)
            self._check_time_against_clock()
            self._check_first_date()
            self._check_voltage()
            self._check_against_counter()
            self._check_sign()
        unitless = sorted(self._unitless & {*_SI_UNITS, self._found.time_role})
        if unitless and not self._header.dialect.writes_si:
            self._found.guessed_units = tuple(unitless)
            read_as = ", ".join(f"{self._label(role)} as {_SI_UNITS.get(role, 's')}" for role in unitless)
            self._note(f"the header lacks units: reading {read_as}; if that is wrong, set files.units")
        return self._found

    def _note(self, remark: str, kind: NoteKind = "assumed") -> None:
        self.notes.append(Note(self._name, remark, kind))

    def _need(self, enough: bool) -> None:
        if not enough and not self._complete:
            raise TooFewRowsError

    def _label(self, role: str) -> str:
        return quoted(self._header.columns[role].label)

    def _is_number(self, role: str) -> bool:
        return role in self._block.columns and not pa.types.is_string(self._block.columns[role].type)

    def _rescale(self, role: str, scale: float, finding: str) -> None:
        if scale != self._found.scales[role]:
            self._note(f"{self._label(role)} is read in {finding}; files.units.{role} overrules that")
        self._found.scales[role] = scale
        self._unitless.discard(role)

    def _read_units(self) -> None:
        for role, column in self._header.columns.items():
            unit = self._settings.units.get(role, column.unit)
            scale = ROLES[role].scale_of(unit) if unit else 1.0
            if scale is None:
                raise FileError(f"{self._name}: {quoted(unit)} is not a known unit of {role}; set files.units.{role}")
            self._found.scales[role] = scale
            if not unit and self._is_number(role):
                self._unitless.add(role)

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
            self._need(clocks.has_time_of_day(texts[0]) or len(texts) > 1)
            return "clock" if any(map(clocks.has_time_of_day, texts)) else "date"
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
                self._note(f"{problem}, so the column is not read", "clock")
        if clock and not found.clock_role and found.time_role != "clock" and not self._header.started:
            self._note(f"{self._label('clock')} is not a date with a time, so the rows have no wall clock", "clock")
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
                self._note(
                    f"the date {first} may have its day or its month first, and is read as "
                    f"{readings[found.date_order]:%d %B %Y}; files.date_order settles it"
                )

    def _check_start(self) -> None:
        header, problem = self._header, self._header.unread_start
        if header.started and np.isnan(self._found.start_s(self._settings.timezone)):
            problem = f"{quoted(header.started)} is not understood"
        if problem and not self._found.clock_role:
            self._note(f"the start time is not known ({problem}), so the rows have no wall clock", "clock")

    def _clock_s(self, block: Block) -> Floats:
        found = self._found
        if clock := found.written_clock(block):
            return clock.unix_time_s(found.date_order, "UTC")
        return clocks.numbers_to_unix(found.values(block, found.clock_role), "UTC")

    def _check_first_date(self) -> None:
        found, first = self._found, self._block.first(clock_order.CONFIRMING_ROWS)
        if found.clock_role:
            self._need(len(first) == clock_order.CONFIRMING_ROWS)
            time_s = found.values(first, found.time_role) if found.time_role else None
            found.first_date_is_wrong = clock_order.is_first_date_wrong(self._clock_s(first), time_s)

    def _check_sign(self) -> None:
        if self._settings.current_sign != "auto" or not self._block.leaves_sign_open:
            return
        if not self._at_end:
            raise TooFewRowsError
        found, running = self._found, RunningState()
        current_a, voltage_v = found.values(self._block, "current"), found.cell_voltage_v(self._block)
        trend, every_row = sign.voltage_trend(running, current_a, voltage_v), np.ones(len(current_a), dtype=bool)
        found.current_is_reversed = bool(sign.looks_reversed(running, current_a, voltage_v, trend, every_row)[-1])
        if found.current_is_reversed:
            self._note(
                f"a positive {self._label('current')} is read as a discharge, since the voltage falls under it; "
                "files.current_sign overrules that"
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
        self._unitless.clear()
        self._note("there is no header: reading Hz, real and imaginary ohms; files.columns overrules that")

    def _check_time_against_clock(self) -> None:
        found, role = self._found, self._found.time_role
        if not found.clock_role or not self._is_number(role) or role in self._settings.units:
            return
        clock_s = self._clock_s(self._block)
        # Only where the clock ticks is it exact, since it may show whole seconds or minutes.
        ticks = np.flatnonzero(np.diff(clock_s) > 0) + 1
        written = found.values(self._block, role)[ticks]
        if _stands_still(written[: 2 * _VOTES], clock_s[ticks[: 2 * _VOTES]]):
            self._note(
                f"{self._label(role)} does not advance, so the time is taken from {self._label(found.clock_role)}"
            )
            found.time_role = ""
            self._unitless.discard(role)
            return
        advances = np.diff(written) / found.scales[role]
        ratios = (np.diff(clock_s[ticks])[advances > 0] / advances[advances > 0])[:_VOTES]
        if any(_nearest(ratio, [found.scales[role]]) for ratio in ratios):
            self._unitless.discard(role)
            return
        self._need(len(ratios) == _VOTES)
        if len(ratios) and (scale := _nearest(float(np.median(ratios)), list(_TIME_UNITS))):
            self._rescale(role, scale, f"{_TIME_UNITS[scale]}, as the wall clock shows")

    def _check_voltage(self) -> None:
        if self._header.has("counter_electrode"):
            both = f"{self._label('voltage')} less {self._label('counter_electrode')}"
            self._note(f"the cell's voltage is read as {both}; files.columns.voltage overrules that")
        volts = np.abs(self._found.values(self._block, "voltage"))
        if len(volts) >= IDENTITY_ROWS and np.isnan(volts[:IDENTITY_ROWS]).all() and "voltage" not in self._unitless:
            return  # a lead is off, and the temperatures must not wait for it
        volts = volts[volts > 0]
        self._need(len(volts) > 0)
        if not len(volts) or "voltage" in self._settings.units:
            return
        if 1500 < volts[0] < 6000 and self._found.scales["voltage"] == 1:
            self._rescale("voltage", 1e-3, f"millivolts, since it begins at {volts[0]:g}")
        elif volts[0] > 1500 or (volts[0] > 100 and "voltage" in self._unitless):
            raise FileError(
                f"{self._name}: {self._label('voltage')} begins at {volts[0]:g}, which no cell has in volts; "
                'set files.units.voltage, such as "mV"'
            )
        elif 2e-3 < volts[0] < 5e-3 and self._found.scales["voltage"] == 1e-3:
            self._note(f"the voltage begins at only {volts[0]:g} V; if that is wrong, set files.units.voltage")

    def _check_against_counter(self) -> None:
        """Charge is current times time, so of these three any two give the unit of the third."""
        found, time_role = self._found, self._found.time_role
        counters = [role for role in COUNTER_ROLES if self._header.has(role)]
        unknown = self._unitless & {time_role, "current", *counters[:1]}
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
        elif role == "current" and (scale := _nearest(ratio, list(PREFIXES))):
            self._rescale(role, scale, f"{PREFIXES[scale]}amperes, as the capacity shows")
        elif role in counters and (scale := _nearest(1 / ratio, list(PREFIXES))):
            for counter in counters:
                self._rescale(counter, scale, f"{PREFIXES[scale]}ampere hours, as the current shows")


def _stands_still(time_s: Floats, clock_s: Floats) -> bool:
    """Whether a column is no running time, such as the logging interval. One in too large a unit still only rises."""
    if len(time_s) < 2 * _VOTES or not np.ptp(time_s) < _STANDS_SHARE * np.ptp(clock_s):
        return False
    return bool(np.ptp(time_s) == 0 or (np.diff(time_s) < 0).any())


def _only_reading(text: str) -> date | None:
    readings = {parse_date(text, order) for order in DATE_ORDERS} - {None}
    return readings.pop() if len(readings) == 1 else None

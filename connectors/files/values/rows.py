"""The rows of a table in the Battery Data Format's units and signs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Final

import numpy as np

from btpf.events import LAST_TIME_S
from btpf.packing import Floats
from btpf.segmentation.counters import counter_columns
from btpf.segmentation.thresholds import LEAST_FALL_TO_ZERO_V
from connectors.files.audit.rows import audit_rows
from connectors.files.errors import FileError, PastChangedError, quoted
from connectors.files.formats.arrays import distinct, for_each_distinct
from connectors.files.formats.block import Block, Note
from connectors.files.formats.header import COUNTER_ROLES
from connectors.files.formats.roles import PROBE_ROLES
from connectors.files.settings import TableSettings
from connectors.files.values import probes, sign
from connectors.files.values.block_values import BlockValues
from connectors.files.values.conventions import EVIDENCE_ROWS, Conventions
from connectors.files.values.counters import intervals_s, out_of_scale
from connectors.files.values.running_state import Flags, Running
from connectors.files.values.times import read_times

_LARGEST_CURRENT_A: Final = 5000
_CONSTANT_CURRENT, _REST = 1, 3  # BioLogic's modes
_EXACT_SPECIFIC_AH_G: Final = 0.05  # Neware rounds to 0.01 mAh/g


@dataclass(frozen=True)
class InterpretedRows:
    columns: dict[str, Floats]
    """Named like the fields of Samples and Sweep, with step_count and ambient_temperature_c too."""
    test_is_over: bool = False
    """The last row says so."""
    notes: Sequence[Note] = field(default=())
    active_mass_mg: float | None = None
    """Given with the first rows that show it."""

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))


class Interpreter:
    """Gives one block its meaning. It moves `running` and `conventions` on to the block's end."""

    def __init__(
        self,
        name: str,
        block: Block,
        conventions: Conventions,
        running: Running,
        settings: TableSettings,
        *,
        is_new: bool,
        start_s: Floats | None = None,
    ) -> None:
        self._block, self._header, self._start_s = block, block.header, start_s
        self._conventions, self._running, self._settings = conventions, running, settings
        self._values = BlockValues(name, block, conventions, running, settings, is_new)

    def rows(self) -> InterpretedRows:
        has = self._block.has
        self._check_one_cell()
        columns = read_times(self._values, self._start_s) | self._numbering() | self._temperatures()
        if has("voltage"):
            columns["voltage_v"] = self._connected_v(self._conventions.cell_voltage_v(self._block))
        if self._header.impedance_roles:
            columns |= self._impedance()
        if "test_time_s" in columns and has("voltage") and (has("current") or has("control_mode")):
            columns |= self._current_and_counters(columns)
        audit_rows(self._values, columns)
        state = self._block.columns["state"][-1].as_py() if has("state") else None
        is_over = (state or "").strip().lower() in self._header.dialect.end_states
        return InterpretedRows(columns, is_over, self._notes(columns), self._active_mass_mg())

    def _notes(self, columns: dict[str, Floats]) -> list[Note]:
        def seconds(name: str, row: int) -> float | None:
            return float(columns[name][row]) if name in columns and 0 <= columns[name][row] <= LAST_TIME_S else None

        name, lines = self._values.name, self._block.lines
        return [
            Note(name, text, kind, int(lines[at]), b"", seconds("test_time_s", at), seconds("unix_time_s", at), check)
            for at, text, kind, check in sorted(self._values.noted)
        ]

    def _connected_v(self, voltage_v: Floats) -> Floats:
        """The voltage, with NaN where it has fallen from far away to exactly zero, as it does when a lead comes off."""
        is_zero = voltage_v == 0
        last_v = self._running.filled(
            "lead voltage", np.where(is_zero, np.nan, voltage_v) if is_zero.any() else voltage_v
        )
        if not is_zero.any() or self._header.impedance_roles:
            return voltage_v
        return np.where(is_zero & ~(np.abs(last_v) <= LEAST_FALL_TO_ZERO_V), np.nan, voltage_v)

    def _check_one_cell(self) -> None:
        if self._block.has("cell"):
            names = [name for name in distinct(self._block.columns["cell"])[0] if name.strip()]
            self._conventions.cell = self._conventions.cell or next(iter(names), "").strip()
            if other := next((name for name in names if name.strip() != self._conventions.cell), None):
                raise FileError(
                    f"{self._values.name} holds the cells {quoted(self._conventions.cell)} and {quoted(other)}; "
                    "give each cell a file of its own, or name that column in files.columns.test"
                )

    def _numbering(self) -> dict[str, Floats]:
        columns, running = {}, self._running
        for role, name in (("cycle", "cycle"), ("step", "step_id"), ("step_count", "step_count")):
            if self._block.has(role):
                numbers = self._values[role]
                columns[name] = np.where((numbers == np.floor(numbers)) & (numbers >= 0), numbers, np.nan)
        if "step_id" in columns and "step_count" not in columns:
            step = running.filled("step", columns["step_id"], -1.0)
            columns["step_count"] = running.total("step count", step != running.before("last step", step))
        elif "step_count" in columns:
            columns.setdefault("step_id", columns["step_count"])
        return columns

    def _celsius(self, role: str) -> Floats:
        units = self._settings.units
        unit = units.get(role, units.get("temperature", "") if role in PROBE_ROLES else "")
        return probes.celsius(self._running, role, self._values[role], unit or self._header.columns[role].unit)

    def _temperatures(self) -> dict[str, Floats]:
        columns = {}
        if probes_c := {role: self._celsius(role) for role in PROBE_ROLES if role in self._block.columns}:
            columns["temperature_c"], faults = probes.hottest(self._running, probes_c)
            for fault in faults:
                remark = f"the probe {self._values.label(fault.role)} {fault.problem}; the other probes are watched"
                for row in np.flatnonzero(fault.begins).tolist():
                    self._values.note(row, remark, "probe")
        if self._block.has("ambient_temperature"):
            columns["ambient_temperature_c"] = self._celsius("ambient_temperature")
        return columns

    def _active_mass_mg(self) -> float | None:
        counters = [role for role in COUNTER_ROLES if self._block.has(role)]
        if not (counters and self._block.has("specific_capacity")):
            return None
        specific_ah_g = self._values["specific_capacity"]
        capacity_ah = np.fmax.reduce([np.abs(self._values[role]) for role in counters])
        for row in self._values.first_rows("mass shown", (specific_ah_g >= _EXACT_SPECIFIC_AH_G) & (capacity_ah > 0)):
            mass_mg = float(f"{1000 * capacity_ah[row] / specific_ah_g[row]:.4g}")
            return None if math.isclose(mass_mg, 1000, rel_tol=0.01) else mass_mg  # one gram: none was entered
        return None

    def _impedance(self) -> dict[str, Floats]:
        _, first, second = self._header.impedance_roles
        values, stated = self._values, self._settings.imaginary_sign
        turned = self._header.columns[second].negated if stated == "auto" else stated == "capacitive_positive"
        frequency_hz, real, imaginary = values["frequency"], values[first], values[second]
        imaginary = 0.0 - imaginary if turned else imaginary
        real = 0.0 - real if self._header.columns[first].negated else real
        if second == "z_phase":
            real, imaginary = real * np.cos(np.radians(imaginary)), real * np.sin(np.radians(imaginary))
        if stated == "auto" and not self._header.dialect.signs_known:
            slow = (frequency_hz > 0) & (frequency_hz < 100)
            inductive = self._running.total("inductive", slow & (imaginary > 0))
            if (wrong := (inductive >= 5) & (inductive > 0.9 * self._running.total("slow", slow))).any():
                raise FileError(
                    f"{values.where(wrong)}: {values.label(second)} makes the cell inductive below 100 Hz; set "
                    'files.imaginary_sign to "capacitive_positive" or "capacitive_negative", as the file has it'
                )
        return {"frequency_hz": frequency_hz, "z_real_ohm": real, "z_imag_ohm": imaginary}

    def _written_current_a(self, flowing_s: Floats) -> Floats:
        values = self._values
        if self._block.has("current"):
            current_a = values["current"]
            large = np.abs(current_a) > _LARGEST_CURRENT_A
            # One wild sample is a glitch, and the segmenter's to deal with.
            lasting = large.any() and (large & (self._running.total("large currents", large) >= 10)).any()
            if lasting and "current" not in self._settings.units:
                raise FileError(
                    f"{values.where(large)}: {values.label('current')} is over {_LARGEST_CURRENT_A} A; "
                    'set files.units.current, such as "mA"'
                )
            return current_a
        # BioLogic may record only what it controls, and the charge that has passed.
        mode, current_a = values["control_mode"], np.full(len(self._block), np.nan)
        if self._block.has("net_capacity"):
            change_ah = values["net_capacity"] - self._running.before("net charge", values["net_capacity"])
            np.divide(change_ah * 3600, flowing_s, out=current_a, where=flowing_s > 0)
        if self._block.has("control_current"):
            current_a = np.where(mode == _CONSTANT_CURRENT, values["control_current"], current_a)
        return np.where(mode == _REST, 0.0, current_a)

    def _directed(self, current_a: Floats, flowing_s: Floats) -> tuple[Floats, Flags]:
        """The current with the direction that a state or the counters give, and the rows from which there is one."""
        has, running = self._block.has, self._running
        if not self._block.has_direction:
            return current_a, np.zeros(len(current_a), dtype=bool)
        direction = np.full(len(current_a), np.nan)
        if self._header.load_directions:
            direction = sign.direction_of_listed(running, current_a, self._header.load_directions)
        if has("state"):
            direction = for_each_distinct(self._block.columns["state"], sign.direction_of_state)
        if has("charge_capacity", "discharge_capacity"):
            counters_ah = self._values["charge_capacity"], self._values["discharge_capacity"]
            counted = sign.direction_of_counters(running, *counters_ah, np.abs(current_a) * flowing_s / 3600)
            direction = np.where(np.isnan(direction), counted, direction)
        directed_a = sign.follow_direction(running, current_a, direction)
        return directed_a, running.peak("has direction", np.abs(direction)) > 0

    def _reconsider_sign(self, current_a: Floats, voltage_v: Floats, trend: Floats) -> None:
        running = self._running
        if running.bounds("sign rows")[0] >= EVIDENCE_ROWS:
            return
        counted = running.total("sign rows", np.ones(len(trend))) <= EVIDENCE_ROWS
        is_reversed = sign.looks_reversed(running, current_a, voltage_v, trend, counted)
        turns = (is_reversed != running.before("sign reversed", is_reversed, 0.0)).any()
        if self._values.is_new and turns and running.at_end(is_reversed != self._conventions.current_is_reversed):
            raise PastChangedError(f"{self._values.name}: new rows show that the current has the other sign")

    def _signed(self, written_a: Floats, voltage_v: Floats, flowing_s: Floats) -> Floats:
        if (stated := self._settings.current_sign) != "auto":
            return written_a if stated == "charge_positive" else 0.0 - written_a
        current_a, has_direction = self._directed(written_a, flowing_s)
        if self._header.dialect.signs_known:
            return current_a
        trend = sign.voltage_trend(self._running, current_a, voltage_v)
        if self._block.leaves_sign_open:
            self._reconsider_sign(current_a, voltage_v, trend)
        if self._conventions.current_is_reversed:
            current_a, trend = 0.0 - current_a, -trend
        if (wrong := (trend < 0) & ~has_direction).any():
            raise FileError(
                f"{self._values.where(wrong)}: the voltage moves against the sign of {self._values.label('current')}. "
                'Set files.current_sign to "discharge_positive" or "charge_positive", as the file has it; if the '
                "current has no sign, name the column that gives its direction in files.columns.state"
            )
        return current_a

    def _current_and_counters(self, columns: dict[str, Floats]) -> dict[str, Floats]:
        values = self._values
        counters_ah = {role: values[role] for role in COUNTER_ROLES if self._block.has(role)}
        flowing_s: Floats = np.empty(0)  # needed only to compare with counters
        if counters_ah:
            step_time_s = values["step_time"] if self._block.has("step_time") else None
            flowing_s = intervals_s(self._running, columns["test_time_s"], step_time_s)
        current_a = self._signed(self._written_current_a(flowing_s), columns["voltage_v"], flowing_s)
        if not counters_ah:
            return {"current_a": current_a}
        if (wrong := out_of_scale(self._running, counters_ah, current_a, flowing_s)).any():
            role = next(iter(counters_ah))
            raise FileError(
                f"{values.where(wrong)}: {values.label(role)} is far from the current times the time, so a unit is "
                f'wrong; set files.units, such as current = "mA", or files.columns.{role} = "" to do without it'
            )
        reverses = self._conventions.current_is_reversed or self._settings.current_sign == "discharge_positive"
        if reverses and "net_capacity" in counters_ah:
            counters_ah["net_capacity"] = 0.0 - counters_ah["net_capacity"]
        return {"current_a": current_a} | counter_columns(counters_ah)

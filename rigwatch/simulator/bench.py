"""A simulated cell on a channel, which runs one step after another and logs its rows."""

from typing import Final

import numpy as np

from btpf.packing import Floats
from rigwatch.simulator.electrochemistry import NEW_TIME_CONSTANTS_S, Condition

_SLOW: Final = slice(3, None)  # the elements that take longer than a sample to settle
_TIME_CONSTANTS_S: Final = NEW_TIME_CONSTANTS_S[_SLOW]
_VOLTAGE_NOISE_V: Final = 1e-4
_CURRENT_NOISE_A: Final = 2e-4
_FIRST_SAMPLE_S: Final = 0.1
_HOLD_INTERVAL_S: Final = 30.0
_SEARCH_POINTS: Final = 200


class Bench:
    def __init__(self, cell: Condition, stored_ah: float, time_s: float, random: np.random.Generator) -> None:
        self.cell, self.stored_ah, self.time_s, self._random = cell, stored_ah, time_s, random
        self._element_a = np.zeros(len(_TIME_CONSTANTS_S))
        self._rows: list[Floats] = []

    def take_rows(self) -> Floats:
        """The rows since the last call: Unix time, step id, voltage, current and temperature."""
        rows, self._rows = np.concatenate(self._rows), []
        return rows

    def wait(self, duration_s: float) -> None:
        """Off the channel, so that nothing is logged."""
        self._advance(0.0, duration_s)

    def run(self, step_id: int, current_a: float, duration_s: float, interval_s: float = 60.0) -> float:
        """A rest or a constant current for a time. Gives the size of the charge that passed."""
        time_s = np.concatenate(([_FIRST_SAMPLE_S], np.arange(interval_s, duration_s - 0.01, interval_s), [duration_s]))
        self._log(step_id, self.time_s + time_s, self._voltage_v(current_a, time_s), np.full(len(time_s), current_a))
        self._advance(current_a, duration_s)
        return abs(current_a) * duration_s / 3600

    def time_to_s(self, current_a: float, limit_v: float) -> float:
        """How long this current would take to bring the voltage to a limit."""
        least_ah, most_ah = self.cell.stored_limits_ah
        low_s, high_s = 0.0, float((most_ah if current_a > 0 else least_ah) - self.stored_ah) * 3600 / current_a
        for _ in range(3):
            time_s = np.linspace(low_s, high_s, _SEARCH_POINTS)
            beyond = max(int((np.sign(current_a) * (self._voltage_v(current_a, time_s) - limit_v) >= 0).argmax()), 1)
            low_s, high_s = float(time_s[beyond - 1]), float(time_s[beyond])
        return max(high_s, 2 * _FIRST_SAMPLE_S)

    def run_to(self, step_id: int, current_a: float, limit_v: float, interval_s: float = 60.0) -> float:
        return self.run(step_id, current_a, self.time_to_s(current_a, limit_v), interval_s)

    def hold(self, step_id: int, voltage_v: float, start_a: float, end_a: float) -> None:
        """A constant voltage, until the charging current has fallen to `end_a`."""
        rows, current_a = [], start_a
        stored_ah = np.linspace(self.stored_ah, float(self.cell.stored_limits_ah[1]), _SEARCH_POINTS)
        open_v, resistances_ohm = self.cell.open_circuit_v(stored_ah), self.cell.resistances_ohm
        pending_ohm = resistances_ohm[_SLOW] * np.exp(-_HOLD_INTERVAL_S / _TIME_CONSTANTS_S)
        ohm = float(resistances_ohm.sum() - pending_ohm.sum())
        while current_a > end_a:
            ahead_v = float(np.interp(self.stored_ah + current_a * _HOLD_INTERVAL_S / 3600, stored_ah, open_v))
            current_a = max((voltage_v - ahead_v - float(pending_ohm @ self._element_a)) / ohm, 0.9 * end_a)
            self._advance(current_a, _HOLD_INTERVAL_S)
            rows.append((self.time_s, voltage_v, current_a))
        if rows:
            time_s, held_v, currents_a = np.array(rows).T
            self._log(step_id, time_s, held_v, currents_a)

    def _voltage_v(self, current_a: float, time_s: Floats) -> Floats:
        resistances_ohm = self.cell.resistances_ohm
        pending_v = (resistances_ohm[_SLOW] * (current_a - self._element_a)) @ np.exp(
            -time_s / _TIME_CONSTANTS_S[:, None]
        )
        open_v = self.cell.open_circuit_v(self.stored_ah + current_a * time_s / 3600)
        return np.asarray(open_v + current_a * resistances_ohm.sum() - pending_v)

    def _advance(self, current_a: float, duration_s: float) -> None:
        self._element_a = current_a + (self._element_a - current_a) * np.exp(-duration_s / _TIME_CONSTANTS_S)
        self.stored_ah += current_a * duration_s / 3600
        self.time_s += duration_s

    def _log(self, step_id: int, time_s: Floats, voltage_v: Floats, current_a: Floats) -> None:
        noise = self._random.standard_normal((3, len(time_s)))
        voltage_v = voltage_v + _VOLTAGE_NOISE_V * noise[0]
        current_a = current_a + _CURRENT_NOISE_A * noise[1] * (current_a != 0)
        temperature_c = self.cell.ambient_c + 0.04 * noise[2]
        self._rows.append(np.column_stack((time_s, np.full(len(time_s), step_id), voltage_v, current_a, temperature_c)))

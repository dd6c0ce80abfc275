"""A simulated ageing study: cycled and shelf cells with check-ups, as cycler files, and what is true of them."""

import csv
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Final, NamedTuple

import numpy as np

from btpf.errors import RigwatchError
from btpf.packing import Floats
from connectors.datasets.writing import new_folder, write_cell_list
from rigwatch.simulator.ageing import age
from rigwatch.simulator.bench import Bench
from rigwatch.simulator.electrochemistry import NOMINAL_CAPACITY_AH, Condition, electrode_curves
from rigwatch.simulator.protocol import CV_END_A, LOWER_V, UPPER_V
from rigwatch.simulator.rig import CHEMISTRY

TRUTH_FOLDER: Final = "truth"
FILES_FOLDER: Final = "exports"

_DAY_S: Final = 86_400.0
_START_UNIX_TIME_S: Final = 1_767_225_600.0  # the start of 2026
_ONE_C_A: Final = NOMINAL_CAPACITY_AH
_SLOW_A: Final = _ONE_C_A / 10
_PULSE_A: Final = _ONE_C_A
_PULSE_S: Final = 10.0
_PULSE_LEVELS: Final = 5
_STORAGE_DAYS: Final = 28
_HEADERS: Final = (
    "Test Time / s,Unix Time / s,Step ID,Voltage / V,Current / A,Surface Temperature / degC",
    "Test_Time(s),DateTime,Step_Index,Voltage(V),Current(A),Temperature(C)",
)
"""Of the cycler for ageing, and of the one for check-ups."""


class TrueCheckup(NamedTuple):
    cell_id: str
    checkup: int
    day: float
    cycles_before: int
    capacity_ah: float
    resistance_ohm: float
    """At 10 s and 50 % SoC."""
    lli: float
    lam_positive: float
    lam_negative: float


@dataclass(frozen=True, kw_only=True)
class SimulatedCampaign:
    """Of every three cells, one is cycled in one long file, one moves to another cycler for its check-ups, and one
    lies on a shelf. In the first three, the third check-up is aborted and repeated."""

    cells: int = 6
    checkups: int = 7
    cycles_between: int = 25
    seed: int = 0
    chemistry: str = CHEMISTRY
    """Its name in the cell list. Cells of another name are learnt from apart."""

    def __post_init__(self) -> None:
        for name, least in {"cells": 1, "checkups": 1, "cycles_between": 6, "seed": 0}.items():
            if getattr(self, name) < least:
                raise RigwatchError(f"the simulator's {name} is {getattr(self, name)}, and must be at least {least}")

    def write(self, folder: Path) -> list[TrueCheckup]:
        """Write the cycler files and their cell list, and beside them the true values and the electrodes' curves."""
        truth: list[TrueCheckup] = []
        with new_folder(folder):
            for name in (FILES_FOLDER, TRUTH_FOLDER):
                (folder / name).mkdir()
            cell_list = []
            for number in range(1, self.cells + 1):
                test = _Test(self, number)
                for name, cycler, rows in test.files():
                    table = np.column_stack((rows[:, 0] - rows[0, 0] + 0.1, rows))
                    formats = ["%.3f", "%.3f", "%d", "%.5f", "%.5f", "%.2f"]
                    np.savetxt(folder / FILES_FOLDER / name, table, formats, ",", header=_HEADERS[cycler], comments="")
                truth += test.truth
                known = {
                    "cell_id": test.cell_id,
                    "chemistry": self.chemistry,
                    "nominal_capacity_ah": NOMINAL_CAPACITY_AH,
                }
                cell_list.append({**known, "group": "shelf" if test.is_shelved else "cycled"})
            write_cell_list(folder / FILES_FOLDER, cell_list)
            with (folder / TRUTH_FOLDER / "checkups.csv").open("w", encoding="utf-8", newline="") as stream:
                csv.writer(stream).writerows([TrueCheckup._fields, *truth])
            for name, curve in zip(("positive", "negative"), electrode_curves(), strict=True):
                np.savetxt(
                    folder / TRUTH_FOLDER / f"{name}.csv", curve, "%.6f", ",", header="soc,voltage_v", comments=""
                )
        return truth


class _Test:
    """One cell's way through the campaign."""

    def __init__(self, campaign: SimulatedCampaign, number: int) -> None:
        self._campaign, self._is_aborted = campaign, number <= 3
        self._is_in_one_file, self.is_shelved = number % 3 == 1, number % 3 == 0
        self.cell_id = f"{'shelf' if self.is_shelved else 'cycled'}-{number:02d}"
        self.truth: list[TrueCheckup] = []
        random = np.random.default_rng([campaign.seed, number])
        self._cycles = max(campaign.checkups - 1, 1) * campaign.cycles_between
        self._ages = age(random, self._cycles + 1, 1.15 * self._cycles, None)
        self._bench = Bench(self._ages[0], 0.4 * NOMINAL_CAPACITY_AH, _START_UNIX_TIME_S, random)

    def files(self) -> Iterator[tuple[str, int, Floats]]:
        """Each file's name, its cycler and its rows."""
        bench, between = self._bench, self._campaign.cycles_between
        for number in range(1, self._campaign.checkups + 1):
            cycles = (number - 1) * between
            start_s = bench.time_s
            if self._is_aborted and number == 3:
                self._begin_checkup()
                bench.run(23, -_SLOW_A, 0.6 * bench.time_to_s(-_SLOW_A, LOWER_V), 120)
                yield from self._cut(f"checkup-{number:02d}-aborted", 1, 0.8 * _DAY_S)
            self._checkup(number, start_s, 0 if self.is_shelved else cycles)
            yield from self._cut(f"checkup-{number:02d}", 1, 3600)
            if number == self._campaign.checkups:
                break
            if self.is_shelved:
                bench.wait(_STORAGE_DAYS * _DAY_S)
                self._age_to(round(0.6 * self._cycles * np.sqrt((cycles + between) / self._cycles)))
                continue
            for cycle in range(cycles + 1, cycles + between + 1):
                self._ageing_cycle()
                self._age_to(cycle)
            yield from self._cut(f"ageing-{number:02d}", 0, 3600)
        if self._is_in_one_file:
            yield f"{self.cell_id}.csv", 0, bench.take_rows()

    def _cut(self, name: str, cycler: int, pause_s: float) -> Iterator[tuple[str, int, Floats]]:
        if self._is_in_one_file:
            self._bench.run(9, 0.0, pause_s, 600)
        else:
            yield f"{self.cell_id}_{name}.csv", cycler, self._bench.take_rows()
            self._bench.wait(pause_s)

    def _age_to(self, cycle: int) -> None:
        """Lithium is lost from the anode, as far as it holds any."""
        bench, cell = self._bench, self._ages[cycle]
        lost_ah = float(bench.cell.lithium_ah - cell.lithium_ah)
        bench.stored_ah, bench.cell = max(bench.stored_ah - lost_ah, min(bench.stored_ah, 0.05)), cell

    def _charge(self, step_id: int, current_a: float, rest_s: float) -> None:
        self._bench.run_to(step_id, current_a, UPPER_V, 120)
        self._bench.hold(step_id + 1, UPPER_V, current_a, CV_END_A)
        self._bench.run(step_id + 2, 0.0, rest_s, 300)

    def _ageing_cycle(self) -> None:
        self._charge(1, 0.7 * _ONE_C_A, 600)
        self._bench.run_to(4, -_ONE_C_A, LOWER_V)
        self._bench.run(5, 0.0, 600, 300)

    def _begin_checkup(self) -> None:
        self._bench.run(19, 0.0, 600, 300)
        self._charge(20, _ONE_C_A / 2, 1800)

    def _checkup(self, number: int, start_s: float, cycles_before: int) -> None:
        """A slow cycle, a pulse train, and the step that prepares for ageing or storage."""
        bench = self._bench
        self._begin_checkup()
        capacity_ah = bench.run_to(23, -_SLOW_A, LOWER_V, 120)
        bench.run(24, 0.0, 1800, 300)
        self._charge(25, _SLOW_A, 1800)
        resistance_ohm = _resistance_ohm(bench.cell, bench.stored_ah - capacity_ah / 2)
        for _ in range(_PULSE_LEVELS):
            bench.run(30, -_ONE_C_A / 2, 0.12 * 2 * 3600)
            bench.run(31, 0.0, 3600, 300)
            bench.run(32, -_PULSE_A, _PULSE_S, 0.5)
            bench.run(33, 0.0, 40, 5)
            bench.run(34, 0.75 * _PULSE_A, _PULSE_S, 0.5)
            bench.run(35, 0.0, 40, 5)
        bench.run_to(36, -_ONE_C_A / 2, LOWER_V)
        bench.run(37, 0.0, 600, 300)
        if self.is_shelved:
            bench.run(38, _ONE_C_A / 2, 3600 * capacity_ah / _ONE_C_A)
            bench.run(39, 0.0, 600, 300)
        new, cell = self._ages[0], bench.cell
        lli, positive, negative = (
            round(float(1 - getattr(cell, name) / getattr(new, name)), 5)
            for name in ("lithium_ah", "cathode_ah", "anode_ah")
        )
        day = round((start_s - _START_UNIX_TIME_S) / _DAY_S, 3)
        self.truth.append(
            TrueCheckup(self.cell_id, number, day, cycles_before, capacity_ah, resistance_ohm, lli, positive, negative)
        )


def _resistance_ohm(cell: Condition, stored_ah: float) -> float:
    """Of a pulse from full rest, by the model alone."""
    start_ah = np.array([stored_ah])
    loaded_v = cell[None].loaded_v(start_ah, np.array([-_PULSE_A]), np.array([_PULSE_S]))
    return float((cell.open_circuit_v(start_ah) - loaded_v)[0]) / _PULSE_A

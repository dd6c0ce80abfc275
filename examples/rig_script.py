"""A rig script that reports to rigwatch. Its instrument is simulated: put your own in its place.

python examples/rig_script.py lab.db
rigwatch export cycles --store lab.db
"""

import sys
from collections.abc import Iterator

import rigwatch

INTERVAL_S = 60.0
CYCLES = 3


def cycle_readings(capacity_ah: float) -> Iterator[tuple[float, float]]:
    """Current and voltage, once an interval, through a charge, a rest, a discharge and a rest."""
    rows = 60
    for direction in (1, -1):
        current_a = direction * capacity_ah * 3600 / (rows * INTERVAL_S)
        for row in range(1, rows + 1):
            yield current_a, 3.6 + direction * 1.2 * (row / rows - 0.5)
        for _ in range(10):
            yield 0.0, 3.6 + direction * 0.55


def main(store: str) -> None:
    with rigwatch.connect(store=store) as connection:  # or kafka="localhost:9092"
        cell = connection.cell("example-01", rig="simulated-bench", channel=1, nominal_capacity_ah=2.0)
        test_time_s = 0.0
        for cycle in range(1, CYCLES + 1):
            for current_a, voltage_v in cycle_readings(capacity_ah=2.0 - 0.01 * cycle):
                test_time_s += INTERVAL_S
                cell.sample(test_time_s=test_time_s, voltage_v=voltage_v, current_a=current_a, cycle=cycle)
            cell.sweep(
                frequency_hz=[1000.0, 10.0, 0.1],
                z_real_ohm=[0.022, 0.030, 0.036 + 0.001 * cycle],
                z_imag_ohm=[-0.001, -0.004, -0.002],
                cycle=cycle,
            )
        cell.end()


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "lab.db")

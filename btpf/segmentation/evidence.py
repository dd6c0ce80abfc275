"""What was noticed, mended or assumed in the samples. It adds up by step, and ends in the note of a cycle."""

from collections.abc import Mapping
from typing import Final, NamedTuple

MENDED: Final = "mended"
"""The number of single wrong samples that were replaced or left out."""
STALE: Final = "stale"
"""The number of steps whose first sample showed the current of an earlier step."""
REORDERED: Final = "reordered"
"""The number of blocks of rows that were put back in order."""
LATE: Final = "late"
"""The number of blocks of rows that came too late to be put back."""
LATE_IN_HOLE_S: Final = "late_in_hole_s"
"""The test time after which the latest such block belonged. It does not add up."""
FALSE_LOAD_ROWS: Final = "false_load_rows"
"""The number of rows that show a current, while the counter and the voltage show a rest."""
INTEGRATED_AH: Final = "integrated_ah"
"""Charge that was taken from the current, because the counter stood still or jumped."""
UNCERTAIN_AH: Final = "uncertain_ah"
"""By how much the charge may be wrong, because the log does not show what the current did."""
NO_VOLTAGE_AH: Final = "no_voltage_ah"
"""Charge that passed while no voltage was logged."""
CURRENT_RISES: Final = "current_rises"
"""How often the current rose suddenly within a step, as it does in pulses and drive cycles."""
IDLE_S: Final = "idle_s"
"""Test time within a step in which no current flowed."""
PAUSED_S: Final = "paused_s"
"""Wall-clock time within a step in which the test time stood still."""
RESTARTED: Final = "restarted"
"""How often the test time started again."""
STEPPED_BACK: Final = "stepped_back"
"""How often it went far back, but not to its start."""
CLOCK_WENT_BACK: Final = "clock_went_back"
"""How often the wall clock went back with the test time, by more than summer time does."""

Evidence = Mapping[str, float]


class Mark(NamedTuple):
    """Evidence about one row."""

    column: int
    kind: str
    amount: float = 1.0


def added(evidence: Evidence, more: Evidence) -> Evidence:
    if not more:
        return evidence
    sums = {kind: amount + (kind != LATE_IN_HOLE_S) * evidence.get(kind, 0.0) for kind, amount in more.items()}
    return {**evidence, **sums}

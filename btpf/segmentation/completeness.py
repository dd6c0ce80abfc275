"""Whether a discharge finished, and whether it measures the cell's capacity. Judged by the cell's earlier cycles."""

import math
from typing import Final, NamedTuple

from msgspec import Struct

from btpf.segmentation.phase import Phase

_SAME_CAPACITY: Final = 0.97
_STILL_FULL: Final = 0.85  # a window that is narrowed for good still counts as full if it keeps this much
_LEAST_FIRST_SHARE_OF_NOMINAL: Final = 0.5


class Verdict(NamedTuple):
    complete: bool
    measures_capacity: bool
    note: str = ""
    widens: bool = False
    """It shows that the cycles before it, which were taken for full, were partial."""


class Habit(Struct):
    """What the cell's cycles have been like."""

    full_ah: float | None = None
    top_v: float = math.nan
    cutoff_v: float = math.nan
    previous_end_v: float = math.nan
    usual_end_v: float = math.nan
    """Where discharges end by schedule, if not at the cut-off: the last voltage at which two in a row ended."""
    discharge_steps: int = 1
    largest_ah: float = 0.0

    def judge(self, charge: Phase | None, discharge: Phase, nominal_ah: float | None) -> Verdict:
        if discharge.has_gap:
            return Verdict(False, False, "part of the discharge is missing")
        if discharge.net_ah <= 0:
            return Verdict(False, False, "the discharge drew no charge")
        if self.full_ah is None:
            return self._judge_first(charge, discharge, nominal_ah)
        share = discharge.net_ah / self.full_ah
        reached_cutoff = discharge.limit_v <= self.cutoff_v + self._slack_v(discharge)
        scheduled = not discharge.cut_short and (share >= _SAME_CAPACITY or self._ends_as_usual(discharge))
        if not (reached_cutoff or scheduled):
            return Verdict(
                False,
                False,
                f"the discharge stopped at {discharge.limit_v:.3f} V, above the cut-off of {self.cutoff_v:.3f} V",
            )
        reached_top = charge is None or not charge.limit_v < self.top_v - 3 * self._slack_v(charge)
        if (reached_cutoff and reached_top) or share >= (_STILL_FULL if scheduled and reached_top else _SAME_CAPACITY):
            return Verdict(True, True, widens=self._is_widened_by(charge, discharge))
        return Verdict(True, False, "a partial cycle: it does not span the cell's voltage window")

    def _judge_first(self, charge: Phase | None, discharge: Phase, nominal_ah: float | None) -> Verdict:
        returned_all = charge is not None and 0.98 <= charge.net_ah / discharge.net_ah <= 1.02
        if discharge.cut_short and not returned_all:
            return Verdict(False, False, "the data breaks off during the first discharge")
        if nominal_ah and discharge.net_ah < _LEAST_FIRST_SHARE_OF_NOMINAL * nominal_ah:
            return Verdict(True, False, "a partial cycle: under half the nominal capacity, and no full one before it")
        return Verdict(True, True)

    def learn(self, charge: Phase | None, discharge: Phase, verdict: Verdict) -> None:
        if verdict.measures_capacity:
            self.full_ah, self.cutoff_v = discharge.net_ah, discharge.limit_v
            self.top_v = math.nan if charge is None else charge.limit_v
            self.largest_ah = max(self.largest_ah, discharge.net_ah)
        if verdict.complete:
            self.discharge_steps = discharge.steps
        if not discharge.cut_short:
            if abs(discharge.limit_v - self.previous_end_v) <= self._slack_v(discharge):
                self.usual_end_v = discharge.limit_v
            self.previous_end_v = discharge.limit_v

    def _is_widened_by(self, charge: Phase | None, discharge: Phase) -> bool:
        """More charge alone is not enough: two discharges run into one where the charge between them is not logged."""
        deeper = discharge.limit_v < self.cutoff_v - 3 * self._slack_v(discharge)
        higher = charge is not None and charge.limit_v > self.top_v + 3 * self._slack_v(charge)
        return (deeper or higher) and self.largest_ah < _STILL_FULL * discharge.net_ah

    def _ends_as_usual(self, discharge: Phase) -> bool:
        slack_v = self._slack_v(discharge)
        return any(abs(discharge.limit_v - end_v) <= slack_v for end_v in (self.previous_end_v, self.usual_end_v))

    def _slack_v(self, phase: Phase) -> float:
        """A sparse log stops short of a limit by a few of its own moves, which grow towards the end."""
        return 0.01 * abs(phase.limit_v - phase.opening.voltage_v) + 0.005 + 2.5 * phase.last_move_v

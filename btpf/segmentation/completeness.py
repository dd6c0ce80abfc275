"""Whether a discharge finished, and whether it measures the cell's capacity. Judged by the cell's earlier cycles.

In an anode half cell the two phases change places: `charge` is the lithiation, and `discharge` the delithiation.
"""

import math
from typing import Final, NamedTuple

from msgspec import Struct

from btpf.audit.findings import CONTRADICTED
from btpf.segmentation.evidence import INTEGRATED_AH
from btpf.segmentation.phase import Phase
from btpf.segmentation.table import DISCHARGE

_SAME_CAPACITY: Final = 0.97
_STILL_FULL: Final = 0.85  # a window that is narrowed for good still counts as full if it keeps this much
_LEAST_FIRST_SHARE_OF_NOMINAL: Final = 0.5
_LONGEST_PULSE_S: Final = 60.0
_LEAST_SPAN: Final = 0.05  # of the voltage: no chemistry gives its whole capacity in less
_SAME_AS_CHARGE: Final = 0.006
_SPARSE_SHARE: Final = 0.015
_MOST_GAIN: Final = 1.2
MOST_UNCERTAIN: Final = 0.009
_MOST_UNLOGGED: Final = 0.011  # this estimate errs high, since the voltage falls ever faster near the cut-off


class Completeness(NamedTuple):
    complete: bool
    measures_capacity: bool
    note: str = ""
    widens: bool = False
    """It shows that the cycles before it, which were taken for full, were partial."""


class UsualCycle(Struct):
    """What the cell's cycles have been like."""

    full_ah: float | None = None
    top_v: float = math.nan
    cutoff_v: float = math.nan
    previous_end_v: float = math.nan
    usual_end_v: float = math.nan
    """Where discharges end by schedule, if not at the cut-off: the last voltage at which two in a row ended."""
    discharge_steps: int = 1
    largest_ah: float = 0.0
    current_a: float | None = None

    def judge(self, charge: Phase | None, discharge: Phase, nominal_ah: float | None) -> Completeness:
        if discharge.has_gap:
            return Completeness(False, False, f"part of the {discharge.name} is missing")
        if discharge.net_ah <= 0:
            return Completeness(False, False, f"the {discharge.name} moved no charge")
        if self.full_ah is None:
            verdict = _judge_first(charge, discharge, nominal_ah)
        else:
            verdict = self._judge_window(charge, discharge, discharge.net_ah / self.full_ah)
        doubt = self._doubt(charge, discharge, verdict) if verdict.measures_capacity else ""
        return Completeness(True, False, doubt) if doubt else verdict

    def learn(self, charge: Phase | None, discharge: Phase, verdict: Completeness) -> None:
        if verdict.measures_capacity:
            self.full_ah, self.cutoff_v, self.current_a = discharge.net_ah, discharge.limit_v, discharge.current_a
            self.top_v = math.nan if charge is None else charge.limit_v
            self.largest_ah = max(self.largest_ah, discharge.net_ah)
        if verdict.complete:
            self.discharge_steps = discharge.steps
        if not discharge.cut_short:
            if abs(discharge.limit_v - self.previous_end_v) <= _slack_v(discharge):
                self.usual_end_v = discharge.limit_v
            self.previous_end_v = discharge.limit_v

    def _judge_window(self, charge: Phase | None, discharge: Phase, share: float) -> Completeness:
        reached_cutoff = _short_v(discharge, self.cutoff_v) <= _slack_v(discharge)
        scheduled = not discharge.cut_short and (share >= _SAME_CAPACITY or self._ends_as_usual(discharge))
        if not (reached_cutoff or scheduled):
            side = "above" if discharge.direction == DISCHARGE else "below"
            stop = f"the {discharge.name} stopped at {discharge.limit_v:.3f} V"
            return Completeness(False, False, f"{stop}, {side} the cut-off of {self.cutoff_v:.3f} V")
        reached_top = charge is None or not _short_v(charge, self.top_v) > 3 * _slack_v(charge)
        if (reached_cutoff and reached_top) or share >= (_STILL_FULL if scheduled and reached_top else _SAME_CAPACITY):
            return Completeness(True, True, widens=self._is_widened_by(charge, discharge))
        return Completeness(True, False, "a partial cycle: it does not span the cell's voltage window")

    def _doubt(self, charge: Phase | None, discharge: Phase, verdict: Completeness) -> str:
        """Why a discharge that looks full gives no capacity all the same."""
        name = discharge.name
        if CONTRADICTED in discharge.evidence:
            return f"the samples of the {name} contradict each other, so it gives no capacity"
        uncertain_ah = discharge.uncertain_ah
        if discharge.is_pulsed and discharge.is_counted:  # the current is a poor stand-in for the counter here
            uncertain_ah += 2 * abs(discharge.evidence.get(INTEGRATED_AH, 0.0))
        if uncertain_ah and _is_borne_out(charge, discharge):
            uncertain_ah = 0.0
        if uncertain_ah > MOST_UNCERTAIN * discharge.net_ah:
            return f"the log does not show the current of the {name} well enough to give the capacity to 1 %"
        most_share = MOST_UNCERTAIN if discharge.is_pulsed else _MOST_UNLOGGED
        if uncertain_ah + self._unlogged_end_ah(discharge) > most_share * discharge.net_ah:
            return f"the end of the {name} was not logged, so the capacity may be more than 1 % too low"
        if self.largest_ah and discharge.net_ah > _MOST_GAIN * self.largest_ah and not verdict.widens:
            is_slower = (discharge.current_a or 0.0) < 0.8 * (self.current_a or math.inf)
            if charge is not None and discharge.net_ah > 1.1 * charge.net_ah and not is_slower:
                return f"the {name} gave far more than the {charge.name} before it, and than the cell has ever held"
        return ""

    def _unlogged_end_ah(self, discharge: Phase) -> float:
        """The charge between the last sample and the cut-off, if the voltage kept its last slope."""
        if math.isnan(self.cutoff_v):
            return discharge.lost_end_ah
        short_v = _short_v(discharge, self.cutoff_v)
        if short_v <= 0.01 or (abs(discharge.limit_v - self.previous_end_v) < 0.003 and not discharge.lost_end_ah):
            # In a pulse the voltage may touch the cut-off well before the end.
            is_sparse = discharge.is_pulsed and discharge.last_ah > _SPARSE_SHARE * discharge.net_ah
            return min(discharge.unseen_ah, discharge.last_ah) if is_sparse else 0.0
        if discharge.is_pulsed or not discharge.last_move_v:
            return discharge.unseen_ah
        return min(discharge.unseen_ah, short_v / discharge.last_move_v * discharge.last_ah)

    def _is_widened_by(self, charge: Phase | None, discharge: Phase) -> bool:
        """More charge alone is not enough: two discharges run into one where the charge between them is not logged."""
        deeper = _short_v(discharge, self.cutoff_v) < -3 * _slack_v(discharge)
        higher = charge is not None and _short_v(charge, self.top_v) < -3 * _slack_v(charge)
        return (deeper or higher) and self.largest_ah < _STILL_FULL * discharge.net_ah

    def _ends_as_usual(self, discharge: Phase) -> bool:
        slack_v = _slack_v(discharge)
        return any(abs(discharge.limit_v - end_v) <= slack_v for end_v in (self.previous_end_v, self.usual_end_v))


def _is_borne_out(charge: Phase | None, discharge: Phase) -> bool:
    """Whether a discharge without a counter gave back just what a well-counted charge had put in."""
    if charge is None or discharge.is_counted or math.isinf(discharge.uncertain_ah) or charge.has_gap:
        return False
    return abs(discharge.net_ah - charge.net_ah) + charge.uncertain_ah < _SAME_AS_CHARGE * discharge.net_ah


def _judge_first(charge: Phase | None, discharge: Phase, nominal_ah: float | None) -> Completeness:
    returned_all = charge is not None and 0.98 <= charge.net_ah / discharge.net_ah <= 1.02
    if discharge.cut_short and not returned_all:
        return Completeness(False, False, f"the data breaks off during the first {discharge.name}")
    if nominal_ah and discharge.net_ah < _LEAST_FIRST_SHARE_OF_NOMINAL * nominal_ah:
        return Completeness(True, False, "a partial cycle: under half the nominal capacity, and no full one before it")
    if not nominal_ah and discharge.is_fully_known:
        if discharge.load_s < _LONGEST_PULSE_S:
            return Completeness(True, False, f"the {discharge.name} is only a pulse, and does not measure the capacity")
        span_v = abs(discharge.limit_v - discharge.opening.voltage_v)
        if span_v < _LEAST_SPAN * abs(discharge.limit_v) and discharge.last_ah < discharge.capacity_ah / 2:
            return Completeness(True, False, f"a partial cycle: the voltage moved by only {span_v:.3f} V")
    return Completeness(True, True)


def _short_v(phase: Phase, limit_v: float) -> float:
    """How far the phase stopped short of a limit. Negative if it went beyond."""
    return phase.direction * (limit_v - phase.limit_v)


def _slack_v(phase: Phase) -> float:
    """A sparse log stops short of a limit by a few of its own moves, which grow towards the end."""
    return 0.01 * abs(phase.limit_v - phase.opening.voltage_v) + 0.005 + 2.5 * phase.last_move_v

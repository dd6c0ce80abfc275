"""Whether a discharge finished, and whether it measures the cell's capacity. Judged by the cell's earlier cycles.

In an anode half cell the two phases change places: `charge` is the lithiation, and `discharge` the delithiation.
"""

import math
from typing import NamedTuple

from msgspec import Struct

from btpf.audit.findings import CONTRADICTED
from btpf.segmentation import thresholds as limit
from btpf.segmentation.evidence import INTEGRATED_AH
from btpf.segmentation.phase import Phase
from btpf.segmentation.table import DISCHARGE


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
            if discharge.last_ah < limit.EMPTY_ROW_SHARE * discharge.net_ah and discharge.last_move_v > limit.GLITCH_V:
                self.cutoff_v -= discharge.direction * discharge.last_move_v
            self.top_v = math.nan if charge is None else charge.limit_v
            self.largest_ah = max(self.largest_ah, discharge.net_ah)
        if verdict.complete:
            self.discharge_steps = discharge.steps
        if discharge.handed_over or not discharge.cut_short:
            if abs(discharge.limit_v - self.previous_end_v) <= _slack_v(discharge):
                self.usual_end_v = discharge.limit_v
            self.previous_end_v = discharge.limit_v

    def _judge_window(self, charge: Phase | None, discharge: Phase, share: float) -> Completeness:
        reached_cutoff = _short_v(discharge, self.cutoff_v) <= _slack_v(discharge)
        scheduled = not discharge.cut_short and (share >= limit.SAME_CAPACITY_SHARE or self._ends_as_usual(discharge))
        if not (reached_cutoff or scheduled):
            side = "above" if discharge.direction == DISCHARGE else "below"
            stop = f"the {discharge.name} stopped at {discharge.limit_v:.3f} V"
            return Completeness(False, False, f"{stop}, {side} the cut-off of {self.cutoff_v:.3f} V")
        reached_top = charge is None or not _short_v(charge, self.top_v) > limit.FAR_RATIO * _slack_v(charge)
        least_share = self._least_narrowed_share(discharge) if scheduled and reached_top else limit.SAME_CAPACITY_SHARE
        if (reached_cutoff and reached_top) or share >= least_share:
            return Completeness(True, True, widens=self._is_widened_by(charge, discharge))
        return Completeness(True, False, "a partial cycle: it does not span the cell's voltage window")

    def _least_narrowed_share(self, discharge: Phase) -> float:
        """How much of the capacity a narrower window must keep to count as full."""
        is_faster = (discharge.current_a or 0.0) >= limit.FASTER_RATIO * (self.current_a or math.inf)
        is_near_empty = _short_v(discharge, self.cutoff_v) <= limit.STEEP_END_SHARE * abs(self.top_v - self.cutoff_v)
        return limit.AFTER_FORMATION_SHARE if is_faster and is_near_empty else limit.STILL_FULL_SHARE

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
        if uncertain_ah > limit.MOST_UNCERTAIN_SHARE * discharge.net_ah:
            return f"the log does not show the current of the {name} well enough to give the capacity to 1 %"
        most_share = limit.MOST_UNCERTAIN_SHARE if discharge.is_pulsed else limit.MOST_UNLOGGED_SHARE
        if uncertain_ah + self._unlogged_end_ah(discharge) > most_share * discharge.net_ah:
            return f"the end of the {name} was not logged, so the capacity may be more than 1 % too low"
        if self.largest_ah and discharge.net_ah > limit.MOST_GAIN_RATIO * self.largest_ah and not verdict.widens:
            is_slower = (discharge.current_a or 0.0) < limit.SLOWER_SHARE * (self.current_a or math.inf)
            if charge is not None and discharge.net_ah > limit.MOST_RETURN_RATIO * charge.net_ah and not is_slower:
                return f"the {name} gave far more than the {charge.name} before it, and than the cell has ever held"
        return ""

    def _unlogged_end_ah(self, discharge: Phase) -> float:
        """The charge between the last sample and the cut-off, if the voltage kept its last slope."""
        if math.isnan(self.cutoff_v):
            return discharge.lost_end_ah
        short_v = _short_v(discharge, self.cutoff_v)
        if short_v <= limit.AT_CUTOFF_V or (
            abs(discharge.limit_v - self.previous_end_v) < limit.SAME_END_V and not discharge.lost_end_ah
        ):
            # In a pulse the voltage may touch the cut-off well before the end.
            is_sparse = discharge.is_pulsed and discharge.last_ah > limit.SPARSE_SHARE * discharge.net_ah
            return min(discharge.unseen_ah, discharge.last_ah) if is_sparse else 0.0
        if discharge.is_pulsed or not discharge.last_move_v:
            return discharge.unseen_ah
        return min(discharge.unseen_ah, short_v / discharge.last_move_v * discharge.last_ah)

    def _is_widened_by(self, charge: Phase | None, discharge: Phase) -> bool:
        """More charge alone is not enough: two discharges run into one where the charge between them is not logged."""
        deeper = _short_v(discharge, self.cutoff_v) < -limit.FAR_RATIO * _slack_v(discharge)
        higher = charge is not None and _short_v(charge, self.top_v) < -limit.FAR_RATIO * _slack_v(charge)
        return (deeper or higher) and self.largest_ah < limit.STILL_FULL_SHARE * discharge.net_ah

    def _ends_as_usual(self, discharge: Phase) -> bool:
        slack_v = _slack_v(discharge)
        return any(abs(discharge.limit_v - end_v) <= slack_v for end_v in (self.previous_end_v, self.usual_end_v))


def _is_borne_out(charge: Phase | None, discharge: Phase) -> bool:
    """Whether a discharge without a counter gave back just what a well-counted charge had put in."""
    if charge is None or discharge.is_counted or math.isinf(discharge.uncertain_ah) or charge.has_gap:
        return False
    return abs(discharge.net_ah - charge.net_ah) + charge.uncertain_ah < limit.SAME_AS_CHARGE_SHARE * discharge.net_ah


def _judge_first(charge: Phase | None, discharge: Phase, nominal_ah: float | None) -> Completeness:
    returned_all = charge is not None and abs(charge.net_ah / discharge.net_ah - 1) <= limit.RETURNED_ALL_SHARE
    if discharge.cut_short and not (returned_all or discharge.handed_over):
        return Completeness(False, False, f"the data breaks off during the first {discharge.name}")
    if nominal_ah and discharge.net_ah < limit.LEAST_SHARE_OF_NOMINAL * nominal_ah:
        return Completeness(True, False, "a partial cycle: under half the nominal capacity, and no full one before it")
    if not nominal_ah and discharge.is_fully_known:
        if discharge.load_s < limit.LONGEST_PULSE_S:
            return Completeness(True, False, f"the {discharge.name} is only a pulse, and does not measure the capacity")
        span_v = abs(discharge.span_v)
        if span_v < limit.LEAST_SPAN_SHARE * abs(discharge.limit_v) and discharge.last_ah < discharge.capacity_ah / 2:
            return Completeness(True, False, f"a partial cycle: the voltage moved by only {span_v:.3f} V")
    return Completeness(True, True)


def _short_v(phase: Phase, limit_v: float) -> float:
    """How far the phase stopped short of a limit. Negative if it went beyond."""
    return phase.direction * (limit_v - phase.limit_v)


def _slack_v(phase: Phase) -> float:
    """A sparse log stops short of a limit by a few of its own moves, which grow towards the end."""
    return limit.SLACK_SHARE * abs(phase.span_v) + limit.CLEAR_MOVE_V + limit.SLACK_MOVES * phase.last_move_v

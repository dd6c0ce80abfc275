"""The few intervals that need a decision: those at a step's start, and those in which the columns disagree."""

import math

from msgspec import Struct

from btpf.segmentation import evidence
from btpf.segmentation import thresholds as limit
from btpf.segmentation.counters import Count, Counters, Interval
from btpf.segmentation.table import (
    CHARGE,
    CHARGED,
    CURRENT,
    CYCLE,
    DISCHARGE,
    DISCHARGED,
    MISSING,
    REST,
    STEP,
    TIME,
    UNIX,
    VOLTAGE,
    Row,
    changes_step,
)


class Opening(Struct, frozen=True):
    """A step's first row."""

    direction: int
    test_time_s: float
    voltage_v: float
    current_a: float
    cycler_cycle: int | None
    step_id: float
    gap: bool
    """Something went unseen just before it."""
    resumed: bool
    """It follows a gap, a long silence, a lost voltage lead or a restart of the clock."""
    missing: int
    lead_s: float = math.nan
    """How long the step had already run."""
    after_lost_lead: bool = False
    went_back: bool = False
    """The load goes on after a break, from a voltage that shows the other half cycle to have run in between."""
    is_prompt: bool = False
    """Its test time started again, but the wall clock shows that it followed at once."""
    tick_ah: float = 0.0
    """The resolution of a coarse counter, as far as it was known by this row."""


class Neighbourhood(Struct, gc=False):
    """Two rows, and what lies around them."""

    before: Row
    row: Row
    logged_before: int
    logged: int
    """The directions of their logged currents."""
    direction_before: int
    earlier_s: float
    """The interval before this one."""
    next_s: float
    next_a: float
    peak_a: float
    begins_test: bool


class IntervalDecision(Struct, gc=False):
    count: Count
    integral_ah: float
    """With the sign of the current."""
    lead_s: float
    gap: bool
    resumed: bool
    marks: list[tuple[str, float]]
    went_back: bool
    is_prompt: bool


def decide(near: Neighbourhood, counters: Counters, usual_s: float, max_gap_s: float) -> IntervalDecision:
    """`usual_s` stands for the interval where the clock stands still or steps back."""
    before, row, logged = near.before, near.row, near.logged
    interval_s = row[TIME] - before[TIME]
    restarted, interval_s = interval_s < 0, max(interval_s, 0.0)
    silence = _is_silence(near, interval_s, max_gap_s)
    hole = row[MISSING] > 0 or (silence and _hides_steps(near))
    is_break = silence or (restarted and row[TIME] <= limit.NEW_RUN_S)
    back_v = logged * (before[VOLTAGE] - row[VOLTAGE])
    went_back = is_break and logged == near.direction_before and back_v > limit.WENT_BACK_SHARE * abs(before[VOLTAGE])
    marks: list[tuple[str, float]] = []
    if logged == near.direction_before == REST and _counter_shows_next_load(near, interval_s):
        logged = near.logged = CHARGE if near.next_a > 0 else DISCHARGE
        row[CURRENT] = near.next_a
        marks.append((evidence.STALE, 1.0))
    new_step = logged != near.logged_before or changes_step(before, row)

    # A step's first sample may come well into it, so its current stands for the whole interval before it.
    lead_s, unknown_s = (0.0, 0.0) if silence else _lead(near, interval_s) if new_step else (interval_s, 0.0)
    mean_a = row[CURRENT] if new_step else (row[CURRENT] + before[CURRENT]) / 2
    integral_ah = mean_a * lead_s / 3600
    expected_s, longest_s = lead_s, interval_s or usual_s
    if restarted or near.begins_test:
        expected_s = row[TIME] if 0 <= row[TIME] <= limit.NEW_RUN_S else usual_s
        longest_s = limit.NEW_RUN_S if near.begins_test else max(usual_s, expected_s)
    most_ah = limit.FAR_RATIO * near.peak_a * (longest_s + 1) / 3600
    may_reset = new_step or restarted or silence or near.begins_test
    if hole:
        count, integral_ah = counters.skip(logged), 0.0
    else:
        expected_ah = abs(mean_a) * expected_s / 3600
        count = counters.count(Interval(before, row, logged, may_reset, abs(integral_ah), expected_ah, most_ah))

    if count.direction != logged:
        marks.append((evidence.FALSE_LOAD_ROWS if count.direction == REST else evidence.STALE, 1.0))
        integral_ah = 0.0 if count.direction == REST else -integral_ah
    elif logged != REST and not hole:
        if not went_back:
            _mark_load(near, count, interval_s, new_step, 0.0 if count.by_counter else unknown_s, silence, marks)
        if count.by_counter and count.passed_ah > 0 and not counters.tick_ah and row[CURRENT]:
            lead_s = min(count.passed_ah * 3600 / abs(row[CURRENT]), longest_s)
        elif count.by_counter and not counters.tick_ah:
            lead_s = 0.0
        if count.by_counter and near.logged_before == REST:
            integral_ah = mean_a * lead_s / 3600  # the counter tells when the step began
    if restarted:
        is_back = before[UNIX] - row[UNIX] > 2 * limit.LEAST_PAUSE_S
        marks.append((evidence.CLOCK_WENT_BACK if is_back else evidence.RESTARTED, 1.0))
        if limit.NEW_RUN_S < row[TIME] < before[TIME] - limit.NEW_RUN_S and not (is_back or row[UNIX] > before[UNIX]):
            marks.append((evidence.STEPPED_BACK, 1.0))
    if restarted or near.begins_test:
        count.opposite_ah, count.passed_ah = 0.0, count.passed_ah if logged else 0.0
    gap = hole or (silence and logged != REST and not count.by_counter)
    resumed = gap or silence or restarted or row[MISSING] < 0
    is_prompt = restarted and not gap and 0 <= row[UNIX] - before[UNIX] <= limit.PROMPT_S
    return IntervalDecision(count, integral_ah, lead_s, gap, resumed, marks, went_back, is_prompt)


def _is_silence(near: Neighbourhood, interval_s: float, max_gap_s: float) -> bool:
    """Whether the log broke off: for long, or for a while after which a running load's counter starts from zero."""
    if limit.FAR_RATIO * near.next_s > interval_s or interval_s <= limit.FAR_RATIO * near.earlier_s:
        return False
    is_sudden = interval_s > limit.SURGE_RATIO * near.earlier_s
    if is_sudden and interval_s > max_gap_s:
        return True
    counter = CHARGED if near.logged == CHARGE else DISCHARGED
    now_ah, flowed_ah = near.row[counter], abs(near.row[CURRENT]) * interval_s / 3600
    starts_again = 0 <= now_ah < min(near.before[counter], flowed_ah / limit.SURGE_RATIO) and (now_ah > 0 or is_sudden)
    return starts_again and near.logged == near.logged_before != REST and not changes_step(near.before, near.row)


def _hides_steps(near: Neighbourhood) -> bool:
    """Whether the cycler's numbers or counters show that whole steps ran in a silence."""
    before, row = near.before, near.row
    cycles = row[CYCLE] - before[CYCLE]
    if cycles > 1 or (cycles > 0 and near.logged == near.logged_before != REST):
        return True
    gains_ah = row[CHARGED] - before[CHARGED], row[DISCHARGED] - before[DISCHARGED]
    least_ah = near.peak_a * limit.LONGEST_PULSE_S / 3600
    if row[CHARGED] == -row[DISCHARGED] != 0:  # a net counter does not show how much went each way
        return near.logged == -near.logged_before != REST
    if row[CHARGED] == row[DISCHARGED]:  # one counter for both directions
        return gains_ah[0] > least_ah and REST == near.logged == near.logged_before
    return gains_ah[0] > least_ah and gains_ah[1] > least_ah


def opening_of(row: Row, test_time_s: float, decision: IntervalDecision, tick_ah: float) -> Opening:
    cycle = int(row[CYCLE]) if row[CYCLE].is_integer() and row[CYCLE] >= 0 else None
    return Opening(
        decision.count.direction,
        test_time_s,
        row[VOLTAGE],
        row[CURRENT],
        cycle,
        row[STEP],
        decision.gap,
        decision.resumed,
        max(int(row[MISSING]), 0),
        decision.lead_s,
        row[MISSING] < 0,
        decision.went_back,
        decision.is_prompt,
        tick_ah,
    )


def _counter_shows_next_load(near: Neighbourhood, interval_s: float) -> bool:
    """Whether a row that shows no current is in truth the first of the load that the next row shows."""
    if not abs(near.next_a) > limit.NOISE_SHARE_OF_PEAK * near.peak_a or not interval_s:
        return False
    counter, sign = (CHARGED, 1) if near.next_a > 0 else (DISCHARGED, -1)
    gain_ah, moved_v = near.row[counter] - near.before[counter], near.row[VOLTAGE] - near.before[VOLTAGE]
    return gain_ah > limit.NOISE_SHARE_OF_PEAK * near.peak_a * interval_s / 3600 and sign * moved_v > 0


def _lead(near: Neighbourhood, interval_s: float) -> tuple[float, float]:
    """How long a step had run before its first sample, and by how much that may be wrong."""
    next_s = near.next_s
    if near.logged == REST or not (near.next_a * near.row[CURRENT] > 0 and next_s > 0):
        return interval_s, 0.0
    if interval_s <= limit.SAME_PACE_RATIO * next_s:
        keeps_pace = abs(interval_s - next_s) < limit.STEADY_SHARE * interval_s + 1
        return interval_s, 0.0 if keeps_pace or near.logged_before != REST else interval_s
    if abs(interval_s - near.earlier_s) < limit.STEADY_SHARE * interval_s and interval_s < limit.SURGE_RATIO * next_s:
        return interval_s, interval_s - next_s  # the log may keep its pace, with the next sample as an extra one
    if near.logged_before == REST and interval_s <= limit.REST_PACE_RATIO * near.earlier_s + next_s:
        # Most of the interval belongs to a rest that is logged sparsely.
        return next_s, max(next_s, interval_s - next_s)
    return interval_s, interval_s - next_s


def _mark_load(
    near: Neighbourhood,
    count: Count,
    interval_s: float,
    new_step: bool,
    unknown_s: float,
    silence: bool,
    marks: list[tuple[str, float]],
) -> None:
    before, row = near.before, near.row
    size_a, earlier_a = abs(row[CURRENT]), abs(before[CURRENT])
    uncertain_ah = count.uncertain_ah + size_a * unknown_s / 3600
    if count.integrated_ah:
        marks.append((evidence.INTEGRATED_AH, count.integrated_ah))
    if row[MISSING] < 0:
        marks.append((evidence.NO_VOLTAGE_AH, count.passed_ah))
        if near.direction_before != REST and (new_step or count.was_reset):
            uncertain_ah = math.inf  # one step ended and another began unseen
        elif not count.by_counter:
            uncertain_ah += size_a * interval_s / 3600
    if row[TIME] < before[TIME] and row[TIME] > limit.NEW_RUN_S and near.direction_before != near.logged:
        uncertain_ah = math.inf  # it is no new run, so the row may belong anywhere
    one_counter = abs(row[CHARGED]) == abs(row[DISCHARGED]) and not count.was_reset
    if (
        near.direction_before == -near.logged
        and one_counter
        and interval_s > limit.FAR_RATIO * near.earlier_s
        and size_a
    ):
        # One counter cannot tell what the step before passed after its last row from what this one passed.
        uncertain_ah += earlier_a * max(interval_s / 3600 - count.passed_ah / size_a, 0.0)
    if near.direction_before == near.logged:
        if size_a - earlier_a > limit.RISE_SHARE * earlier_a + limit.NOISE_SHARE_OF_PEAK * near.peak_a:
            marks.append((evidence.CURRENT_RISES, 1.0))
            if not (count.by_counter or new_step):
                uncertain_ah += (size_a - earlier_a) * max(interval_s - limit.DENSE_S, 0.0) / 3600
        if count.integrated_ah > 0 and not new_step:
            uncertain_ah += abs(size_a - earlier_a) * max(interval_s - limit.DENSE_S, 0.0) / 7200
        if count.was_reset and not silence:  # the end of the step before may not have been logged
            uncertain_ah += max(min(size_a, earlier_a) * interval_s / 3600 - count.passed_ah, 0.0)
            uncertain_ah += 0.0 if count.by_counter else abs(size_a - earlier_a) * interval_s / 3600
        is_no_new_run = limit.NEW_RUN_S < row[TIME] < before[TIME]
        most_move_v = limit.SAME_VOLTAGE_V + (0.0 if is_no_new_run else limit.SAME_VOLTAGE_SHARE * abs(before[VOLTAGE]))
        jumped = abs(row[VOLTAGE] - before[VOLTAGE]) > most_move_v
        unseen = row[TIME] < before[TIME] or (silence and (count.was_reset or count.opposite_ah > 0))
        if unseen and jumped and not abs(row[CYCLE] - before[CYCLE]) > 0:
            uncertain_ah = math.inf
        if silence and count.was_reset and not count.passed_ah:  # the zero may as well be a glitch
            uncertain_ah += size_a * interval_s / 3600
        if silence and size_a:
            marks.append((evidence.IDLE_S, max(interval_s - count.passed_ah * 3600 / size_a, 0.0)))
        if abs(paused_s := row[UNIX] - before[UNIX] - interval_s) > limit.LEAST_PAUSE_S:
            marks.append((evidence.PAUSED_S, paused_s))
    if uncertain_ah:
        marks.append((evidence.UNCERTAIN_AH, uncertain_ah))

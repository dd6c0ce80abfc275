"""Why a cell has no prediction, in words for its engineer."""

import math
from typing import Final

from btpf.cell import Cell
from btpf.definition import Definition
from btpf.method.life import is_before_campaign
from btpf.method.progress import Anchor, DefinitionProgress
from btpf.method.state import MethodState
from btpf.results.prediction import OWN_TREND

_YOUNG: Final = "it has not yet faded enough for its own trend to give a life"


def what_is_lacking(definition: Definition, anchor: Anchor, cell: Cell) -> str:
    if math.isnan(anchor.values[0] + anchor.values[1]):
        return (
            f"the reference curve, of cycle {anchor.drawing.cycle}, does not cover the two points "
            f"({definition.points_text})"
        )
    if definition.scale == "relative" and not cell.first_capacity_ah:
        return "waiting for the cell's first measured capacity (a recipe with relative = false needs none)"
    return ""


def why_no_own_trend(state: MethodState, cell: Cell) -> str:
    """For a cell that no definition applies to."""
    if OWN_TREND in state.lives:
        return ""
    reason = _why_no_fade(state, cell, None) or _YOUNG
    return f"no definition is published for this cell, and {reason}"


def why_not(state: MethodState, cell: Cell, definition: Definition) -> str:
    progress = state.progress.get(definition.id) or DefinitionProgress()
    if (life := state.lives.get(definition.id)) is not None and life.doubt:
        return life.doubt
    if progress.follows_fade:
        return ""
    course = state.course(cell, definition)
    if course and progress.latest is None and is_before_campaign(state, cell, course.latest.moment, definition):
        return "it was learnt when this cell had more cycles than it has now, so run `rigwatch learn` again"
    if definition.sampling is None:
        waiting = "waiting for more measured capacities" if definition.fade or definition.campaign else _YOUNG
        if definition.campaign and course and course.fade.count > 1:
            waiting = "it has hardly faded, and no cell that was learnt from is like it"
        return _why_no_fade(state, cell, definition) or waiting
    if progress.anchor is not None and (lack := what_is_lacking(definition, progress.anchor, cell)):
        return lack
    if progress.latest is not None:
        return "" if definition.is_life else progress.trouble
    return _awaited_curve(state, definition, progress.trouble)


def _why_no_fade(state: MethodState, cell: Cell, definition: Definition | None) -> str:
    if state.capacity is None and state.checkups is None:
        return "no capacity has been measured yet"
    if (course := state.course(cell, definition)) is None:
        return (
            f"its data does not count {(definition.target if definition else state.own_target).removeprefix('life_')}"
        )
    if course.threshold_ah is None:
        return "its first capacity is already under the end of life (check its nominal capacity)"
    return ""


def _awaited_curve(state: MethodState, definition: Definition, trouble: str) -> str:
    schedule = definition.schedule
    curve = f"{definition.curve.type.title} curve{' of an RPT' if schedule.rpts else ''}"
    position = schedule.position(state.latest, state.references.started_s or 0.0) if state.latest else None

    def is_past(wanted: int) -> bool:
        return position is not None and position > schedule.last_stand_in(wanted)

    if state.references.find(definition.curve.type.kind, schedule) is None:
        if schedule.reference is None:
            return trouble or f"no reference yet: waiting for the first {curve}"
        if is_past(schedule.reference):
            return f"no reference: there is no good {curve} from {schedule.name(schedule.reference)}"
        return f"no reference yet: waiting for the {curve} of {schedule.name(schedule.reference)}"
    if not definition.is_life:
        return trouble or f"waiting for the next {curve}"
    ahead = [stage.at for stage in definition.stages if stage.at is not None and not is_past(stage.at)]
    if ahead:
        return f"waiting for {schedule.name(ahead[0])}"
    return trouble or "the last target has passed, so life waits for a measured fade"

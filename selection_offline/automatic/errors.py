"""The relative errors of candidates, of definitions in use and of the plain baselines, on cells that they never saw."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from statistics import mean

import numpy as np

from btpf.definition import Definition
from btpf.method.campaign.conditions import conditions_of, replicates_of
from btpf.method.campaign.trace import Trace
from btpf.method.fade import Fade
from btpf.method.past_forecasts import PERCENTS_OF_LIFE
from btpf.method.pooling import campaign_forecast
from btpf.packing import Floats
from btpf.prediction import Predictor
from selection_offline.report.by_age import usual_life
from selection_offline.report.outcomes import CellOutcome, predict_cell
from selection_offline.search.tracking import TrackedRow
from selection_offline.search.training import ByAge, Trained
from selection_offline.training.cells import RecordedCell
from selection_offline.training.fades import fades_of
from selection_offline.training.task import Task

ScoredPlace = tuple[str, int]
"""A cell, and a percent of its life or for SoH a cycle."""
Errors = dict[ScoredPlace, float]


def candidate_errors(trained: Trained, cells: Sequence[RecordedCell]) -> Errors:
    if not trained.task.is_life:
        return _soh_errors(trained.held_out_tracking)
    lives = _lives(trained.task, cells)
    return {
        place: error
        for cell_id, said in trained.held_out_lives.items()
        for place, error in _life_errors(cell_id, said, lives[cell_id]).items()
    }


def life_baselines(task: Task, cells: Sequence[RecordedCell]) -> dict[str, Errors]:
    """The first has an error at every place."""
    lives, usual, trend = _lives(task, cells), Errors(), Errors()
    finished = [recorded for recorded in cells if recorded.cell.cell_id in lives]
    for (cell_id, life), fade in zip(lives.items(), fades_of(finished, task), strict=True):
        others = [other for name, other in lives.items() if name != cell_id]
        for percent, seen in zip(PERCENTS_OF_LIFE, fade.at_percents, strict=True):
            usual[cell_id, percent] = abs(usual_life(others, life * percent / 100) / life - 1)
            if seen is not None:
                trend[cell_id, percent] = abs(seen.long_crossing / life - 1)
    return {"the usual life of the other cells": usual, "a straight trend": trend}


def soh_baselines(trained: Trained) -> dict[str, Errors]:
    rows = [(cell_id, row) for cell_id, found in trained.held_out_tracking.items() for row in found]
    return {
        "the last check": {(name, row.cycle): abs(row.last_check_ah / row.measured_ah - 1) for name, row in rows},
        "the line through the last two checks": {
            (name, row.cycle): abs(row.line_ah / row.measured_ah - 1) for name, row in rows
        },
    }


def life_errors_of(definition: Definition, task: Task, cells: Sequence[RecordedCell]) -> Errors:
    """On a cell that it was trained on, the error is the one that it had while that cell was held out."""
    errors, lives = Errors(), _lives(task, cells)
    is_same_life = (definition.target, definition.end_of_life) == (task.target, task.end_of_life)
    for recorded in cells:
        if (life := lives.get(cell_id := recorded.cell.cell_id)) is None:
            continue
        place = _training_place(definition, recorded)
        if definition.campaign is not None and definition.target == task.target:
            errors |= _life_errors(cell_id, _as_a_new_cell(definition, task, recorded, life), life)
        elif is_same_life and place is not None and (known := definition.trained_on[place].life_errors):
            pairs = zip(PERCENTS_OF_LIFE, known, strict=True)
            errors |= {(cell_id, percent): error for percent, error in pairs if error is not None}
        elif definition.target == task.target:
            errors |= _life_errors(cell_id, _outcome(definition, task, recorded).by_age(), life)
    return errors


def soh_errors_of(definition: Definition, task: Task, cells: Sequence[RecordedCell]) -> Errors:
    return _soh_errors({recorded.cell.cell_id: _outcome(definition, task, recorded).tracked for recorded in cells})


def unseen_by(
    definitions: Sequence[Definition], places: Iterable[ScoredPlace], cells: Sequence[RecordedCell]
) -> list[ScoredPlace]:
    """For SoH: the cells that none of them was trained on, and the cycles that the others have done since."""
    seen_until = {
        recorded.cell.cell_id: max(
            (
                one.trained_on[at].last_cycle
                for one in definitions
                if (at := _training_place(one, recorded)) is not None
            ),
            default=-1,
        )
        for recorded in cells
    }
    return [(cell_id, cycle) for cell_id, cycle in places if cycle > seen_until[cell_id]]


def by_cell(errors: Errors, places: Sequence[ScoredPlace], otherwise: Errors) -> Floats:
    """Each cell's mean error. Where a contender says nothing, the lab is left with `otherwise`, a baseline."""
    grouped = defaultdict(list)
    for place in places:
        grouped[place[0]].append(errors.get(place, otherwise[place]))
    return np.array([mean(found) for found in grouped.values()])


def _lives(task: Task, cells: Sequence[RecordedCell]) -> dict[str, float]:
    return {recorded.cell.cell_id: life for recorded in cells if (life := task.life_of(recorded))}


def _life_errors(cell_id: str, said: ByAge, life: float) -> Errors:
    return {(cell_id, at): abs(one.value / life - 1) for at, one in zip(PERCENTS_OF_LIFE, said, strict=True) if one}


def _soh_errors(rows: Mapping[str, Sequence[TrackedRow]]) -> Errors:
    return {(name, row.cycle): abs(row.tracked.value / row.measured_ah - 1) for name in rows for row in rows[name]}


def _training_place(definition: Definition, recorded: RecordedCell) -> int | None:
    return definition.training_place(recorded.cell.cell_id, next(iter(recorded.comparable), None))


def _as_a_new_cell(definition: Definition, task: Task, recorded: RecordedCell, life: float) -> ByAge:
    """What a campaign says of a finished cell at each of `PERCENTS_OF_LIFE`, with the cell itself left out."""
    assert definition.campaign is not None
    cell, aged, trace, said = recorded.cell, recorded.capacities_by_age(task.target), Trace(), ByAge()
    place = definition.campaign_place(cell.cell_id, next(iter(recorded.comparable), None))
    fade, full_ah, ages = Fade(), cell.full_capacity_ah("nominal") or 1.0, [age for age, _ in aged]
    for start, stop in pairwise([0, *(bisect_right(ages, life * percent / 100) for percent in PERCENTS_OF_LIFE)]):
        for age, capacity in aged[start:stop]:
            fade.add(age, capacity)
            trace.add(age, capacity.capacity_ah / full_ah, fade.sparse)
        found = definition.campaign.forecast(trace.points, replicates_of(cell), conditions_of(cell), place)
        trend = fade.trend(definition.campaign.end_of_life * full_ah) if stop else None
        own = _training_place(definition, recorded)
        learnt = None
        if trend and definition.fade and not definition.fade.is_unlike(trend):
            learnt = definition.fade.forecast(trend, () if own is None else (own,))
        said.append(campaign_forecast(ages[stop - 1], found, None, learnt) if found else None)
    return said


def _outcome(definition: Definition, task: Task, recorded: RecordedCell) -> CellOutcome:
    kind = definition.sampling.type.kind if definition.sampling else None
    return predict_cell(recorded.with_curves_of(kind), task, definition, Predictor())

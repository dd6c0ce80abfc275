"""Definitions that a store has had, side by side on the same cells."""

import sqlite3
from collections.abc import Sequence

from btpf.definition import Definitions, Published
from btpf.method.fade import USUAL_END_OF_LIFE
from connectors.campaign.fades import TARGET_OF
from connectors.campaign.lives import life_of
from connectors.learning import Contender
from connectors.learning.cells import stored_cells
from connectors.store.queries.cells import statuses
from selection_offline.automatic.campaign import as_shown
from selection_offline.automatic.cells import cells_to_learn_from
from selection_offline.automatic.errors import by_cell, life_baselines, life_errors_of, soh_errors_of, unseen_by
from selection_offline.recipe import SelectionError, load_recipe
from selection_offline.training.store import StoreRecordings
from selection_offline.training.task import Task


def compare_definitions(
    connection: sqlite3.Connection, published: Sequence[Published], live: Definitions
) -> tuple[int, list[Contender]]:
    """The number of cells that they were compared on, and each one's error, the lowest first."""
    definitions = list({one.definition.id: one.definition for one in published}.values())
    first = definitions[0]
    if len({(one.target, one.end_of_life) for one in definitions}) > 1:
        raise SelectionError("these definitions do not predict the same thing: name some with one target")
    shared = [
        stored
        for stored in stored_cells(connection)
        if {one.definition.id for one in published if one.applies_to(stored.cell)} == {one.id for one in definitions}
    ]
    end_of_life = first.end_of_life or USUAL_END_OF_LIFE
    ids = {stored.cell.cell_id for stored in shared}
    lives = {
        one.cell_id: (one, life_of(connection, one, end_of_life)) for one in statuses(connection) if one.cell_id in ids
    }
    finished = {name for name, (_, life) in lives.items() if life.finished}
    names = sorted(finished) if first.is_life else [stored.cell.cell_id for stored in shared]
    cells = cells_to_learn_from(StoreRecordings(connection, "the store"), names, finished, definitions)
    if first.is_own_life:
        own = [(one, *lives[one.cell.cell_id]) for one in cells]
        cells = [
            as_shown(connection, one, status, life) for one, status, life in own if TARGET_OF[life.unit] == first.target
        ]
    task = Task(load_recipe("capacity-life"), first.target, first.schedule, (), first.end_of_life)
    baselines = life_baselines(task, cells) if first.is_life and any(map(task.life_of, cells)) else {}
    errors = {one.id: (life_errors_of if first.is_life else soh_errors_of)(one, task, cells) for one in definitions}
    places = sorted(set.intersection(*map(set, errors.values())))
    places = places if first.is_life else unseen_by(definitions, places, cells)
    if not places:
        lacking = "finished cell" if first.is_life else "measured capacity, outside their training data,"
        raise SelectionError(f"the store has no {lacking} that all of these definitions give a prediction for")
    in_use, otherwise = {one.definition.id for one in live.published}, next(iter((baselines or errors).values()))
    scores = [
        Contender(
            name,
            float(by_cell(found, places, otherwise).mean()),
            "baseline" if name in baselines else "in use" if name in in_use else "candidate",
        )
        for name, found in (errors | baselines).items()
    ]
    return len({cell_id for cell_id, _ in places}), sorted(scores, key=lambda score: score.error)

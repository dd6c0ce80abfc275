"""What `learn` would publish for each chemistry or rig of a store. Nothing here changes the store."""

import sqlite3
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from btpf.definition import Definition, Definitions, Published, learning_scope
from connectors.campaign.limit import given_end_of_life
from connectors.learning import Decision, Readiness, readiness
from connectors.learning.cells import stored_cells
from connectors.learning.enough import lives_by_unit
from connectors.learning.record import LearningTask
from connectors.store.queries.cells import statuses
from selection_offline.automatic.campaign import StoredCampaign
from selection_offline.automatic.cells import cells_to_learn_from
from selection_offline.automatic.choosing import RecipeChoice, SayStep, choose_soh
from selection_offline.automatic.life import choose_life
from selection_offline.training.store import StoreRecordings


@dataclass(frozen=True)
class Proposal:
    decision: Decision
    publish: Published | None = None
    withdraw: tuple[Published, ...] = ()


def proposals(
    connection: sqlite3.Connection,
    live: Definitions,
    *,
    end_of_life: float | None = None,
    only_due: bool = False,
    progress: SayStep = lambda _: None,
) -> Iterator[Proposal]:
    """With `only_due`, groups that have nothing new since they were last learnt from are passed over."""
    store = StoreRecordings(connection, "the store")
    stored, cells = {one.cell.cell_id: one.cell for one in stored_cells(connection)}, statuses(connection)
    is_given = (end_of_life or given_end_of_life(connection)) is not None
    for group in readiness(connection, end_of_life):
        wants_life, wants_soh = group.life_is_due or not only_due, group.soh_is_due or not only_due
        if not (wants_life or wants_soh):
            continue
        progress(f"Reading {group.scope}")
        names = {*group.cell_ids} & stored.keys() & store.splits.keys()
        members = {status.cell_id: status for status in cells if status.cell_id in names}
        in_use = list({one.id: one for name in members for one in live.for_cell(stored[name])}.values())
        by_unit = lives_by_unit(connection, members.values(), group.end_of_life)
        if wants_life and not by_unit:
            yield _proposal(group, "life", RecipeChoice("waiting", group.message), live)
        for unit, lives in by_unit.items() if wants_life else ():
            campaign = StoredCampaign(connection, store, [(members[one.cell_id], one) for one in lives], unit)
            choice = choose_life(campaign, [one for one in in_use if one.is_life], is_given, progress)
            yield _proposal(group, "life", choice, live, f" in {unit}" * (len(by_unit) > 1))
        if wants_soh:
            finished = {one.cell_id for lives in by_unit.values() for one in lives if one.finished}
            recorded = cells_to_learn_from(store, list(members), finished, in_use)
            choice = choose_soh(recorded, [one for one in in_use if not one.is_life], progress)
            yield _proposal(group, "soh", choice, live)


def displaced_by(new: Published, live: Sequence[Published]) -> tuple[Published, ...]:
    """What `learn` published earlier for the same cells and task. What was published by hand is left alone."""
    scope, is_life, target = learning_scope(new.rig, new.chemistry), new.definition.is_life, new.definition.target
    return tuple(
        one
        for one in live
        if one.definition.exact_scope
        and (learning_scope(one.rig, one.chemistry), one.definition.is_life) == (scope, is_life)
        and _place(one) != _place(new)
        and not (one.definition.is_own_life and new.definition.is_own_life and one.definition.target != target)
    )


def _place(published: Published) -> tuple[str, str, str]:
    return published.definition.recipe_name, published.rig, published.chemistry


def _published(definition: Definition, group: Readiness, live: Definitions) -> Published:
    """It is for this group alone, unless it takes the place of a definition that served other cells too."""
    place = definition.recipe_name, group.rig, group.chemistry
    is_exact = all(one.definition.exact_scope for one in live.published if _place(one) == place)
    return Published(replace(definition, exact_scope=is_exact), group.rig, group.chemistry)


def _proposal(
    group: Readiness, task: LearningTask, choice: RecipeChoice, live: Definitions, unit: str = ""
) -> Proposal:
    new = _published(choice.definition, group, live) if choice.definition else None
    subject = f"{'Life' if task == 'life' else 'SoH'}{unit}, {group.scope}"
    if new is not None and choice.outcome == "published":
        verdict = "is worth using:" if task == "life" else "is the best."
        message = f"{subject}: {new.definition.id} {verdict} {choice.reason}"
    else:
        message = f"{subject}: {'nothing is published, because ' * (choice.outcome == 'kept')}{choice.reason}"
    decision = Decision(
        time_s=time.time(),
        rig=group.rig,
        chemistry=group.chemistry,
        scope=group.scope,
        task=task,
        outcome=choice.outcome,
        definition=new.definition.id if new else "",
        message=message,
        scores=choice.scores,
        finished=group.finished,
        cycles=group.cycles,
        ages=group.ages,
        end_of_life=group.end_of_life,
    )
    return Proposal(decision, new, displaced_by(new, live.published) if new else ())

"""For one campaign: whether to publish a forecaster of its lives, and the one sentence that says why."""

from collections.abc import Sequence
from hashlib import sha256
from typing import Final

import msgspec
from msgspec.structs import replace

from btpf.definition import Definition
from btpf.method.campaign.model import Reference, with_forecasts
from btpf.method.fade import USUAL_END_OF_LIFE
from btpf.results import OWN_TREND
from connectors.learning.enough import WHAT_IS_NEEDED, Standing, sum_of_ages
from connectors.learning.record import Contender
from selection_offline.automatic.campaign import StoredCampaign
from selection_offline.automatic.choosing import RecipeChoice, SayStep, life_of_finished_cells
from selection_offline.automatic.hindsight import CAMPAIGN, LAWS, USUAL_LIFE, Hindsight, look_back
from selection_offline.report.findings import percent
from selection_offline.search.validation import exceeds_by_noise

CURRENT_WITHIN: Final = 0.05
"""A snapshot is still current while no cell has finished since, and the running ones' ages are within this share."""
CLEARLY_WORSE: Final = 1.5
"""While cells run, a baseline is judged on the few that finished first. So it must win by this factor."""
FEWEST_TO_REFUSE: Final = 5
USEFUL_ERROR: Final = 0.15
"""Near the end a straight line is hard to beat, and far from it useless. So this much error is no reason to refuse."""


def choose_life(
    campaign: StoredCampaign, in_use: Sequence[Definition], limit_is_given: bool, progress: SayStep
) -> RecipeChoice:
    """If there is no forecaster to publish, a limit that the user gave still goes out, in a definition of its own."""
    in_use = [one for one in in_use if not one.is_own_life or one.target == campaign.target]
    choice = _forecaster(campaign, in_use, progress)
    limits = {one.end_of_life for one in [one for one in in_use if one.is_own_life] or in_use} or {USUAL_END_OF_LIFE}
    if choice.definition is not None or not limit_is_given or limits == {campaign.end_of_life}:
        return choice
    limit = _without_model(campaign, _named(OWN_TREND, campaign))
    return RecipeChoice(choice.outcome, choice.reason, limit, choice.scores)


def _forecaster(campaign: StoredCampaign, in_use: Sequence[Definition], progress: SayStep) -> RecipeChoice:
    standing = Standing.of(campaign.lives)
    references = [one.reference for one in campaign.members if one.reference] if standing.is_enough else []
    if not any(one.finished for one in references):
        have = f"{standing.finished} of {len(campaign.cells)} cells {'has' if standing.finished == 1 else 'have'}"
        limit = f"{100 * campaign.end_of_life:.4g} %"
        return RecipeChoice("waiting", f"{have} reached the end of life ({limit}). {WHAT_IS_NEEDED}")
    for one in in_use:
        if _is_current(one, campaign, references):
            return RecipeChoice("kept", f"{one.id} was learnt from these same cells, and they have hardly moved on.")
    progress("Looking back over the campaign")
    hindsight = look_back(campaign)
    of_finished = life_of_finished_cells(campaign.recorded(), campaign.target, campaign.end_of_life, progress)
    scores = _scores(hindsight)
    is_good, reason = _judge(hindsight, scores, any(not one.finished for one in references))
    older = next((one for one in in_use if one.campaign and one.end_of_life == campaign.end_of_life), None)
    if not is_good and older is not None:
        reason = f"it knows all that {older.id} did and more, though {reason}"
    elif not is_good and of_finished.outcome == "published" and all(one.finished for one in references):
        reason = f"no cell is running, and for new cells {of_finished.reason}."
    elif not is_good:
        return RecipeChoice("kept", reason, scores=scores)
    definition = of_finished.definition or _without_model(campaign, "capacity-life")
    progress("Forecasting the running cells")
    snapshot, _ = with_forecasts(campaign.end_of_life, references)
    name = _named(definition.recipe_name, campaign)
    if any(one.recipe_name == name and not one.exact_scope for one in in_use):
        name = _named("campaign-life", campaign)  # so that what was published by hand stays in use
    definition = replace(
        definition,
        recipe_name=name,
        is_own_life=True,
        campaign=replace(snapshot, validated_mae=hindsight.mean_absolute_error),
        campaign_cells=campaign.known_cells(),
        # Each later snapshot would only write every cell's past once more.
        fills_past=older is None,
        training_cells=definition.training_cells or sum(one.finished for one in references),
        fingerprint=sha256(definition.fingerprint.encode() + msgspec.json.encode(references)).hexdigest(),
        validated_mape=round(scores[0].error, 6) if scores else None,
    )
    return RecipeChoice("published", reason, definition, scores)


def _scores(hindsight: Hindsight) -> tuple[Contender, ...]:
    """The campaign's error on the cells that finished later, and then the baselines'."""
    return tuple(
        Contender(name, float(hindsight.errors(name).mean()), "candidate" if name == CAMPAIGN else "baseline")
        for name in (CAMPAIGN, USUAL_LIFE, *LAWS)
        if hindsight.finished_since
    )


def _judge(hindsight: Hindsight, scores: Sequence[Contender], has_running: bool) -> tuple[bool, str]:
    """Whether the forecaster is good enough, and why."""
    if not scores:
        return True, "cells have begun to finish, though too few as yet to judge it by."
    (own, *rivals), count = scores, hindsight.finished_since
    errors = (
        f"at earlier moments of this campaign, its error on the {count} cell{'s' * (count > 1)} that finished later "
        f"was {percent(own.error, 1)}, against "
        + ", ".join(f"{percent(rival.error, 1)} for {rival.name}" for rival in rivals)
    )
    better = sorted((rival for rival in rivals if rival.error <= own.error), key=lambda rival: rival.error)
    overall = hindsight.errors(CAMPAIGN, with_running=True)
    for rival in better:
        its = hindsight.errors(rival.name, with_running=True)
        is_worse = (
            own.error > max(USEFUL_ERROR, CLEARLY_WORSE * rival.error) and overall.mean() > CLEARLY_WORSE * its.mean()
        )
        if not has_running or (is_worse and count >= FEWEST_TO_REFUSE and exceeds_by_noise(overall, its)):
            return False, f"the forecast is no better than {rival.name} ({errors})."
    return True, errors + ", and none of those is clearly better once the running cells count too" * bool(better) + "."


def _is_current(definition: Definition, campaign: StoredCampaign, references: Sequence[Reference]) -> bool:
    """Whether a new snapshot would say what this one does. The cells' own new data reaches their forecasts anyway."""
    if definition.campaign is None or definition.end_of_life != campaign.end_of_life:
        return False
    old, known = definition.campaign.references, campaign.known_cells()
    last_cycles = {one.cell_id: one.last_cycle for one in definition.campaign_cells}
    if any(one.last_cycle < last_cycles.get(one.cell_id, 0) for one in known):
        return False

    def facts(cells: Sequence[Reference], names: Sequence[str]) -> dict[str, object]:
        return {names[one.place]: (one.life * one.finished, one.group, one.conditions) for one in cells}

    def ages(cells: Sequence[Reference]) -> float:
        return sum_of_ages(
            (one.ages[-1] for one in cells if not one.finished), (one.life for one in cells if one.finished)
        )

    is_same = facts(old, list(last_cycles)) == facts(references, [one.cell_id for one in known])
    return is_same and abs(ages(references) - ages(old)) <= CURRENT_WITHIN * ages(old)


def _named(recipe_name: str, campaign: StoredCampaign) -> str:
    """Cycled cells and shelf cells of one chemistry each need a definition, and those need names of their own."""
    return recipe_name if campaign.unit == "cycles" else f"{recipe_name}-{campaign.unit.lower()}"


def _without_model(campaign: StoredCampaign, recipe_name: str) -> Definition:
    return Definition(
        recipe_name=recipe_name,
        method="best",
        target=campaign.target,
        end_of_life=campaign.end_of_life,
        training_cells=0,
        fingerprint="",
        is_own_life=True,
    )

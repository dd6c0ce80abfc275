"""For one group of cells: which recipes to try, and whether the best of them is good enough to publish."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Final

from btpf.definition import Definition
from btpf.packing import Floats
from connectors.learning.enough import FEWEST_CELLS
from connectors.learning.record import Contender, DecisionOutcome
from selection_offline.automatic.errors import (
    Errors,
    ScoredPlace,
    by_cell,
    candidate_errors,
    life_baselines,
    soh_baselines,
    soh_errors_of,
    unseen_by,
)
from selection_offline.recipe import Recipe, SelectionError, load_recipe
from selection_offline.report.findings import percent
from selection_offline.search.fitting import TreesUnavailableError
from selection_offline.search.training import Trained, train
from selection_offline.search.validation import exceeds_by_noise
from selection_offline.training.cells import RecordedCell

LIFE_RECIPES: Final = ("qv-life", "dqdv-life", "eis-life", "charge-relaxation-life")
SOH_RECIPES: Final = ("eis-soh", "charge-relaxation-soh", "discharge-relaxation-soh", "qv-soh")
FEWEST_FOR_TWO_POINTS: Final = 8
"""Among thousands of pairs, one fits the lives of fewer cells by chance."""
FEWEST_FOR_TREES: Final = 10
MOSTLY_MEASURED: Final = 0.8
LEAST_SOH_GAIN: Final = 0.05

SayStep = Callable[[str], None]


@dataclass(frozen=True)
class RecipeChoice:
    outcome: DecisionOutcome
    reason: str
    definition: Definition | None = None
    scores: tuple[Contender, ...] = ()


@dataclass
class _Trial:
    """A candidate beside all that it must beat, on the same cells."""

    definition: Definition
    cell_errors: Floats
    rivals: list[Contender] = field(default_factory=list)

    @property
    def score(self) -> Contender:
        return Contender(self.definition.recipe_name, float(self.cell_errors.mean()), "candidate")

    @property
    def best_rival(self) -> Contender:
        return min(self.rivals, key=lambda rival: rival.error)

    @property
    def ratio(self) -> float:
        return self.score.error / self.best_rival.error if self.best_rival.error else float("inf")


def life_of_finished_cells(
    cells: Sequence[RecordedCell], target: str, end_of_life: float, progress: SayStep
) -> RecipeChoice:
    """What the finished cells teach: their fade, with two points of a curve if those add something.

    It has no definition if they are too few. Its outcome says whether that beats the baselines on held-out cells.
    """

    def recipe(name: str) -> Recipe:
        return load_recipe(name).model_copy(update={"end_of_life": end_of_life})

    progress("Trying capacity-life")
    try:
        plain = train(recipe("capacity-life"), [recorded.with_curves_of(None) for recorded in cells], target)
    except SelectionError as error:
        return RecipeChoice("waiting", str(error))
    if (finished := len(plain.held_out_lives)) < FEWEST_CELLS:
        return RecipeChoice("waiting", f"{finished} cells have a measured life")
    names = LIFE_RECIPES if finished >= FEWEST_FOR_TWO_POINTS else ()
    with_curves = list(_trained(map(recipe, names), cells, target, False, progress))
    baselines = life_baselines(plain.task, cells)
    places = list(next(iter(baselines.values())))
    simplest, *others = [_trial(one, cells, places, baselines, {}) for one in (plain, *with_curves)]
    # Curves can be missing or corrupt where capacities are not, so two points must earn their place.
    better = [one for one in others if exceeds_by_noise(simplest.cell_errors, one.cell_errors)]
    best = min([simplest, *better], key=lambda one: one.ratio)
    errors = (
        f"its error over the lives of {len(best.cell_errors)} held-out cells is {percent(best.score.error, 1)}, "
        f"against {percent(best.best_rival.error, 1)} for {best.best_rival.name}"
    )
    return RecipeChoice("published" if best.ratio < 1 else "kept", errors, best.definition)


def choose_soh(cells: Sequence[RecordedCell], in_use: Sequence[Definition], progress: SayStep) -> RecipeChoice:
    measured = sum(len(recorded.capacities) for recorded in cells)
    cycles = sum(recorded.observations[-1].moment.cycle for recorded in cells)
    # A whole discharge is itself a measurement of capacity, and a curve of an RPT comes with one.
    names = [name for name in SOH_RECIPES if name != "qv-soh" or measured < MOSTLY_MEASURED * cycles]
    recipes = (load_recipe(name).model_copy(update={"rpts": False}) for name in names)
    candidates = list(_trained(recipes, cells, None, len(cells) >= FEWEST_FOR_TREES, progress))
    if not candidates:
        return RecipeChoice("waiting", "no spectra or rests outside RPTs have a measured capacity to learn SoH from.")
    used, trials = {one.id: soh_errors_of(one, candidates[0].task, cells) for one in in_use}, []
    for trained in candidates:
        baselines = soh_baselines(trained)
        places = unseen_by(in_use, next(iter(baselines.values())), cells)
        if len({cell_id for cell_id, _ in places}) >= (1 if in_use else FEWEST_CELLS):
            trials.append(_trial(trained, cells, places, baselines, used))
    if not trials and in_use:
        return RecipeChoice("kept", f"there are no new checks on which to compare anything with {in_use[0].id}.")
    if not trials:
        return RecipeChoice(
            "waiting", f"tracked SoH can be judged once {FEWEST_CELLS} cells have gone past two checks."
        )
    best = min(trials, key=lambda one: one.ratio)
    return _verdict(best, trials, in_use, best.ratio < 1 - LEAST_SOH_GAIN)


def _trained(
    recipes: Iterator[Recipe], cells: Sequence[RecordedCell], label: str | None, trees: bool, progress: SayStep
) -> Iterator[Trained]:
    """Those that the cells allow."""
    for recipe in recipes:
        own = [recorded.with_curves_of(recipe.kind) for recorded in cells]
        if sum(bool(recorded.curves) for recorded in own) < FEWEST_CELLS:
            continue
        progress(f"Trying {recipe.name}")
        try:
            try:
                yield train(recipe, own, label, trees=trees)
            except TreesUnavailableError:
                yield train(recipe, own, label, trees=False)
        except SelectionError as error:
            progress(f"{recipe.name} cannot be learnt: {error}")


def _trial(
    trained: Trained,
    cells: Sequence[RecordedCell],
    places: Sequence[ScoredPlace],
    baselines: dict[str, Errors],
    in_use: dict[str, Errors],
) -> _Trial:
    otherwise = next(iter(baselines.values()))

    def error(errors: Errors) -> float:
        return float(by_cell(errors, places, otherwise).mean())

    rivals = [Contender(name, error(errors), "in use") for name, errors in in_use.items()]
    rivals += [Contender(name, error(errors), "baseline") for name, errors in baselines.items()]
    return _Trial(trained.definition, by_cell(candidate_errors(trained, cells), places, otherwise), rivals)


def _verdict(best: _Trial, trials: Sequence[_Trial], in_use: Sequence[Definition], wins: bool) -> RecipeChoice:
    scores = (best.score, *(one.score for one in trials if one is not best), *best.rivals)
    for one in in_use:
        if (one.recipe_name, one.fingerprint) == (best.definition.recipe_name, best.definition.fingerprint):
            return RecipeChoice("kept", f"{one.id} was learnt from these same cells.", scores=scores)
    rivals = "; ".join(
        f"{percent(rival.error, 2)} for {rival.name}{' (in use)' * (rival.kind == 'in use')}" for rival in best.rivals
    )
    errors = (
        f"On {len(best.cell_errors)} held-out cells, the error of tracked SoH is {percent(best.score.error, 2)} "
        f"for {best.score.name}, against {rivals}."
    )
    if wins:
        return RecipeChoice("published", errors, best.definition, scores)
    return RecipeChoice("kept", f"no recipe is clearly better than {best.best_rival.name}. {errors}", scores=scores)

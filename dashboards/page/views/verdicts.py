"""A comparison's findings in words, the same on the page, in the report and in the workbook."""

from collections.abc import Mapping, Sequence
from typing import Literal

from msgspec import Struct

from btpf.groups import SIGNIFICANCE, Differences, MedianLife, Spread
from dashboards.page.views.figures import Figure, ResistanceMethod


class GroupVerdict(Struct, frozen=True):
    kind: Literal["differs", "unsure"]
    title: str
    detail: str


class Finding(Struct, frozen=True):
    """How one group stands to the reference group."""

    kind: Literal["differs", "unsure", "none"]
    words: str
    chance: str = ""
    p_value: float | None = None


NO_GROUPS = GroupVerdict(
    "unsure",
    "Each cell is shown by itself",
    "To compare groups, give the cells a label such as protocol: add a text column to the cell list, or edit a cell.",
)
LIVES_FOLLOW = GroupVerdict("unsure", "Life: being worked out", "It follows in a moment.")
ONE_GROUP = GroupVerdict("unsure", "There is only one group", "A comparison needs two groups or more.")


def of_values(
    figure: Figure, where: str, spreads: Mapping[str, Spread], differences: Differences, reference: str, unlike: str
) -> GroupVerdict:
    tested = {name: spread.mean for name, spread in spreads.items() if spread.count > 1}
    if differences.overall is None and unlike:
        return GroupVerdict("unsure", f"{figure.title}: not measured alike, so not compared", unlike)
    if differences.overall is None and not spreads:
        return GroupVerdict("unsure", f"{figure.title}: nothing to compare", f"No cell has a value {where}.")
    if differences.overall is None:
        detail = f"It takes two groups, each with two cells that have a value {where} and that are not exactly alike."
        return GroupVerdict("unsure", f"{figure.title}: too few cells to tell", detail)
    highest, lowest = max(tested, key=lambda name: tested[name]), min(tested, key=lambda name: tested[name])

    def amount(name: str) -> str:
        return f"{name} ({f'{tested[name]:.4g} {figure.unit}'.strip()})"

    detail = f"{where[0].upper()}{where[1:]}, the mean is highest in {amount(highest)} and lowest in {amount(lowest)}."
    return _verdict(figure.title, differences, reference, f"{detail} {unlike}".strip())


def of_lives(
    unit: str, medians: Mapping[str, MedianLife], ended: int, cells: int, differences: Differences, reference: str
) -> GroupVerdict:
    progress = f"{ended:,} of {cells:,} cells {'has' if ended == 1 else 'have'} reached the end of life."
    if differences.overall is None:
        detail = f"{progress} It takes two in one group, and cells of another group that have lasted as long."
        return GroupVerdict("unsure", "Life: too early to tell", detail)

    def amount(name: str) -> str:
        value, reached = medians[name]
        return f"{name} ({'' if reached else 'more than '}{f'{value:,.0f}' if value >= 100 else f'{value:.3g}'} {unit})"

    # A group that has only just started has a low bound, and is not short-lived for that.
    known = [name for name, median in medians.items() if median.reached]
    longest = max(medians, key=lambda name: medians[name].value)
    shortest = min(known, key=lambda name: medians[name].value, default=longest)
    if shortest != longest:
        progress = f"The median is longest in {amount(longest)} and shortest in {amount(shortest)}. {progress}"
    return _verdict("Life", differences, reference, progress)


def of_methods(usual: ResistanceMethod, others: Mapping[ResistanceMethod, Sequence[str]]) -> str:
    """Why some cells' resistances are left out."""

    def named(cell_ids: Sequence[str]) -> str:
        return ", ".join(cell_ids[:3]) + f" and {len(cell_ids) - 3:,} more" * (len(cell_ids) > 3)

    listed = "; ".join(f"{named(cell_ids)} ({method})" for method, cell_ids in list(others.items())[:4])
    return f"Only resistances that were read {usual} are compared. Left out: {listed}{'; ...' * (len(others) > 4)}."


def value_finding(name: str, reference: str, spreads: Mapping[str, Spread], differences: Differences) -> Finding:
    is_higher = name in spreads and reference in spreads and spreads[name].mean > spreads[reference].mean
    return _finding(name, reference, differences, "Higher" if is_higher else "Lower")


def life_finding(name: str, reference: str, medians: Mapping[str, MedianLife], differences: Differences) -> Finding:
    def exceeds(one: str, other: str) -> bool:
        """A median that is only a lower bound cannot show that a life is the shorter one."""
        return {one, other} <= medians.keys() and medians[other].reached and medians[one].value > medians[other].value

    words = "Longer" if exceeds(name, reference) else "Shorter" if exceeds(reference, name) else "Differs"
    return _finding(name, reference, differences, words)


def _finding(name: str, reference: str, differences: Differences, words: str) -> Finding:
    if name == reference or (p_value := differences.from_reference.get(name)) is None:
        return Finding("none", "reference" if name == reference else "cannot tell")
    if p_value < SIGNIFICANCE:
        return Finding("differs", words, _chance(p_value), p_value)
    return Finding("unsure", "Not beyond the noise", _chance(p_value), p_value)


def _verdict(subject: str, differences: Differences, reference: str, detail: str) -> GroupVerdict:
    assert differences.overall is not None
    if differences.overall < SIGNIFICANCE:
        return GroupVerdict("differs", f"{subject} differs beyond the noise ({_chance(differences.overall)})", detail)
    # One group with a wide spread can hide a clear difference between two others.
    p_value, name = min(((p, name) for name, p in differences.from_reference.items()), default=(1.0, ""))
    if p_value < SIGNIFICANCE:
        return GroupVerdict(
            "differs", f"{subject}: {name} differs from {reference} beyond the noise ({_chance(p_value)})", detail
        )
    return GroupVerdict(
        "unsure", f"{subject}: no difference beyond the noise yet ({_chance(differences.overall)})", detail
    )


def _chance(p_value: float) -> str:
    return "p\u00a0<\u00a00.001" if p_value < 0.001 else f"p\u00a0=\u00a0{p_value:.2g}"

"""The compare view: groups of cells by a label, and whether they differ by more than their cells do."""

from collections.abc import Sequence
from typing import Annotated, Final

import numpy as np
from msgspec import Meta, Struct
from msgspec.structs import replace

from btpf import groups as statistics
from btpf.labels import EACH_CELL, label_names, label_of, usual_label
from btpf.packing import Floats
from btpf.results import CellStatus
from dashboards.page.snapshot import Snapshot
from dashboards.page.triage import natural_order
from dashboards.page.views.figures import FIGURES, Axis, Figure
from dashboards.page.views.members import Course, contents_of, course_of, forecast_of, life_of
from dashboards.page.views.verdicts import NO_GROUPS, ONE_GROUP, GroupVerdict, of_lives, of_values

USUAL_END_PERCENT: Final = 80.0
MOST_COURSES: Final = 120
"""So many cells' own lines are sent. Means and tests always take in every cell."""
_AXES: Final[tuple[Axis, ...]] = ("cycle", "time", "throughput")
_SHARE_LEFT_OUT: Final = 0.1
_GRID_POINTS: Final = 120


class Question(Struct, frozen=True, kw_only=True):
    """What is empty, or does not fit the store, is chosen from the data."""

    figure: str = ""
    axis: str = ""
    at: Annotated[float, Meta(ge=0, le=1e12)] | None = None
    end: Annotated[float, Meta(ge=10, le=100)] = USUAL_END_PERCENT
    """The SoH, in per cent, at which life ends."""
    against: str = ""


class Member(Struct, frozen=True, kw_only=True):
    cell_id: str
    course: Course | None
    value: float | None
    """At the point of comparison, if the cell has reached it."""
    life: statistics.Life | None
    forecast: float | None


class Band(Struct, frozen=True):
    """The mean and standard deviation of a group, as far as at least half of its cells go."""

    x: Floats
    mean: Floats
    sd: Floats
    cells: Floats


class Group(Struct, frozen=True, kw_only=True):
    name: str
    members: list[Member]
    band: Band | None
    spread: statistics.Spread | None
    median_life: statistics.MedianLife | None


class CompareView(Struct, frozen=True, kw_only=True):
    labels: list[str]
    figures: list[Figure]
    axes: list[Axis]
    by: str
    figure: Figure
    axis: Axis
    counts_rpts: bool
    at: float | None
    end: float
    against: str
    group_names: list[str]
    unlabelled: int
    groups: list[Group]
    values: statistics.Differences
    lives: statistics.Differences
    where: str
    """The point of comparison, in words."""
    life_unit: str
    verdicts: list[GroupVerdict] = []
    significance: float = statistics.SIGNIFICANCE


def compare_view(snapshot: Snapshot, question: Question) -> CompareView:
    versions = {status.cell_id: snapshot.version(status.cell_id) for status in snapshot.cells}
    described = [
        (one.rig, one.chemistry, one.labels, one.covariates, one.life, one.activity == "ended")
        for one in snapshot.visible
    ]
    return snapshot.caches.answers.get(
        ("compare", question), (versions, described), lambda: _compare(snapshot, question, versions)
    )


def _compare(snapshot: Snapshot, question: Question, versions: dict[str, object]) -> CompareView:
    selection = snapshot.selection
    of_any_group = replace(selection, groups=()).among(snapshot.visible)
    labels = label_names(of_any_group)
    by = selection.by if selection.by in labels else usual_label(of_any_group)
    group_names = sorted({label_of(status, by) for status in of_any_group} - {""}, key=natural_order)
    grouped: dict[str, list[CellStatus]] = {}
    for status in sorted(snapshot.cells, key=lambda status: natural_order(label_of(status, by))):
        grouped.setdefault(label_of(status, by), []).append(status)
    unlabelled = len(grouped.pop("", []))
    cells = [status for members in grouped.values() for status in members]

    contents = [contents_of(snapshot, status, versions[status.cell_id]) for status in cells]
    figures = [figure for figure in FIGURES.values() if any(figure.name in one.figures for one in contents)]
    figure = next((one for one in figures if one.name == question.figure), figures[0] if figures else FIGURES["soh"])
    axes = [axis for axis in _AXES if any(axis in one.axes for one in contents)]
    counts_rpts = any(one.counts_rpts for one in contents) and all(one.counts_rpts for one in contents if one.figures)
    wishes = (question.axis, "time" if counts_rpts else "cycle")
    axis: Axis = next((axis for wish in wishes for axis in axes if axis == wish), "cycle")

    courses = {one.cell_id: course_of(snapshot, one, versions[one.cell_id], figure.name, axis) for one in cells}
    at = question.at if question.at is not None else _usual_point(list(filter(None, courses.values())), axis)
    groups = []
    for name, statuses in grouped.items():
        own = [course for status in statuses if (course := courses[status.cell_id])]
        members = [
            Member(
                cell_id=status.cell_id,
                course=courses[status.cell_id] if place < MOST_COURSES // len(grouped) else None,
                value=_value_at(courses[status.cell_id], at),
                life=life_of(snapshot, status, versions[status.cell_id], axis, question.end / 100),
                forecast=forecast_of(status, axis) if question.end == USUAL_END_PERCENT else None,
            )
            for place, status in enumerate(statuses)
        ]
        groups.append(_group(name, members, own))
    against = question.against if question.against in grouped else next(iter(grouped), "")
    step = "RPT" if counts_rpts else "cycle"
    where = {"cycle": f"at {step} {at or 0:,g}", "time": f"on day {at or 0:,g}", "throughput": f"after {at or 0:,g} Ah"}
    view = CompareView(
        labels=labels,
        figures=figures,
        axes=axes,
        by=by,
        figure=figure,
        axis=axis,
        counts_rpts=counts_rpts,
        at=at,
        end=question.end,
        against=against,
        group_names=group_names,
        unlabelled=unlabelled,
        groups=groups,
        values=statistics.compare_values({group.name: _values(group.members) for group in groups}, against),
        lives=statistics.compare_lives({group.name: _lives(group.members) for group in groups}, against),
        where="at the same point" if at is None else where[axis],
        life_unit={"cycle": f"{step}s", "time": "days", "throughput": "Ah"}[axis],
    )
    return replace(view, verdicts=_verdicts(view))


def _verdicts(view: CompareView) -> list[GroupVerdict]:
    if view.by == EACH_CELL or len(view.groups) < 2:
        return [NO_GROUPS if view.by == EACH_CELL else ONE_GROUP]
    spreads = {group.name: group.spread for group in view.groups if group.spread}
    medians = {group.name: group.median_life for group in view.groups if group.median_life}
    members = [member for group in view.groups for member in group.members]
    ended = sum(life.ended for life in _lives(members))
    return [
        of_values(view.figure, view.where, spreads, view.values, view.against),
        of_lives(view.life_unit, medians, ended, len(members), view.lives, view.against),
    ]


def _usual_point(courses: Sequence[Course], axis: Axis) -> float | None:
    """As late as most cells have come. Later, only the cells that last longest would be left to compare."""
    if not courses:
        return None
    reached = float(np.quantile([course.x[-1] for course in courses], _SHARE_LEFT_OUT, method="lower"))
    if axis == "cycle" or reached <= 0:
        return reached
    step = 10.0 ** (np.floor(np.log10(reached)) - 2)
    return float(f"{reached // step * step:.3g}")


def _value_at(course: Course | None, at: float | None) -> float | None:
    if course is None or at is None or not course.x[0] <= at <= course.x[-1]:
        return None
    return float(np.interp(at, course.x, course.y))


def _values(members: Sequence[Member]) -> list[float]:
    return [member.value for member in members if member.value is not None]


def _lives(members: Sequence[Member]) -> list[statistics.Life]:
    return [member.life for member in members if member.life is not None]


def _group(name: str, members: list[Member], courses: Sequence[Course]) -> Group:
    values, lives = _values(members), _lives(members)
    return Group(
        name=name,
        members=members,
        band=_band(courses) if courses else None,
        spread=statistics.summarise(values) if values else None,
        median_life=statistics.median_life(lives) if lives else None,
    )


def _band(courses: Sequence[Course]) -> Band:
    grid = np.unique(np.concatenate([course.x for course in courses]))
    grid = grid[np.linspace(0, len(grid) - 1, min(len(grid), _GRID_POINTS)).round().astype(int)]
    values = np.array([np.interp(grid, course.x, course.y, left=np.nan, right=np.nan) for course in courses])
    present = np.isfinite(values).sum(axis=0)
    enough = 2 * present >= len(courses)
    values, present = values[:, enough], present[enough]
    mean = np.nansum(values, axis=0) / present
    sd = np.sqrt(np.nansum((values - mean) ** 2, axis=0) / np.where(present > 1, present - 1, np.nan))
    return Band(grid[enough], mean, sd, present.astype(np.float64))

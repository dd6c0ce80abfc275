"""The compare view: groups of cells by a label, and whether they differ by more than their cells do."""

from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Final

import numpy as np
from msgspec import Meta, Struct
from msgspec.structs import replace

from btpf import groups as statistics
from btpf.labels import EACH_CELL, label_names, label_of, usual_label
from btpf.method.fade import USUAL_END_OF_LIFE
from btpf.packing import Floats
from btpf.results import CellStatus
from connectors.campaign.lives import CellLife
from dashboards.page.snapshot import Snapshot
from dashboards.page.triage import natural_order
from dashboards.page.views import verdicts
from dashboards.page.views.figures import FIGURES, Axis, Figure, ResistanceMethod
from dashboards.page.views.members import (
    COURSE_POINTS,
    Course,
    Track,
    contents_of,
    forecast_along,
    life_along,
    track_of,
    value_at,
)
from dashboards.page.views.verdicts import Finding, GroupVerdict

MOST_COURSES: Final = 120
"""So many cells' own lines are sent. Means and tests always take in every cell."""
_ROUGH_POINTS: Final = 20
"""With more cells than that, a long test's line is drawn through so many places."""
_MANY_CELLS: Final = 300
_AXES: Final[tuple[Axis, ...]] = ("cycle", "time", "throughput")
_SHARE_LEFT_OUT: Final = 0.1
_GRID_POINTS: Final = 120


class Question(Struct, frozen=True, kw_only=True):
    """What is empty, or does not fit the store, is chosen from the data."""

    figure: str = ""
    axis: str = ""
    at: Annotated[float, Meta(ge=0, le=1e12)] | None = None
    end: Annotated[float, Meta(ge=10, le=100)] | None = None
    """The SoH, in per cent, at which life ends."""
    against: str = ""


class Member(Struct, frozen=True, kw_only=True):
    cell_id: str
    course: Course | None
    value: float | None
    """At the point of comparison, if the cell has reached it."""
    life: statistics.Life | None
    forecast: float | None
    life_days: float | None
    """Measured or forecast, whatever the axis."""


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
    ended: int
    """How many of its cells have reached the end of life."""
    of_value: Finding | None = None
    of_life: Finding | None = None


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
    with_lives: bool = True
    unlike: str = ""
    """Which cells are left out because their resistance was read in another way."""


def compare_view(snapshot: Snapshot, question: Question, quick: bool = False) -> CompareView:
    """A `quick` answer on many cells leaves out their lives, so that the page can show the figure meanwhile."""
    with_lives = not quick or len(snapshot.cells) <= _MANY_CELLS
    version = (
        [(snapshot.version(one.cell_id), one.life, one.activity == "ended", one.checkups) for one in snapshot.cells],
        [(one.cell_id, one.rig, one.chemistry, one.labels, one.covariates) for one in snapshot.visible],
        snapshot.limits_version,
    )
    return snapshot.caches.answers.get(
        ("compare", question, with_lives), version, lambda: _compare(snapshot, question, with_lives)
    )


def _compare(snapshot: Snapshot, question: Question, with_lives: bool) -> CompareView:
    of_any_group = replace(snapshot.selection, groups=()).among(snapshot.visible)
    labels = label_names(of_any_group)
    by = snapshot.selection.by if snapshot.selection.by in labels else usual_label(of_any_group)
    grouped: dict[str, list[CellStatus]] = {}
    for status in sorted(snapshot.cells, key=lambda status: natural_order(label_of(status, by))):
        grouped.setdefault(label_of(status, by), []).append(status)
    unlabelled = len(grouped.pop("", []))
    cells = [status for members in grouped.values() for status in members]
    against = question.against if question.against in grouped else next(iter(grouped), "")

    figures, axes, counts_rpts = _offered(snapshot, cells)
    figure = next((one for one in figures if one.name == question.figure), figures[0] if figures else FIGURES["soh"])
    wishes = (question.axis, "time" if counts_rpts or any(map(_is_on_the_shelf, cells)) else "cycle")
    axis: Axis = next((axis for wish in wishes for axis in axes if axis == wish), "cycle")
    places = COURSE_POINTS if len(cells) <= MOST_COURSES else _ROUGH_POINTS
    tracks = {one.cell_id: track for one in cells if (track := track_of(snapshot, one, figure.name, axis, places))}
    tracks, unlike = _measured_alike(tracks, [one.cell_id for one in grouped.get(against, ())])
    at = question.at if question.at is not None else _usual_point([one.course for one in tracks.values()], axis)
    limit = question.end / 100 if question.end else _usual_limit(snapshot, cells)

    def member(status: CellStatus, is_drawn: bool) -> Member:
        track = tracks.get(status.cell_id)
        life = snapshot.life(status, limit) if with_lives else CellLife(cell_id=status.cell_id, end_of_life=limit)
        return Member(
            cell_id=status.cell_id,
            course=track.course if track and is_drawn else None,
            value=value_at(snapshot, status, track, figure.name, axis, at) if track and at is not None else None,
            life=life_along(snapshot, status, life, axis),
            forecast=forecast_along(life, axis),
            life_days=life.days.value if life.days else None,
        )

    groups = [
        _group(
            name,
            [member(status, place < MOST_COURSES // len(grouped)) for place, status in enumerate(statuses)],
            [tracks[status.cell_id].course for status in statuses if status.cell_id in tracks],
        )
        for name, statuses in grouped.items()
    ]
    step = "RPT" if counts_rpts else "cycle"
    where = {"cycle": f"at {step} {at or 0:,g}", "time": f"on day {at or 0:,g}", "throughput": f"after {at or 0:,g} Ah"}
    return _judged(
        CompareView(
            labels=labels,
            figures=figures,
            axes=axes,
            by=by,
            figure=figure,
            axis=axis,
            counts_rpts=counts_rpts,
            at=at,
            end=round(100 * limit, 6),
            against=against,
            group_names=sorted({label_of(status, by) for status in of_any_group} - {""}, key=natural_order),
            unlabelled=unlabelled,
            groups=groups,
            values=statistics.compare_values({group.name: _values(group.members) for group in groups}, against),
            lives=statistics.compare_lives({group.name: _lives(group.members) for group in groups}, against),
            where="at the same point" if at is None else where[axis],
            life_unit={"cycle": f"{step}s", "time": "days", "throughput": "Ah"}[axis],
            unlike=unlike,
            with_lives=with_lives,
        )
    )


def _offered(snapshot: Snapshot, cells: Sequence[CellStatus]) -> tuple[list[Figure], list[Axis], bool]:
    """The figures and axes that the cells have, and whether they count RPTs in place of cycles."""
    # Of very many cells, an even spread is looked at, and one of each kind.
    kinds = {(one.rig, one.has_clock, not one.cycle, not one.active_mass_mg, not one.area_cm2): one for one in cells}
    looked_at = (*cells[:: 1 + len(cells) // _MANY_CELLS], *kinds.values())
    contents = {contents_of(snapshot, status) for status in looked_at}
    return (
        [figure for figure in FIGURES.values() if any(figure.name in one.figures for one in contents)],
        [axis for axis in _AXES if any(axis in one.axes for one in contents)],
        any(one.counts_rpts for one in contents) and all(one.counts_rpts for one in contents if one.figures),
    )


def _is_on_the_shelf(status: CellStatus) -> bool:
    return status.checkups > 0 and status.ageing_cycles == 0


def _usual_limit(snapshot: Snapshot, cells: Sequence[CellStatus]) -> float:
    """The end of life of most of the cells. Lives to different limits cannot be compared."""
    limits = Counter(map(snapshot.end_of_life, cells))
    return max(limits, key=lambda limit: limits[limit], default=USUAL_END_OF_LIFE)


def _measured_alike(tracks: dict[str, Track], preferred: Sequence[str]) -> tuple[dict[str, Track], str]:
    """Without the cells whose resistance was read in another way than most, and a sentence on those."""
    methods = {cell_id: track.method for cell_id, track in tracks.items() if track.method is not None}
    kinds: dict[ResistanceMethod, list[str]] = {}
    for cell_id in dict.fromkeys(one for one in (*preferred, *methods) if one in methods):
        method = methods[cell_id]
        kinds.setdefault(next((kind for kind in kinds if kind.is_like(method)), method), []).append(cell_id)
    if len(kinds) < 2:
        return tracks, ""
    usual = max(kinds, key=lambda kind: len(kinds[kind]))
    others = {kind: cell_ids for kind, cell_ids in kinds.items() if kind != usual}
    left_out = {cell_id for cell_ids in others.values() for cell_id in cell_ids}
    kept = {cell_id: track for cell_id, track in tracks.items() if cell_id not in left_out}
    return kept, verdicts.of_methods(usual, others)


def _judged(view: CompareView) -> CompareView:
    """With the findings in words, which the page, the report and the workbook all show."""
    if view.by == EACH_CELL or len(view.groups) < 2:
        return replace(view, verdicts=[verdicts.NO_GROUPS if view.by == EACH_CELL else verdicts.ONE_GROUP])
    spreads = {group.name: group.spread for group in view.groups if group.spread}
    medians = {group.name: group.median_life for group in view.groups if group.median_life}
    ended, cells = sum(group.ended for group in view.groups), sum(len(group.members) for group in view.groups)
    return replace(
        view,
        groups=[
            replace(
                group,
                of_value=verdicts.value_finding(group.name, view.against, spreads, view.values),
                of_life=verdicts.life_finding(group.name, view.against, medians, view.lives),
            )
            for group in view.groups
        ],
        verdicts=[
            verdicts.of_values(view.figure, view.where, spreads, view.values, view.against, view.unlike),
            verdicts.of_lives(view.life_unit, medians, ended, cells, view.lives, view.against)
            if view.with_lives
            else verdicts.LIVES_FOLLOW,
        ],
    )


def _usual_point(courses: Sequence[Course], axis: Axis) -> float | None:
    """As late as most cells have come. Later, only the cells that last longest would be left to compare."""
    if not courses:
        return None
    reached = float(np.quantile([course.x[-1] for course in courses], _SHARE_LEFT_OUT, method="lower"))
    if axis == "cycle" or reached <= 0:
        return reached
    step = 10.0 ** (np.floor(np.log10(reached)) - 2)
    return float(f"{reached // step * step:.3g}")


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
        ended=sum(life.ended for life in lives),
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

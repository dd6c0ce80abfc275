"""The workbook of a selection: the store's tables, and the comparison that the page and the report show."""

from collections.abc import Iterator
from pathlib import Path

from connectors.workbook import Sheet, save_workbook
from dashboards.page.snapshot import Snapshot
from dashboards.page.views.compare import CompareView, Question, compare_view
from dashboards.page.views.verdicts import Finding


def write_workbook(snapshot: Snapshot, out: Path, question: Question) -> None:
    comparison = list(_comparison(compare_view(snapshot, question))) if len(snapshot.cells) > 1 else []
    save_workbook(snapshot.connection, out, comparison)


def _comparison(view: CompareView) -> Iterator[Sheet]:
    figure = f"{view.figure.title} {view.where}{view.figure.unit and f' / {view.figure.unit}'}"
    life = f"life to {view.end:g} % SoH / {view.life_unit}"
    groups = [
        (
            group.name,
            len(group.members),
            *((group.spread.count, group.spread.mean, group.spread.sd) if group.spread else (0, None, None)),
            *_finding(group.of_value),
            *(group.median_life or (None, None)),
            group.ended,
            *_finding(group.of_life),
        )
        for group in view.groups
    ]
    of_groups = (
        *(view.by, "cells", "cells with a value", f"mean {figure}", "standard deviation", "difference", "p"),
        *(f"median {life}", "median reached", "cells at end of life", "difference in life", "p of life"),
    )
    findings = [(f"{verdict.title}. {verdict.detail}",) for verdict in view.verdicts]
    yield Sheet("Comparison", of_groups, [*groups, (), *findings])
    members = [
        (one.cell_id, group.name, one.value, *(one.life or (None, None)), one.forecast, one.life_days)
        for group in view.groups
        for one in group.members
    ]
    of_cells = ("cell_id", "group", figure, life, "life reached", f"forecast life / {view.life_unit}", "life_days")
    yield Sheet("Compared cells", of_cells, members)


def _finding(finding: Finding | None) -> tuple[str | None, float | None]:
    return (finding.words, finding.p_value) if finding else (None, None)

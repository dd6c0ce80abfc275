"""The workbook of a selection: the store's tables, and the comparison that the page and the report show."""

from collections.abc import Iterator
from pathlib import Path

from connectors.workbook import Sheet, save_workbook
from dashboards.page.snapshot import Snapshot
from dashboards.page.views.compare import CompareView, Question, compare_view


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
            view.values.from_reference.get(group.name),
            *(group.median_life or (None, None)),
            view.lives.from_reference.get(group.name),
        )
        for group in view.groups
    ]
    header = (
        *(view.by, "cells", "cells with a value", f"mean {figure}", "standard deviation"),
        *(f"p against {view.against}", f"median {life}", "median reached", f"p of life against {view.against}"),
    )
    findings = [(f"{verdict.title}. {verdict.detail}",) for verdict in view.verdicts]
    yield Sheet("Comparison", header, [*groups, (), *findings])
    members = [
        (member.cell_id, group.name, member.value, *(member.life or (None, None)), member.forecast)
        for group in view.groups
        for member in group.members
    ]
    columns = ("cell_id", "group", figure, life, "life reached", f"forecast life / {view.life_unit}")
    yield Sheet("Compared cells", columns, members)

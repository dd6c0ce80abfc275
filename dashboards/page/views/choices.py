"""What the page offers to select cells by."""

from typing import Final

from msgspec import Struct

from btpf.labels import EACH_CELL, is_closed, label_names, label_of
from dashboards.page.snapshot import Snapshot
from dashboards.page.triage import is_live, natural_order

MOST_VALUES: Final = 200
"""A label with more values than this, such as a serial number, is found by the search box instead."""


class Choices(Struct, frozen=True):
    labels: dict[str, list[str]]
    """The values of each label, among all cells that the reader may see."""
    cells: int
    closed_projects: list[str]
    firing_elsewhere: int
    """How many alerts are firing for running cells that the selection leaves out."""
    limited_to: str | None
    """The project that the reader's token is limited to."""


def choices_of(snapshot: Snapshot) -> Choices:
    cells = snapshot.visible
    values = {name: {label_of(one, name) for one in cells} - {""} for name in label_names(cells) if name != EACH_CELL}
    still_open = {label_of(one, "project") for one in cells if not is_closed(one)}
    selected = {one.cell_id for one in snapshot.cells}
    return Choices(
        {name: sorted(own, key=natural_order) for name, own in values.items() if len(own) <= MOST_VALUES},
        len(cells),
        sorted(values.get("project", set()) - still_open),
        sum(len(one.firing) for one in cells if is_live(one) and one.cell_id not in selected),
        snapshot.project,
    )

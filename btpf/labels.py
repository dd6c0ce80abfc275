"""What cells are chosen and grouped by: the columns of the cell list, their rig and their chemistry."""

from collections import Counter
from collections.abc import Sequence
from typing import Final

from btpf.results import CellStatus

EACH_CELL: Final = "cell"
"""The label by which every cell is a group of its own."""
CLOSED_LABEL: Final = "project_closed"
"""The cells of a closed project have this label. Its value is the day of closing."""
_GROUP_LABELS: Final = ("group", "protocol", "condition", "batch")


def label_of(cell: CellStatus, name: str) -> str:
    """The cell's value of a label or of a column of numbers, as text. It is empty if the cell has none."""
    if name in cell.labels:
        return cell.labels[name]
    if name in cell.covariates:
        return f"{cell.covariates[name]:.12g}"
    return {"rig": cell.rig, "chemistry": cell.chemistry, EACH_CELL: cell.cell_id}.get(name, "")


def group_of(cell: CellStatus) -> str:
    """The cell's test condition: the first that it has of the labels group, protocol, condition and batch."""
    return next(filter(None, (label_of(cell, name) for name in _GROUP_LABELS)), "")


def label_names(cells: Sequence[CellStatus]) -> list[str]:
    """All that these cells can be grouped by, the likeliest first."""
    texts = {name for cell in cells for name in cell.labels} - {CLOSED_LABEL}
    numbers = {name for cell in cells for name in cell.covariates}
    of_people = sorted(texts & {"owner", "project"})
    names = [*_GROUP_LABELS, *sorted(texts - {*of_people}), "chemistry", "rig", *sorted(numbers), *of_people]
    return list(dict.fromkeys([*(name for name in names if any(label_of(one, name) for one in cells)), EACH_CELL]))


def usual_label(cells: Sequence[CellStatus]) -> str:
    """The first label that makes several groups, one of which has several cells."""
    for name in label_names(cells):
        sizes = Counter(filter(None, (label_of(cell, name) for cell in cells)))
        if len(sizes) > 1 and max(sizes.values()) > 1:
            return name
    return EACH_CELL


def searchable_text(cell: CellStatus) -> str:
    """What a search for cells looks in."""
    numbers = (label_of(cell, name) for name in cell.covariates)
    channel = cell.channel and f"ch {cell.channel}"
    return " ".join(filter(None, (cell.cell_id, cell.rig, channel, cell.chemistry, *cell.labels.values(), *numbers)))


def is_closed(cell: CellStatus) -> bool:
    """Whether the cell has left the rig with its project. One that sends data again is back."""
    return CLOSED_LABEL in cell.labels and cell.activity == "ended"

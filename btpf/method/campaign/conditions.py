"""What the cell list says of how a cell is tested: its group of replicates, and its conditions as numbers."""

import math
from typing import Final

from btpf.cell import TARGET_LIFE, Cell
from btpf.results import CellStatus

GROUP_LABELS: Final = ("group", "protocol", "condition")
"""The first of these that a cell has names its replicates. A batch does not: its cells may be tested in any way."""
_NO_CONDITIONS: Final = frozenset(
    {*GROUP_LABELS, TARGET_LIFE, "censored", "continues", "formation_cycles"}
    | {"active_mass_mg", "active_mass_g", "area_cm2", "area_mm2"}
)


def replicates_of(cell: Cell | CellStatus) -> str:
    """The name that the cell shares with its replicates. It is empty if none is given."""
    for name in GROUP_LABELS:
        if text := cell.labels.get(name) or (f"{cell.covariates[name]:.12g}" if name in cell.covariates else ""):
            return text
    return ""


def conditions_of(cell: Cell | CellStatus) -> dict[str, float]:
    """The cell list's columns of numbers, without those that name something or that rigwatch has a use for."""
    return {
        name: value
        for name, value in sorted(cell.covariates.items())
        if name not in _NO_CONDITIONS and name not in cell.labels and math.isfinite(value)
    }

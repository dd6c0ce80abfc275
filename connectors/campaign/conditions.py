"""Life against the test conditions of the cell list: each alone, two in a table, and temperature after Arrhenius."""

import math
from collections import Counter
from collections.abc import Sequence
from statistics import median
from typing import Final

import numpy as np
from msgspec import Struct

from btpf.errors import RigwatchError, suggest
from btpf.groups import SIGNIFICANCE, Life, median_life
from btpf.life_factors import Effect, Observed, arrhenius_effect, effect_of, kelvin_of
from btpf.method.campaign.conditions import conditions_of
from btpf.results import CellStatus
from connectors.campaign.lives import CellLife

MOST_LEVELS: Final = 8
RANGES: Final = 4
"""A condition with more levels than that is cut into this many ranges, with like numbers of cells."""
VAGUE: Final = 4.0
"""An effect whose interval spans more than this factor has not been ruled out."""


class Tested(Struct, frozen=True):
    cell_id: str
    conditions: dict[str, float]
    known: Life
    forecast: float | None


class Factor(Struct, frozen=True, kw_only=True):
    name: str
    cells: int
    finished: int
    lowest: float
    highest: float
    effect: Effect
    life_ratio: tuple[float, float, float] | None
    """Life at the highest value over life at the lowest, with its 90 % interval."""
    matters: bool
    finding: str
    arrhenius: Effect | None
    """For a temperature. Its slope is the activation energy in eV."""
    kelvin_offset: float | None
    """For a temperature: what makes its values kelvin."""


class Square(Struct, frozen=True, kw_only=True):
    """The cells at one level of each of two conditions."""

    row: str
    column: str
    cells: int
    finished: int
    median_life: float
    is_lower_bound: bool
    """Fewer than half have finished, so the median life is more than this."""
    expected_life: float | None
    """The median of measured lives and forecasts, if every cell has one or the other."""


class TwoFactors(Struct, frozen=True):
    row_name: str
    column_name: str
    rows: list[str]
    columns: list[str]
    squares: list[Square]


class LifeByConditions(Struct, frozen=True, kw_only=True):
    unit: str = "cycles"
    units: list[str] = []
    end_of_life: float | None = None
    cells: list[Tested] = []
    factors: list[Factor] = []
    """The one with the clearest effect first."""
    caution: str = ""

    def factor(self, name: str) -> Factor:
        if found := next((one for one in self.factors if one.name == name), None):
            return found
        hint = suggest(name, [one.name for one in self.factors]) if self.factors else NO_CONDITIONS
        raise RigwatchError(f"the cells do not differ in a condition {name!r}: {hint}")


NO_CONDITIONS: Final = "give the cell list a column of numbers, such as temperature_c, in which the cells differ"


def life_by_conditions(cells: Sequence[tuple[CellStatus, CellLife]], unit: str = "") -> LifeByConditions:
    """Of the cells whose lives have one unit and one limit: those of the most cells, unless `unit` chooses."""
    measured = [(status, life, known) for status, life in cells if (known := life.known) and known.value > 0]
    kinds = Counter((life.unit, life.end_of_life) for _, life, _ in measured)
    if not kinds:
        return LifeByConditions()
    chosen = max(kinds, key=lambda kind: (kind[0] == unit, kinds[kind]))
    taken = [one for one in measured if (one[1].unit, one[1].end_of_life) == chosen]
    tested = [
        Tested(
            status.cell_id,
            conditions_of(status),
            known,
            life.life.value if life.life_is == "forecast" and life.life else None,
        )
        for status, life, known in taken
    ]
    names = sorted({name for one in tested for name in one.conditions})
    factors = [factor for name in names if (factor := _factor(name, tested))]
    cautions = [
        len(taken) < len(measured)
        and f"{len(measured) - len(taken)} cells are left out, since their lives have another unit or limit",
        len({status.chemistry.casefold() for status, _, _ in taken}) > 1 and "these cells are of several chemistries",
    ]
    return LifeByConditions(
        unit=chosen[0],
        units=sorted({unit for unit, _ in kinds}),
        end_of_life=chosen[1],
        cells=tested,
        factors=sorted(factors, key=lambda one: 2.0 if one.effect.p_value is None else one.effect.p_value),
        caution="; ".join(caution for caution in cautions if caution),
    )


def _factor(name: str, tested: Sequence[Tested]) -> Factor | None:
    cells = [Observed(one.known, one.conditions) for one in tested if name in one.conditions]
    lowest, highest = (pick(one.conditions[name] for one in cells) for pick in (min, max))
    if lowest == highest:
        return None
    effect, ratio, kelvin = effect_of(name, cells), None, kelvin_of(name, lowest)
    if effect.slope is not None and effect.slope_lower is not None and effect.slope_upper is not None:
        value, lower, upper = (
            math.exp(min(50.0, slope * (highest - lowest)))
            for slope in (effect.slope, effect.slope_lower, effect.slope_upper)
        )
        ratio = value, lower, upper
    matters = effect.p_value is not None and effect.p_value < SIGNIFICANCE
    finding = "too few cells have finished to tell"
    if not matters and ratio is not None and ratio[2] < VAGUE * ratio[1]:
        finding = "no steady effect beyond the scatter between cells"
    elif matters and ratio is None:
        finding = "it matters, but cells have finished at only one of its values, so it is not known by how much"
    elif matters and ratio is not None:
        finding = f"life at {highest:g} is {ratio[0]:.2g} times that at {lowest:g}"
    if matters and effect.not_held:
        finding += f"; the effect may be that of {' or '.join(effect.not_held)}"
    return Factor(
        name=name,
        cells=len(cells),
        finished=sum(one.life.ended for one in cells),
        lowest=lowest,
        highest=highest,
        effect=effect,
        life_ratio=ratio,
        matters=matters,
        finding=finding,
        arrhenius=arrhenius_effect(name, cells),
        kelvin_offset=None if kelvin is None else kelvin - lowest,
    )


def two_factors(found: LifeByConditions, row_name: str, column_name: str = "") -> TwoFactors:
    """The median life at each pair of levels. With no second condition, the table has one column."""
    names = [found.factor(name).name for name in (row_name, column_name) if name]
    cells = [one for one in found.cells if all(name in one.conditions for name in names)]
    rows, columns = (
        _levels([one.conditions[name] for one in cells]) if name else [(0.0, "")] * len(cells)
        for name in (row_name, column_name)
    )
    members: dict[tuple[tuple[float, str], tuple[float, str]], list[Tested]] = {}
    for row, column, cell in zip(rows, columns, cells, strict=True):
        members.setdefault((row, column), []).append(cell)
    squares = [_square(row[1], column[1], members[row, column]) for row, column in sorted(members)]
    row_levels, column_levels = ([words for _, words in sorted(set(levels))] for levels in (rows, columns))
    return TwoFactors(row_name, column_name, row_levels, column_levels, squares)


def _levels(values: list[float]) -> list[tuple[float, str]]:
    """For each value, where its level sorts and what it is called."""
    if len(set(values)) <= MOST_LEVELS:
        return [(value, f"{value:.12g}") for value in values]
    numbers = np.array(values)
    ranges = np.quantile(numbers, np.arange(1, RANGES) / RANGES).searchsorted(numbers)
    ends = {at: (float(numbers[ranges == at].min()), float(numbers[ranges == at].max())) for at in set(ranges.tolist())}
    named = {at: (low, f"{low:g}" if low == high else f"{low:g} to {high:g}") for at, (low, high) in ends.items()}
    return [named[at] for at in ranges.tolist()]


def _square(row: str, column: str, cells: Sequence[Tested]) -> Square:
    known = median_life([one.known for one in cells])
    expected = [life for one in cells if (life := one.known.value if one.known.ended else one.forecast)]
    return Square(
        row=row,
        column=column,
        cells=len(cells),
        finished=sum(one.known.ended for one in cells),
        median_life=round(known.value, 2),
        is_lower_bound=not known.reached,
        expected_life=round(median(expected), 2) if len(expected) == len(cells) else None,
    )

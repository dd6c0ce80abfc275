"""Whether a store has enough cells to learn from, and whether that is due."""

import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Sequence
from statistics import mode
from typing import Final, NamedTuple, Self

from msgspec import Struct

from btpf.definition import learning_scope
from btpf.method.fade import USUAL_END_OF_LIFE
from btpf.results import CellStatus
from connectors.campaign.fades import LifeUnit
from connectors.campaign.lives import CellLife, end_of_life_of, life_of
from connectors.learning.record import Decision, decisions, scope_name
from connectors.store.queries.cells import statuses

FEWEST_CELLS: Final = 3
"""With one held out, two are left to learn from."""
FEWEST_CYCLES_A_CELL: Final = 75
"""For SoH: two checks to track from, and the cycles up to a third."""
FEWEST_IN_A_CAMPAIGN: Final = 8
"""Among so many, one finished cell is enough, since the others are evidence too."""
WHAT_IS_NEEDED: Final = (
    f"Life can be learnt from {FEWEST_CELLS}, or from one among {FEWEST_IN_A_CAMPAIGN} or more cells."
)
DUE_FINISHED_SHARE: Final = 0.05
DUE_AGE_SHARE: Final = 0.1
"""Learning is due again when the finished cells have grown by that share, or the running cells' ages by this one."""
YOUNG_SHARE: Final = 0.5
"""Of the shortest measured life."""
RECENT_DECISIONS: Final = 1000


class Readiness(Struct, frozen=True, kw_only=True):
    """Of the cells of one chemistry, or of those of one rig that have no chemistry."""

    rig: str
    chemistry: str
    scope: str
    cell_ids: tuple[str, ...]
    finished: int
    needed: int = FEWEST_CELLS
    enough: bool
    new_since_learning: int
    message: str
    cells: int
    cycles: int
    ages: float
    end_of_life: float
    life_is_due: bool
    soh_is_due: bool
    """SoH needs no finished cell. It is tried again whenever the number of cycles has doubled."""


class Standing(NamedTuple):
    """How far some cells have come."""

    finished: int
    ages: float
    """The sum of the running cells' ages. A young cell teaches nothing, so it counts as a fixed age."""
    is_enough: bool

    @classmethod
    def of(cls, lives: Sequence[CellLife]) -> Self:
        """For cells whose lives have one unit."""
        ended = [life.life.value for life in lives if life.finished and life.life]
        has_crossed = any(life.outlived is not None and life.outlived != life.age for life in lives)
        in_campaign = len(lives) >= FEWEST_IN_A_CAMPAIGN and bool(ended or has_crossed)
        ages = sum_of_ages([life.age or 0.0 for life in lives if not life.finished], ended)
        return cls(len(ended), ages, len(ended) >= FEWEST_CELLS or in_campaign)


def sum_of_ages(running: Iterable[float], lives: Iterable[float]) -> float:
    young = YOUNG_SHARE * min(lives, default=0.0)
    return round(sum(max(age, young) for age in running), 3)


def readiness(connection: sqlite3.Connection, end_of_life: float | None = None) -> list[Readiness]:
    """Unless it is given, life ends where it does for most of each group's cells."""
    scopes = defaultdict(list)
    for status in statuses(connection):
        scopes[learning_scope(status.rig, status.chemistry)].append(status)
    earlier = defaultdict(list)
    for decision in decisions(connection, RECENT_DECISIONS):
        if decision.outcome not in ("failed", "restored"):
            earlier[learning_scope(decision.rig, decision.chemistry)].append(decision)
    return [_readiness(connection, scopes[scope], earlier[scope], end_of_life) for scope in sorted(scopes)]


def lives_by_unit(
    connection: sqlite3.Connection, cells: Iterable[CellStatus], end_of_life: float
) -> dict[LifeUnit, list[CellLife]]:
    """Of the cells that have a measured capacity. Cycled cells and shelf cells teach each other nothing."""
    found: dict[LifeUnit, list[CellLife]] = {}
    for status in cells:
        if (life := life_of(connection, status, end_of_life)).age is not None:
            found.setdefault(life.unit, []).append(life)
    return dict(sorted(found.items()))


def _readiness(
    connection: sqlite3.Connection, cells: Sequence[CellStatus], earlier: Sequence[Decision], end_of_life: float | None
) -> Readiness:
    chemistry = cells[0].chemistry
    rig = "" if chemistry else cells[0].rig
    of_life, of_soh = (next((one for one in earlier if one.task == task), None) for task in ("life", "soh"))
    end_of_life = end_of_life or mode(end_of_life_of(connection, status) for status in cells)
    standings = [Standing.of(lives) for lives in lives_by_unit(connection, cells, end_of_life).values()]
    finished, ages = sum(one.finished for one in standings), sum(one.ages for one in standings)
    new, cycles = max(0, finished - (of_life.finished if of_life else 0)), sum(one.cycle or 0 for one in cells)
    enough = any(one.is_enough for one in standings)
    message = (
        f"{finished} of {len(cells)} cells {'has' if finished == 1 else 'have'} reached the end of life "
        f"({100 * end_of_life:.4g} %)"
    )
    if not enough:
        message += f". {WHAT_IS_NEEDED}"
    elif of_life is None or of_life.outcome == "waiting":
        message += ", which is enough to learn life from."
    else:
        message += f", {new or 'none'} of them since rigwatch last learnt from them."
    # Cells that came after `learn --end-of-life` must be given that limit too.
    has_new_limit = end_of_life != (of_life.end_of_life if of_life else USUAL_END_OF_LIFE)
    has_moved_on = of_life is None or (
        abs(finished - of_life.finished) > DUE_FINISHED_SHARE * of_life.finished
        or abs(ages - of_life.ages) > DUE_AGE_SHARE * of_life.ages
    )
    old_enough = sum((one.cycle or 0) >= FEWEST_CYCLES_A_CELL for one in cells)
    return Readiness(
        rig=rig,
        chemistry=chemistry,
        scope=scope_name(rig, chemistry),
        cell_ids=tuple(one.cell_id for one in cells),
        finished=finished,
        enough=enough,
        new_since_learning=new,
        message=message,
        cells=len(cells),
        cycles=cycles,
        ages=ages,
        end_of_life=end_of_life,
        life_is_due=has_new_limit or (enough and has_moved_on),
        soh_is_due=old_enough >= FEWEST_CELLS and (of_soh is None or cycles >= 2 * of_soh.cycles),
    )

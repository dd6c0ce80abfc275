"""The few cycles of a long test that decide its life, so that thousands of lives can be worked out at once."""

import sqlite3
from typing import Final

from btpf.method.fade import RUN_OF_CYCLES, SUDDEN_SHARE
from btpf.method.pace import RECENT_INTERVALS
from btpf.results import CellStatus

_READ_WHOLE_UP_TO: Final = 100
_COUNTED: Final = "FROM cycles WHERE cell_id = :cell AND soh > 0 AND NOT formation"


def deciding_cycles(connection: sqlite3.Connection, status: CellStatus, end_of_life: float) -> list[int] | None:
    """The cycles from which the same life follows as from all of them. None if all should be read.

    Nothing before the last run well above the limit counts, since that run takes back any end. Nor does anything after
    the next run under the limit. The first cycle starts the clock, and the latest ones give the pace.
    """
    if (status.cycle or 0) <= _READ_WHOLE_UP_TO or status.soh_checkup is not None:
        return None
    values = {"cell": status.cell_id, "limit": end_of_life, "well": (1 + SUDDEN_SHARE) * end_of_life}
    query = f"""
        SELECT first, alive, (SELECT min(cycle) {_COUNTED} AND cycle > alive AND soh < :limit)
        FROM (SELECT min(cycle) AS first {_COUNTED}), (SELECT max(cycle) AS alive {_COUNTED} AND soh > :well)"""
    first, alive, under = connection.execute(query, values).fetchone()

    def up_to(cycle: float, count: int) -> list[tuple[int, float]]:
        query = f"SELECT cycle, soh {_COUNTED} AND cycle <= :cycle ORDER BY cycle DESC LIMIT {count}"
        return connection.execute(query, values | {"cycle": cycle}).fetchall()

    run = [] if alive is None else up_to(alive, RUN_OF_CYCLES)
    if not run or any(soh <= (1 + SUDDEN_SHARE) * end_of_life for _, soh in run):
        return None
    latest, near_the_end, spent = up_to(float("inf"), RECENT_INTERVALS + RUN_OF_CYCLES), [], 0
    if under is not None:
        near_the_end = up_to(under - 1, 1)
        query = f"SELECT cycle, soh {_COUNTED} AND cycle >= :under ORDER BY cycle"
        for cycle, soh in connection.execute(query, values | {"under": under}):
            near_the_end.append((cycle, soh))
            if (spent := spent + 1 if soh < end_of_life else 0) == RUN_OF_CYCLES:
                break
    if spent < RUN_OF_CYCLES and alive != latest[0][0] and status.activity == "ended":
        return None  # a test that was stopped near its limit is judged by its whole trend
    return sorted({first, *(cycle for cycle, _ in (*run, *near_the_end, *latest))})

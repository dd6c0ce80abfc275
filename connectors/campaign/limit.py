"""The end of life: the one SoH at which a cell's life ends, for every view and for `learn`."""

import sqlite3
from typing import Final

from btpf.definition import Definition
from btpf.method.fade import USUAL_END_OF_LIFE
from btpf.results import OWN_TREND, CellStatus, Prediction
from connectors.store.facts import fact, set_fact

_FACT: Final = "end_of_life"


def end_of_life_of(connection: sqlite3.Connection, status: CellStatus) -> float:
    """What the user gave to `learn`, or else that of the cell's definition of life, or else 80 %."""
    if (given := given_end_of_life(connection)) is not None:
        return given
    if status.life is not None:
        return end_of_forecast(connection, status.life)
    query = """
        SELECT end_of_life FROM definitions WHERE end_of_life > 0 AND rig IN ('', ?)
        AND lower(chemistry) IN ('', lower(?)) ORDER BY rig DESC, chemistry DESC, definition"""
    row = connection.execute(query, (status.rig, status.chemistry)).fetchone()
    return float(row[0]) if row else USUAL_END_OF_LIFE


def end_of_forecast(connection: sqlite3.Connection, life: Prediction) -> float:
    """The SoH at which this life ends. One that an earlier release stored does not say, but its definition does."""
    if life.end_of_life is not None or life.definition == OWN_TREND:
        return life.end_of_life or USUAL_END_OF_LIFE
    query = "SELECT body FROM published WHERE recipe = ?"
    rows = connection.execute(query, (life.definition.rpartition("-")[0],))
    limits = (one.end_of_life for (body,) in rows if (one := Definition.from_bytes(body)).id == life.definition)
    return next(limits, None) or USUAL_END_OF_LIFE


def given_end_of_life(connection: sqlite3.Connection) -> float | None:
    """What `learn --end-of-life` was last given. An earlier release kept it only in the record of its decisions."""
    if (given := fact(connection, _FACT)) is not None:
        return float(given)
    if connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'learning_decisions'").fetchone() is None:
        return None
    query = """
        SELECT json_extract(body, '$.end_of_life'), json_type(body, '$.ages') FROM learning_decisions
        WHERE json_extract(body, '$.end_of_life') > 0 ORDER BY number DESC LIMIT 1"""
    limit, is_of_this_release = connection.execute(query).fetchone() or (USUAL_END_OF_LIFE, None)
    return None if is_of_this_release or limit == USUAL_END_OF_LIFE else float(limit)


def give_end_of_life(connection: sqlite3.Connection, end_of_life: float) -> None:
    set_fact(connection, _FACT, repr(end_of_life))

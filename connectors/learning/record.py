"""The record of what `learn` decided, and why."""

import sqlite3
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import Final, Literal

import msgspec
from msgspec import Struct

from btpf.errors import DeliveryError
from connectors.store.connection import open_store

_TABLE: Final = "learning_decisions"

LearningTask = Literal["life", "soh"]
DecisionOutcome = Literal["published", "kept", "waiting", "failed", "restored"]


class Contender(Struct, frozen=True):
    name: str
    error: float
    """The mean relative error on the held-out cells, as a fraction."""
    kind: Literal["candidate", "in use", "baseline"]


class Decision(Struct, frozen=True, kw_only=True):
    time_s: float
    rig: str = ""
    chemistry: str = ""
    scope: str
    task: LearningTask
    outcome: DecisionOutcome
    definition: str = ""
    """The id of the one that was published or restored. It may only set the end of life, whatever the outcome."""
    message: str
    scores: tuple[Contender, ...] = ()
    finished: int = 0
    cycles: int = 0
    ages: float = 0.0
    """What the cells had reached then, by which it is known when learning is due again."""
    end_of_life: float | None = None


def scope_name(rig: str, chemistry: str) -> str:
    limits = (f"{kind} {name}" for kind, name in (("rig", rig), ("chemistry", chemistry)) if name)
    return " and ".join(limits) or "all cells"


def decisions(connection: sqlite3.Connection, limit: int = 50) -> list[Decision]:
    """The newest first."""
    if connection.execute("SELECT 1 FROM sqlite_master WHERE name = ?", (_TABLE,)).fetchone() is None:
        return []
    rows = connection.execute(f"SELECT body FROM {_TABLE} ORDER BY number DESC LIMIT ?", (limit,))
    return [msgspec.json.decode(body, type=Decision) for (body,) in rows]


def record_decisions(store: Path, made: Iterable[Decision]) -> None:
    with closing(open_store(store, read_only=False)) as connection:
        try:
            connection.execute("BEGIN IMMEDIATE")
            connection.execute(f"CREATE TABLE IF NOT EXISTS {_TABLE} (number INTEGER PRIMARY KEY, body TEXT NOT NULL)")
            bodies = [(msgspec.json.encode(decision).decode(),) for decision in made]
            connection.executemany(f"INSERT INTO {_TABLE} (body) VALUES (?)", bodies)
            connection.execute("COMMIT")
        except sqlite3.Error as error:
            raise DeliveryError(f"cannot write to the store {store}: {error}. What it holds is intact") from None

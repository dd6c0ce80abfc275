"""One cell's readings over a stretch of time, thinned for drawing."""

import math
import sqlite3
from itertools import pairwise
from typing import Final

import numpy as np
from msgspec import Struct

MAX_BUCKETS: Final = 700


class Bucket(Struct, frozen=True):
    """The least and greatest of a run of readings, so that a spike survives thinning."""

    time_s: float
    count: int
    min_voltage_v: float | None
    max_voltage_v: float | None
    min_current_a: float | None
    max_current_a: float | None
    min_temperature_c: float | None
    max_temperature_c: float | None


def reading_span(connection: sqlite3.Connection, cell_id: str) -> tuple[float, float] | None:
    """The times of the cell's first and latest reading."""
    query = """
        SELECT (SELECT min(time_s) FROM readings WHERE cell_id = :cell),
               (SELECT max(time_s) FROM readings WHERE cell_id = :cell)"""
    first_s, last_s = connection.execute(query, {"cell": cell_id}).fetchone()
    return None if first_s is None else (first_s, last_s)


def reading_buckets(connection: sqlite3.Connection, cell_id: str, from_s: float, to_s: float) -> list[Bucket]:
    """The readings from one time to another, both included: singly if they are few, else by stretches of time."""
    source = "FROM readings WHERE cell_id = ? AND time_s >= ? AND time_s < ?"
    end_s = math.nextafter(to_s, math.inf)
    query = f"""
        SELECT time_s, 1, voltage_v, voltage_v, current_a, current_a, temperature_c, temperature_c
        {source} ORDER BY time_s LIMIT {MAX_BUCKETS + 1}"""
    if len(few := connection.execute(query, [cell_id, from_s, end_s]).fetchall()) <= MAX_BUCKETS:
        return [Bucket(*row) for row in few]
    # One range of the key for each bucket: GROUP BY would sort months of readings first.
    query = f"""
        SELECT min(time_s), count(*), min(voltage_v), max(voltage_v), min(current_a), max(current_a),
               min(temperature_c), max(temperature_c)
        {source}"""
    edges = np.linspace(from_s, end_s, MAX_BUCKETS + 1).tolist()
    buckets = (Bucket(*connection.execute(query, [cell_id, *pair]).fetchone()) for pair in pairwise(edges))
    return [bucket for bucket in buckets if bucket.count]

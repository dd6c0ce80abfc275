"""The fade that lies ahead of a cell, with its band. It always agrees with the cell's life."""

import sqlite3
from typing import Final

import numpy as np
from msgspec import Struct

from btpf.method.campaign.ahead import fade_ahead
from btpf.method.fade import Forecast
from btpf.results import CellStatus
from connectors.campaign.fades import LifeUnit, measured_fade
from connectors.campaign.lives import CellLife, life_from_fade

POINTS_TO_THE_END: Final = 40
PAST_POINTS: Final = 200
POINTS_BEYOND: Final = 20


class Ahead(Struct, frozen=True):
    """From the latest measurement to the upper end of the life's interval."""

    life: CellLife
    ages: list[float]
    """In the life's unit."""
    cycles: list[float] | None
    days: list[float] | None
    soh: list[float]
    lower: list[float]
    upper: list[float]
    expected_end: int
    """The place of the point at which `soh` meets the end of life. Beyond it, only the band means anything."""
    past: tuple[list[float], list[float]]
    """The ages and the SoH of some of the measurements that it rests on, for drawing."""


def fade_ahead_of(connection: sqlite3.Connection, status: CellStatus) -> Ahead | None:
    """None for a cell that has finished, that has no forecast, or that has outlived the forecast that it has."""
    fade = measured_fade(connection, status)
    life = life_from_fade(connection, status, fade)
    known = fade.ages_in(life.unit)
    if life.life is None or life.finished or known is None or len(known) < 2 or life.life.value <= known[-1]:
        return None
    forecast = Forecast(life.life.value, life.life.lower, life.life.upper)
    near = np.linspace(known[-1], forecast.value, POINTS_TO_THE_END + 1)
    far = np.linspace(forecast.value, forecast.upper, POINTS_BEYOND + 1)
    if life.unit == "cycles":
        near, far = np.unique(np.ceil(near)), np.unique(np.ceil(far))
    ages = np.concatenate((near, far[far > near[-1]]))
    curves = fade_ahead(known, fade.soh, fade.is_sparse, forecast, life.end_of_life, ages)

    def ages_in(unit: LifeUnit) -> list[float] | None:
        converted = fade.convert(ages, life.unit, unit)
        return None if converted is None else list(converted.tolist())

    soh, lower, upper = (curve.tolist() for curve in curves)
    shown = np.unique(np.linspace(0, len(known) - 1, PAST_POINTS).round().astype(int))
    past = known[shown].tolist(), fade.soh[shown].tolist()
    return Ahead(life, ages.tolist(), ages_in("cycles"), ages_in("days"), soh, lower, upper, len(near) - 1, past)

"""What has been said of a cell's check-ups, so that only changes are said again, and mistakes are taken back."""

from collections.abc import Sequence
from typing import Final, Literal

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from btpf.cell import Capacity
from btpf.checkups.history import History
from btpf.results import Checkup, SlowCurve

Phase = Literal["ageing", "checkup", "storage", ""]

_MOST_REMEMBERED: Final = 3  # only the last two can still change
_NO_POINTS: Final = np.empty(0)


class CheckupStanding(Struct, frozen=True):
    """Where a cell stands with its check-ups."""

    phase: Phase = ""
    latest: Checkup | None = None
    basis: Checkup | None = None
    """The check-up that the cell's SoH rests on."""
    longest_interval: tuple[float, int] | None = None
    """The most seconds and the most ageing cycles from one of the last check-ups to the next."""

    @property
    def due_s(self) -> float | None:
        """When a cell in storage is due for its next check-up."""
        if self.phase != "storage" or self.latest is None or self.longest_interval is None:
            return None
        return self.latest.time_s + self.longest_interval[0]

    @property
    def has_aged(self) -> bool:
        """Whether the cell runs ageing cycles."""
        return self.phase == "ageing" or bool(self.latest and self.latest.cycles_before)

    @classmethod
    def of(cls, history: History, phase: Phase) -> "CheckupStanding":
        longest = None
        if history.intervals:
            longest = max(one[0] for one in history.intervals), max(one[1] for one in history.intervals)
        return cls(phase, history.latest, history.measured if history.is_established else None, longest)


class _CurveMark(Struct, frozen=True):
    """Enough of a curve to tell whether it has changed."""

    checkup: int
    direction: Literal["charge", "discharge"]
    time_s: float
    cycle: int
    capacity_ah: float

    @classmethod
    def of(cls, curve: SlowCurve) -> "_CurveMark":
        return cls(curve.checkup, curve.direction, curve.time_s, curve.cycle, float(curve.capacity_ah[-1]))

    def withdrawal(self, cell_id: str) -> SlowCurve:
        return SlowCurve(
            cell_id=cell_id,
            time_s=self.time_s,
            checkup=self.checkup,
            direction=self.direction,
            cycle=self.cycle,
            current_a=0.0,
            capacity_ah=_NO_POINTS,
            voltage_v=_NO_POINTS,
            withdrawn=True,
        )


Report = Checkup | SlowCurve | Capacity | CheckupStanding


class Reported(Struct):
    checkups: tuple[Checkup, ...] = ()
    curves: tuple[_CurveMark, ...] = ()
    capacities: tuple[Capacity, ...] = ()
    standing: CheckupStanding = CheckupStanding()

    def update(
        self, shown: Sequence[tuple[Checkup, Sequence[SlowCurve] | None]], history: History, phase: Phase
    ) -> list[Report]:
        """What to say so that these check-ups stand, and none after the history's latest. None keeps the curves."""
        found: list[Report] = []
        if self.checkups and self.checkups[-1].checkup > history.count:
            for old in (one for one in self.checkups if one.checkup > history.count):
                found += [replace(old, withdrawn=True), *self._replace_curves(old, ())]
            self.checkups = tuple(one for one in self.checkups if one.checkup <= history.count)
        for checkup, curves in shown:
            same = next((one for one in self.checkups if one.key == checkup.key), None)
            if same is not None and same.time_s != checkup.time_s:  # InfluxDB knows a point by its time
                found.append(replace(same, withdrawn=True))
            found += [checkup] * (same != checkup) + ([] if curves is None else self._replace_curves(checkup, curves))
            kept = sorted([*(one for one in self.checkups if one is not same), checkup], key=lambda one: one.checkup)
            self.checkups = tuple(kept[-_MOST_REMEMBERED:])
        if history.is_established and history.capacities != self.capacities:
            found += [one for one in history.capacities if not any(_same(one, other) for other in self.capacities)]
            self.capacities = history.capacities
        if (standing := CheckupStanding.of(history, phase)) != self.standing:
            found.append(standing)
            self.standing = standing
        return found

    def _replace_curves(self, checkup: Checkup, curves: Sequence[SlowCurve]) -> list[Report]:
        curves = [replace(one, checkup=checkup.checkup, time_s=checkup.time_s) for one in curves]
        old = [one for one in self.curves if one.checkup == checkup.checkup]
        new = list(map(_CurveMark.of, curves))
        places = {(one.direction, one.time_s) for one in new}
        gone = [one.withdrawal(checkup.cell_id) for one in old if (one.direction, one.time_s) not in places]
        self.curves = (*(one for one in self.curves if one not in old), *new)[-2 * _MOST_REMEMBERED :]
        return [*gone, *(curve for curve, mark in zip(curves, new, strict=True) if mark not in old)]


def _same(one: Capacity, other: Capacity) -> bool:
    """A check-up's last cycle moves on as it runs, which makes its capacity no news."""
    return one.capacity_ah == other.capacity_ah and replace(one.moment, cycle=other.moment.cycle) == other.moment

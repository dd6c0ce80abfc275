"""The latest of a cell's results, which its status shows."""

import math

from msgspec import Struct

from btpf.checkups.reporting import CheckupStanding
from btpf.results import Checkup, Cycle, Prediction
from stream_app.alerts.rule import Health


class Summary(Struct):
    replayed: bool = False
    notify: bool = True
    ended: bool = False
    gaps: int = 0
    reading_interval: float = math.nan
    """The interval in which a reading was last stored."""
    measured: Health | None = None
    estimated: Health | None = None
    estimated_before_cycle: int = -1
    """The cycle of the estimate before the latest."""
    life: Prediction | None = None
    in_range: bool | None = None
    no_prediction: str = ""
    definitions: tuple[str, ...] | None = None
    """The ids of those that `no_prediction` speaks of."""
    is_tracked: bool = False
    """The estimate is anchored to the cell's own measurements."""
    capacity_ah: float | None = None
    last_cycle: int = -1
    cycles_without: dict[str, int] = {}
    """For each figure that a rule needs, how many cycles in a row have lacked it."""
    has_temperature: bool = False
    lacks_voltage: bool = False
    """The latest row had no voltage or no current."""
    temperature_c: float | None = None
    """Of the latest row."""
    checkups: CheckupStanding = CheckupStanding()
    cycle_soh: float | None = None
    """Of the latest ageing cycle that had one."""

    @property
    def checkup(self) -> Checkup | None:
        """The check-up that gives the cell's SoH. Where RPTs are stated, they give it as they are."""
        return None if self.measured is not None and self.measured.is_rpt else self.checkups.basis

    @property
    def measurement(self) -> Health | None:
        """The latest measured SoH."""
        if (checkup := self.checkup) is None or checkup.soh is None:
            return self.measured
        return Health(checkup.last_cycle or 0, checkup.end_time_s or checkup.time_s, checkup.soh, True, True)

    @property
    def health(self) -> Health | None:
        """The measured SoH while measurements keep coming, else the estimated."""
        return self.estimated if self.estimated is not None and self._estimates_stand_alone() else self.measurement

    @property
    def soh(self) -> float | None:
        return None if self.health is None else self.health.soh

    def note(self, result: Cycle | Prediction) -> Health | None:
        """Take in a result. Gives its SoH if that is now the cell's SoH."""
        health = self._note_cycle(result) if isinstance(result, Cycle) else self._note_prediction(result)
        if health is not None:
            self.cycles_without["soh"] = 0
        return health

    def note_checkups(self, standing: CheckupStanding) -> Health | None:
        """Take in where the cell stands with its check-ups. Gives their SoH if it is new."""
        old, self.checkups = self.checkups.basis, standing
        if (new := self.checkup) is None or (old is not None and (old.key, old.soh) == (new.key, new.soh)):
            return None
        return self.measurement

    def _note_cycle(self, cycle: Cycle) -> Health | None:
        is_new, self.last_cycle = cycle.cycle != self.last_cycle and not cycle.excluded, cycle.cycle
        for figure in ("soh", "coulombic_efficiency", "resistance_ohm"):
            lacking = self.cycles_without.get(figure, 0) + is_new
            self.cycles_without[figure] = lacking if getattr(cycle, figure) is None else 0
        if cycle.soh is None or _is_older(cycle, self.measured):
            return None
        self.measured = Health(cycle.cycle, cycle.time_s, cycle.soh, True, cycle.rpt is not None)
        self.capacity_ah = cycle.capacity_ah
        self.cycle_soh = cycle.soh if cycle.checkup is None else self.cycle_soh
        return self.measured if self.checkup is None else None

    def _note_prediction(self, prediction: Prediction) -> Health | None:
        if prediction.basis == "two_points":
            self.in_range = prediction.in_range
        if prediction.target != "capacity_ah" and not _is_older(prediction, self.life):
            self.life = prediction
        soh = prediction.soh if prediction.tracked_soh is None else prediction.tracked_soh
        if soh is None or _is_older(prediction, self.estimated):
            return None
        if self.estimated is not None and prediction.cycle != self.estimated.cycle:
            self.estimated_before_cycle = min(self.estimated.cycle, prediction.cycle)
        self.estimated = Health(prediction.cycle, prediction.time_s, soh, False, False)
        self.is_tracked = prediction.tracked_soh is not None
        return self.estimated if self._estimates_stand_alone() else None

    def _estimates_stand_alone(self) -> bool:
        """An estimate comes before its cycle's measurement, so it takes a whole cycle without one to know."""
        measured = [one.cycle for one in (self.measured, self.measurement) if one is not None]
        if not measured or self.estimated is None:
            return not measured
        return max(measured) < max(self.estimated_before_cycle, self.estimated.cycle - 1 if self.is_tracked else -1)


def _is_older(result: Cycle | Prediction, latest: Health | Prediction | None) -> bool:
    """By the time too, so that one wrong cycle number does not make all that follows look old."""
    return latest is not None and result.cycle < latest.cycle and result.time_s <= latest.time_s

"""The latest of a cell's results, which its status shows."""

import math

from msgspec import Struct

from btpf.results import Cycle, Prediction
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

    @property
    def soh(self) -> float | None:
        if self.estimated is not None and self._estimates_stand_alone():
            return self.estimated.soh
        return self.measured.soh if self.measured else None

    def note(self, result: Cycle | Prediction) -> Health | None:
        """Take in a result. Gives its SoH if that is now the cell's SoH."""
        if isinstance(result, Cycle):
            if result.soh is None or (self.measured and result.cycle < self.measured.cycle):
                return None
            self.measured = Health(result.cycle, result.time_s, result.soh, True, result.rpt is not None)
            return self.measured
        if result.basis == "two_points":
            self.in_range = result.in_range
        if result.target != "capacity_ah" and (self.life is None or result.cycle >= self.life.cycle):
            self.life = result
        if result.soh is None or (self.estimated and result.cycle < self.estimated.cycle):
            return None
        if self.estimated is not None and result.cycle > self.estimated.cycle:
            self.estimated_before_cycle = self.estimated.cycle
        self.estimated = Health(result.cycle, result.time_s, result.soh, False, False)
        return self.estimated if self._estimates_stand_alone() else None

    def _estimates_stand_alone(self) -> bool:
        """An estimate comes before its cycle's measurement, so it takes a whole cycle without one to know."""
        return self.measured is None or self.measured.cycle < self.estimated_before_cycle

"""A step: a run of rows in which the cell charges, discharges or rests."""

import math

from msgspec import Struct

from btpf.segmentation import thresholds as limit
from btpf.segmentation.evidence import CURRENT_RISES, IDLE_S, INTEGRATED_AH, UNCERTAIN_AH, Evidence
from btpf.segmentation.intervals import Opening
from btpf.segmentation.table import CHARGE
from btpf.segmentation.trace import Trace


class Response(Struct, frozen=True):
    """How the voltage answered the change of current at a step's start."""

    resistance_ohm: float
    time_s: float
    current_a: float


class Step(Struct):
    opening: Opening
    direction: int
    origin_s: float
    """The test time of the row before the step."""
    origin_v: float
    origin_ah: tuple[float, float, float]
    """The flow's running sums before the step."""
    trace: Trace | None
    rows: int = 0
    end_s: float = 0.0
    end_time_s: float = 0.0
    """`end_s` as a result's time."""
    end_v: float = 0.0
    last_move_v: float = 0.0
    """How far the voltage moved in the last row: the cut-off may lie that much beyond what was logged."""
    peak_a: float = 0.0
    temperature_c: float = math.nan
    moved_until_s: float = 0.0
    """When the voltage last reached a new level. From then on it was held."""
    passed_ah: float = 0.0
    integral_ah: float = 0.0
    origin_wh: tuple[float, float] = (math.nan, math.nan)
    """NaN in a step that was begun by a release that did not count energy."""
    origin_a: float = math.nan
    passed_wh: float = 0.0
    opposite_ah: float = 0.0
    """What the other counter gained meanwhile, in pulses that fell between the samples."""
    opposite_wh: float = 0.0
    last_ah: float = 0.0
    """The charge of the last row."""
    unseen_ah: float = 0.0
    """The most that can have passed between the last row and the next step without being counted."""
    has_counter: bool = False
    level: int | None = None
    """The farthest level of the trace's lattice so far."""
    farthest_v: float = math.nan
    farthest_ah: float = 0.0
    farthest_a: float = 0.0
    """The voltage, the charge so far and the current's size where that level was reached."""
    driven_a: float = 0.0
    """The current's size when the voltage was last moving, and so not held."""
    driven_until_s: float = 0.0
    driven_ah: float = 0.0
    """When the current was last that large, and the charge so far. A CV hold begins there."""
    end_a: float = 0.0
    response: Response | None = None
    evidence: Evidence = {}
    first_time_s: float = math.nan
    """The result time of the first row."""
    counter_moves: bool = False
    """The cycler's counter rose in the last row, whether or not it was believed."""

    @property
    def counter(self) -> int:
        """Which of the flow's running sums counts this step."""
        return 0 if self.direction == CHARGE else 1

    @property
    def is_counted(self) -> bool:
        """Whether the cycler's counter gave the charge, and not the current."""
        return self.has_counter and self.evidence.get(INTEGRATED_AH, 0.0) <= self.passed_ah / 2

    @property
    def load_s(self) -> float:
        lead_s = self.opening.lead_s
        start_s = self.origin_s if math.isnan(lead_s) else self.opening.test_time_s - lead_s
        return max(self.end_s - start_s - self.evidence.get(IDLE_S, 0.0), 0.0)

    @property
    def final_current_a(self) -> float:
        """The size of the current at the end. Of a pulsed load it is the mean, which one sample does not show."""
        if CURRENT_RISES in self.evidence and self.load_s > 0:
            return max(self.end_a, self.passed_ah * 3600 / self.load_s)
        return self.end_a

    @property
    def has_sprung_back(self) -> bool:
        """The voltage went back just before the end, as it does if the logged current lags behind the real one."""
        went_back = self.direction * (self.farthest_v - self.end_v) > limit.SPRUNG_BACK_V
        return went_back and self.farthest_ah > limit.NEAR_END_SHARE * self.passed_ah

    @property
    def limit_v(self) -> float:
        return self.farthest_v if self.has_sprung_back else self.end_v

    @property
    def hold(self) -> tuple[float, float]:
        """The time and the charge at constant voltage."""
        if not self.end_a < limit.CV_END_SHARE * self.driven_a:
            return 0.0, 0.0
        if self.driven_until_s == self.opening.test_time_s:
            return self.load_s, self.passed_ah
        return min(self.end_s - self.driven_until_s, self.load_s), self.passed_ah - self.driven_ah

    @property
    def uncertain_ah(self) -> float:
        uncertain_ah = self.evidence.get(UNCERTAIN_AH, 0.0)
        if self.is_counted:
            return uncertain_ah
        if self.rows <= 2 and self.load_s > limit.DENSE_S * self.rows:
            return uncertain_ah + self.passed_ah / self.rows
        return uncertain_ah + (self.passed_ah - self.farthest_ah if self.has_sprung_back else 0.0)

    def reinterpret(self, direction: int) -> None:
        """The whole step turns out to be a rest, or a load that was taken for one."""
        if direction == CHARGE:
            self.passed_ah, self.opposite_ah = self.opposite_ah, self.passed_ah
            self.passed_wh, self.opposite_wh = self.opposite_wh, self.passed_wh
        if self.passed_ah < abs(self.integral_ah) / 2:  # the counter ignores so small a current
            self.passed_ah, self.has_counter = abs(self.integral_ah), False
            self.passed_wh = self.passed_ah * (self.opening.voltage_v + self.end_v) / 2
        self.direction, self.trace, self.opposite_ah, self.opposite_wh = direction, None, 0.0, 0.0

"""Which currents are a rest: those that are tiny beside the largest so far, unless they are a slow and steady load."""

import math

import numpy as np
from msgspec import Struct

from btpf.packing import Floats
from btpf.segmentation import thresholds as limit
from btpf.segmentation.cleaning import CleanRows
from btpf.segmentation.table import CURRENT, VOLTAGE, Flags


def rest_level_a(peak_a: Floats | float, nominal_ah: float | None) -> Floats | float:
    """The largest current that is taken for a rest, where the settings give none."""
    level_a, most_a = limit.REST_SHARE_OF_PEAK * peak_a, (nominal_ah or math.inf) * limit.FASTEST_REST_C_RATE
    return min(level_a, most_a) if isinstance(level_a, float) else np.minimum(level_a, most_a)


class ChargeSpan(Struct):
    """How far apart the fullest and the emptiest state so far lie. It stands in for a nominal capacity."""

    net_ah: float = 0.0
    lowest_ah: float = 0.0
    highest_ah: float = 0.0
    lowest_v: float = math.inf
    highest_v: float = 0.0

    @property
    def has_crossed_window(self) -> bool:
        return self.highest_v > limit.WINDOW_RATIO * self.lowest_v

    @property
    def capacity_ah(self) -> float | None:
        return self.highest_ah - self.lowest_ah if self.has_crossed_window else None

    def slow_loads(
        self, rows: CleanRows, integral_ah: Floats, small: Flags | None, peak_a: Floats | float
    ) -> Flags | None:
        """Take the rows in, and give those of the `small` currents that are steady and too large for a rest."""
        net_ah = np.concatenate(([self.net_ah], integral_ah)).cumsum()
        voltage_v, slow = rows.table[VOLTAGE, 1:], None
        if small is not None:
            current_a = rows.table[CURRENT, 1:]
            size_a, least_ah = np.abs(current_a), self.highest_ah - self.lowest_ah
            slow = small & (size_a > least_ah * limit.FASTEST_REST_C_RATE)
            if slow.any():
                span_ah = np.maximum(np.maximum.accumulate(net_ah), self.highest_ah)[1:]
                span_ah -= np.minimum(np.minimum.accumulate(net_ah), self.lowest_ah)[1:]
                slow &= (size_a > span_ah * limit.FASTEST_REST_C_RATE) & (peak_a < span_ah * limit.FASTEST_FULL_C_RATE)
                slow &= np.abs(rows.ahead[CURRENT, 1:] - current_a) < limit.STEADY_SHARE * size_a
                if not self.has_crossed_window:
                    lowest_v = np.minimum(np.minimum.accumulate(voltage_v), self.lowest_v)
                    slow &= np.maximum(np.maximum.accumulate(voltage_v), self.highest_v) > limit.WINDOW_RATIO * lowest_v
        self.net_ah = net_ah.item(-1)
        self.lowest_ah = min(self.lowest_ah, net_ah.item(net_ah.argmin()))
        self.highest_ah = max(self.highest_ah, net_ah.item(net_ah.argmax()))
        if not self.has_crossed_window:
            self.lowest_v = min(self.lowest_v, float(voltage_v.min()))
            self.highest_v = max(self.highest_v, float(voltage_v.max()))
        return slow

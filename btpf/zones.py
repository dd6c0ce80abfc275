"""Telling dates that were read with two time zones from dates that really differ."""

import math
from typing import Final

FARTHEST_ZONE_S: Final = 23 * 3600.0
_ZONE_STEP_S: Final = 900.0
_DRIFT_S: Final = 5.0  # of a cycler's test time against its wall clock


def are_zones_apart(apart_s: float) -> bool:
    """Whether two wall clocks differ just as two time zones do."""
    is_step = math.isfinite(apart_s) and abs(math.remainder(apart_s, _ZONE_STEP_S)) <= _DRIFT_S
    return is_step and _DRIFT_S < abs(apart_s) <= FARTHEST_ZONE_S

"""Where one EIS sweep ends and the next begins."""

import math
from collections.abc import Iterator
from typing import Final

from msgspec import Struct
from msgspec.structs import replace

from btpf.events import MAX_CURVE_POINTS
from btpf.packing import Floats

_SAME_FREQUENCY: Final = 0.02
_COLUMNS: Final = ("frequency_hz", "z_real_ohm", "z_imag_ohm", "cycle", "test_time_s", "unix_time_s")


class OpenSweep(Struct):
    """The latest sweep of a file."""

    number: int = 0
    """Its place in the file, from 1."""
    points: list[tuple[float, float, float]] = []
    """Frequency, real part and imaginary part."""
    cycle: float = math.nan
    test_time_s: float = math.nan
    unix_time_s: float = math.nan
    usual_points: int = 0
    """The length of the sweep before it."""

    def _is_ended_by(self, frequency_hz: float, cycle: float) -> bool:
        if not frequency_hz > 0 or abs(cycle - self.cycle) > 0 or len(self.points) >= MAX_CURVE_POINTS:
            return True
        last_hz = self.points[-1][0]
        so_far, onward = math.log(last_hz / self.points[0][0]), math.log(frequency_hz / last_hz)
        return so_far * onward < 0 and min(abs(so_far), abs(onward)) > _SAME_FREQUENCY

    def take(self, columns: dict[str, Floats]) -> Iterator[tuple[int, "OpenSweep"]]:
        """Each sweep that these rows end, with the row that ends it: where the frequency turns back or stops."""
        missing = [math.nan] * len(columns["frequency_hz"])
        rows = zip(*(columns[name].tolist() if name in columns else missing for name in _COLUMNS), strict=True)
        for row, (frequency_hz, real_ohm, imaginary_ohm, cycle, test_time_s, unix_time_s) in enumerate(rows):
            is_lost_point = math.isnan(frequency_hz) and not math.isnan(real_ohm)
            if self.points and not is_lost_point and self._is_ended_by(frequency_hz, cycle):
                yield row, replace(self)
                self.usual_points, self.points = len(self.points), []
            if frequency_hz > 0:
                if not self.points:
                    self.number += 1
                    self.cycle, self.test_time_s, self.unix_time_s = cycle, test_time_s, unix_time_s
                self.points.append((frequency_hz, real_ohm, imaginary_ohm))

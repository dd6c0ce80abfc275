"""Keeps a cell's latest pulses, and gives each its state of charge and its check-up as those become known."""

from collections.abc import Sequence
from typing import Final

from msgspec import Struct
from msgspec.structs import replace

from btpf.checkups.capacity import reaches
from btpf.checkups.legs import Leg
from btpf.checkups.loads import Load
from btpf.checkups.pulses import TURNED_NOTE, is_small, may_be_pulse, moves_little_charge, read_pulse
from btpf.checkups.settings import CheckupSettings
from btpf.results import Pulse
from btpf.segmentation.figures import tidy

MOST_PULSES: Final = 240
_FIRST_LOADS: Final = 12  # until then, the test has not shown how much charge is little
_SOC_MARGIN: Final = 0.1


class PulseKeeper(Struct):
    pulses: tuple[Pulse, ...] = ()
    """Those that may still change, each as it was last reported."""
    relaxing: Pulse | None = None
    """The latest, while the rest after it goes on."""
    too_large: tuple[Pulse, ...] = ()
    """Early steps that are pulses if the test goes on to span far more charge."""
    loads: int = 0
    range_ah: tuple[float, float] = (0.0, 0.0)
    """The least and the most net charge so far."""
    top_v: float | None = None
    """The voltage at which full charges end."""
    full_ah: float | None = None
    """The net charge at the last full charge before the open legs."""

    def found_in(self, load: Load, leg: Leg, cell_id: str, settings: CheckupSettings) -> list[Pulse]:
        """The pulses that a load brings, without their SoC. `leg` is that of the load alone."""
        self.range_ah = min(self.range_ah[0], leg.end_net_ah), max(self.range_ah[1], leg.end_net_ah)
        span_ah, self.relaxing, self.loads = self.range_ah[1] - self.range_ah[0], None, self.loads + 1
        found = [one for one in self.too_large if moves_little_charge(one.current_a, one.duration_s, span_ah)]
        is_early = self.loads <= _FIRST_LOADS
        self.too_large = tuple(one for one in self.too_large if is_early and one not in found)
        if not may_be_pulse(load, settings) or not (is_early or is_small(load, span_ah)):
            return found
        if (pulse := read_pulse(load, cell_id, settings)) is None:
            return found
        self.relaxing = pulse if load.log.head_rows == load.log.rows else None
        if is_small(load, span_ah):
            return [*found, pulse]
        self.too_large += (pulse,)
        return found

    def relax(self, voltage_v: float) -> list[Pulse]:
        """A rest has ended at this voltage."""
        if (pulse := self.relaxing) is None:
            return []
        self.relaxing = relaxed = replace(pulse, relaxed_voltage_v=voltage_v)
        if self.too_large and self.too_large[-1].key == pulse.key:
            self.too_large = (*self.too_large[:-1], relaxed)
            return []
        if self.pulses and self.pulses[-1].key == pulse.key:
            self.pulses = (*self.pulses[:-1], relaxed)
        return [relaxed]

    def full_charges(self, legs: Sequence[Leg], charge: int, top_v: float | None) -> list[Leg]:
        """The legs that end with the cell full. `top_v` is that of the check-ups, if it is known."""
        charges = [leg for leg in legs if leg.direction == charge and leg.long_loads]
        limits_v = [leg.limit_v for leg in charges] + [self.top_v] * (self.top_v is not None)
        highest_v = top_v or max(filter(None, limits_v), key=lambda limit_v: charge * limit_v, default=None)
        return [leg for leg in charges if reaches(leg, highest_v)]

    def pass_legs(self, legs: Sequence[Leg], fulls: Sequence[Leg]) -> None:
        """These legs are settled, and so are their pulses."""
        for leg in fulls:
            if leg.end_s <= legs[-1].end_s:
                self.top_v, self.full_ah = leg.limit_v, leg.end_net_ah
        if self.pulses:
            self.pulses = tuple(one for one in self.pulses if one.start_s >= legs[-1].end_s - 1e-3)

    def with_soc(
        self, pulse: Pulse, fulls: Sequence[Leg], charge: int, capacity_ah: float | None, checkup: int | None
    ) -> Pulse:
        """The pulse counted from the last full charge before it, or else back from the first after it."""
        before = [leg.end_net_ah for leg in fulls if leg.end_s <= pulse.start_s + 1e-3]
        known = (*before[-1:], self.full_ah, *(leg.end_net_ah for leg in fulls))
        full_ah, soc = next((net_ah for net_ah in known if net_ah is not None), None), None
        if full_ah is not None and capacity_ah and pulse.note != TURNED_NOTE:
            soc = round(1 + charge * (pulse.net_charge_ah - full_ah) / capacity_ah, 6)
            soc = soc if -_SOC_MARGIN <= soc <= 1 + _SOC_MARGIN else None
        over_ah = tidy(capacity_ah) if capacity_ah and soc is not None else None
        if (pulse.soc, pulse.soc_capacity_ah, pulse.checkup) != (soc, over_ah, checkup):
            pulse = replace(pulse, soc=soc, soc_capacity_ah=over_ah, checkup=checkup)
        if self.relaxing is not None and self.relaxing.key == pulse.key:
            self.relaxing = pulse
        return pulse

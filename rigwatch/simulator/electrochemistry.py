"""A made-up layered-oxide and graphite cell: two electrode curves behind a resistor and five RC elements."""

from dataclasses import dataclass
from typing import Any, Final

import numpy as np

from btpf.packing import Floats

NOMINAL_CAPACITY_AH: Final = 2.0
# Electrolyte and tabs, the anode's film, charge transfer, and three elements that stand for diffusion.
NEW_RESISTANCES_OHM: Final = np.array([0.022, 0.005, 0.010, 0.006, 0.007, 0.008])
NEW_TIME_CONSTANTS_S: Final = np.array([1e-9, 8e-4, 0.03, 12.0, 90.0, 500.0])
_FAST: Final = 3  # so many elements settle between any two samples
_ARC_EXPONENTS: Final = np.array([1.0, 0.85, 0.85, 0.9, 1.0, 1.0])  # below 1, a porous electrode's flattened arc
_LEAD_INDUCTANCE_H: Final = 6e-8


def _step_down(filled: Floats, at: float, width: float) -> Floats:
    return 0.5 - 0.5 * np.tanh((filled - at) / width)


def _anode_v(filled: Floats) -> Floats:
    """Graphite against lithium: a steep start, and then the plateaus of its stages."""
    stages_v = 0.085 * _step_down(filled, 0.19, 0.05) + 0.04 * _step_down(filled, 0.5, 0.03)
    return np.asarray(0.085 + 1.1 * np.exp(-filled / 0.03) + stages_v - 0.1 * np.exp((filled - 1) / 0.015))


def _cathode_v(filled: Floats) -> Floats:
    """A layered oxide against lithium: a slope with one shoulder, and a drop when it is full."""
    slope_v = 4.33 - 1.1 * filled + 0.33 * filled**2 + 0.05 * _step_down(filled, 0.25, 0.07)
    return np.asarray(slope_v - 0.6 * np.exp((filled - 1) / 0.025) + 0.5 * np.exp(-filled / 0.015))


def electrode_curves() -> tuple[Floats, Floats]:
    """The positive and the negative electrode, each as rows of a SoC that rises with the cell's, and a voltage."""
    soc = np.linspace(0, 1, 1001)
    return np.column_stack((soc, _cathode_v(1 - soc))), np.column_stack((soc, _anode_v(soc)))


@dataclass(frozen=True)
class Condition:
    """A cell's state of ageing. The last axis of each array runs over cycles."""

    lithium_ah: Floats
    anode_ah: Floats
    cathode_ah: Floats
    resistances_ohm: Floats
    ambient_c: Floats

    def __getitem__(self, cycles: Any) -> "Condition":
        return Condition(**{name: values[..., cycles] for name, values in vars(self).items()})

    @property
    def stored_limits_ah(self) -> tuple[Floats, Floats]:
        """The least and the most lithium that the anode can hold, given the room in both electrodes."""
        return np.maximum(self.lithium_ah - self.cathode_ah, 0), np.minimum(self.lithium_ah, self.anode_ah)

    def open_circuit_v(self, stored_ah: Floats) -> Floats:
        """The voltage at rest with this much of the lithium in the anode."""
        return _cathode_v((self.lithium_ah - stored_ah) / self.cathode_ah) - _anode_v(stored_ah / self.anode_ah)

    def loaded_v(self, start_ah: Floats, current_a: Floats, time_s: Floats) -> Floats:
        """The voltage after a time at a constant current, from rest."""
        settled_ohm = self.resistances_ohm.sum(axis=0)
        pending_ohm = (self.resistances_ohm[_FAST:] * _remaining(time_s)).sum(axis=0)
        return np.asarray(
            self.open_circuit_v(start_ah + current_a * time_s / 3600) + current_a * (settled_ohm - pending_ohm)
        )

    def resting_v(self, stored_ah: Floats, element_currents_a: Floats, time_s: Floats) -> Floats:
        """The voltage a time into a rest that began with these currents in the elements."""
        polarisation_v = self.resistances_ohm[_FAST:] * element_currents_a[_FAST:] * _remaining(time_s)
        return np.asarray(self.open_circuit_v(stored_ah) + polarisation_v.sum(axis=0))

    def impedance_ohm(self, frequency_hz: Floats) -> np.ndarray[Any, np.dtype[np.complex128]]:
        """One spectrum for each cycle, in rows."""
        resistance_ohm = self.resistances_ohm[:, :, None]
        # An interface keeps its capacitance, so its arc moves to lower frequencies as its resistance grows.
        time_constant_s = np.broadcast_to(NEW_TIME_CONSTANTS_S[:, None, None], resistance_ohm.shape).copy()
        time_constant_s[:_FAST] *= resistance_ohm[:_FAST] / NEW_RESISTANCES_OHM[:_FAST, None, None]
        exponent = _ARC_EXPONENTS[:, None, None]
        turning = 2j * np.pi * frequency_hz
        arcs_ohm = resistance_ohm / (1 + time_constant_s**exponent * turning**exponent)
        return np.asarray(arcs_ohm.sum(axis=0) + turning * _LEAD_INDUCTANCE_H)


def _remaining(time_s: Floats) -> Floats:
    """The share of each slow element's response that is still to come."""
    return np.asarray(np.exp(-time_s / NEW_TIME_CONSTANTS_S[_FAST:, None]))

"""The check-ups and pulses of recorded data, as the stream would finally report them."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

from btpf.cell import Cell
from btpf.checkups.pulses import lasts_at_most
from btpf.events import End, Event
from btpf.observer import BasisOfCell, SettingsOfCell, observe_all, settings_for
from btpf.results import Checkup, Pulse, SlowCurve
from btpf.results.base import Key
from btpf.segmentation.settings import SegmentationSettings

__all__ = ["Pulse", "Study", "find_pulses", "study_of"]


class Study(NamedTuple):
    checkups: list[Checkup]
    curves: list[SlowCurve]
    pulses: list[Pulse]


def study_of(events: Iterable[Event], settings: SettingsOfCell, soh_basis: BasisOfCell = lambda _: "nominal") -> Study:
    """For events that come cell after cell."""
    checkups: dict[Key, Checkup] = {}
    curves: dict[Key, SlowCurve] = {}
    pulses: dict[Key, Pulse] = {}
    for _, item in observe_all(_each_ended(events), settings, False, soh_basis):
        if isinstance(item, Checkup):
            checkups[item.key] = item
        elif isinstance(item, SlowCurve):
            curves[item.key] = item
        elif isinstance(item, Pulse):
            pulses[item.key] = item
    return Study(
        [one for _, one in sorted(checkups.items()) if not one.withdrawn],
        [one for _, one in sorted(curves.items()) if not one.withdrawn],
        [one for _, one in sorted(pulses.items())],
    )


def _each_ended(events: Iterable[Event]) -> Iterator[Event]:
    for cell_id, own in groupby(events, key=lambda event: event.cell_id):
        yield from own
        yield End(cell_id=cell_id)


def find_pulses(events: Iterable[Event], settings: SettingsOfCell, longest_s: float | None = None) -> Iterator[Pulse]:
    """The pulses of up to `longest_s`, or of up to the length in the settings."""

    def widened(cell: Cell) -> SegmentationSettings:
        own = settings_for(cell, settings)
        return own.model_copy(update={"longest_pulse_s": longest_s}) if (longest_s or 0) > own.longest_pulse_s else own

    pulses = study_of(events, widened).pulses
    return (pulse for pulse in pulses if longest_s is None or lasts_at_most(pulse.duration_s, longest_s))

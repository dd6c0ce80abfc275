"""The rebuild that new definitions need: a pass over a cell's stored cycles and curves, and not over its samples."""

from functools import cached_property
from typing import Any, ClassVar, Final

from msgspec.structs import replace

from btpf.cell import Cell
from btpf.events import Registration
from btpf.packing import clone
from btpf.registration import registered
from btpf.results import Checkup, Cycle, Pulse, Result, SlowCurve
from connectors.archive.observations import read_observations
from stream_app.history.rebuild import Rebuild
from stream_app.history.records import DESCRIPTIVE
from stream_app.observed import unpack_observed
from stream_app.state import CellState

_SUMMARY_OF_SAMPLES: Final = (
    "replayed",
    "notify",
    "ended",
    "reading_interval",
    "has_temperature",
    "lacks_voltage",
    "temperature_c",
)


class Reprediction(Rebuild):
    reads_samples: ClassVar[bool] = False
    _number = 0

    @cached_property
    def _description(self) -> dict[str, Any]:
        cell = registered(Cell(self.cell_id), self._began.wanted_registration())
        return {name: getattr(cell, name) for name in DESCRIPTIVE if hasattr(cell, name)}

    def _next_results(self) -> list[Result] | None:
        if (packed := read_observations(self._history.connection, self.cell_id, self._number)) is None:
            self._reached = now.wanted if (now := self._record()) else self._reached
            return None
        self._number += 1
        # What only describes the cell may have changed since, and it chooses the definitions.
        seen = (one._replace(cell=replace(one.cell, **self._description)) for one in unpack_observed(packed))
        results = self._processor.follow_again(self._generation.state, seen, self._definitions)
        return [result for result in results if not isinstance(result, Cycle | Checkup | Pulse | SlowCurve)]

    def _final_state(self, present: CellState | None) -> CellState:
        """What the samples have made of the present state, with all else from this pass."""
        assert present is not None
        new, rules = clone(self._generation.state), self._processor.rules_for(present.cell)
        of_samples, alerts = {rule.title for rule in rules if rule.watches_samples}, clone(present.alerts)
        new.alerts.clock = alerts.clock
        new.alerts.latches |= {name: one for name, one in alerts.latches.items() if name in of_samples}
        new.alerts.firing |= {name: one for name, one in alerts.firing.items() if name in of_samples}
        new.alerts.firing = dict(sorted(new.alerts.firing.items(), key=lambda item: item[1].alert.since_s))
        summary = replace(new.summary, **{name: getattr(present.summary, name) for name in _SUMMARY_OF_SAMPLES})
        state = replace(present, method=new.method, alerts=new.alerts, summary=summary)
        return self._processor.process(state, Registration(cell_id=self.cell_id), self._definitions)[0]

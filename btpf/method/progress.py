"""How far one definition has come with one cell."""

from msgspec import Struct

from btpf.cell import Curve, Moment
from btpf.definition import Definition
from btpf.method.drawing import Drawing, draw
from btpf.method.estimate import Estimate
from btpf.method.fade import Forecast
from btpf.method.model import Stage
from btpf.method.past_forecasts import PastForecasts
from btpf.method.tracking import Tracker
from btpf.packing import Floats


class Anchor(Struct, frozen=True):
    """The reference curve as one definition reads it."""

    values: Floats
    covariates: dict[str, float]
    drawing: Drawing

    @classmethod
    def of(cls, definition: Definition, reference: Curve) -> "Anchor":
        on_grid = definition.curve.read(reference)
        covariates = {
            name: value for name, value in reference.covariates.items() if name in definition.covariate_changes
        }
        return cls(on_grid[definition.pair], covariates, draw(definition, reference, on_grid))


class Held(Struct, frozen=True):
    """A forecast that is costly to make, and stands until the cell has moved on from this age and SoH."""

    age: float
    soh: float
    forecast: Forecast | None
    is_of_past: bool


class DefinitionProgress(Struct):
    anchor: Anchor | None = None
    latest: Estimate | None = None
    rung: int | None = None
    """The target cycle of the stage that gave `latest`. The name is that of the stored field."""
    trouble: str = ""
    """Why the last curve that was due gave no prediction."""
    life_has_ended: bool = False
    follows_fade: bool = False
    stamped: Moment | None = None
    tracker: Tracker | None = None
    past: PastForecasts | None = None
    held: Held | None = None

    def stamp(self, moment: Moment) -> Moment:
        """A cycle's second prediction takes the moment of its first, since a time series replaces by time."""
        if self.stamped is None or self.stamped.cycle != moment.cycle:
            self.stamped = moment
        return self.stamped

    def due_stage(self, definition: Definition, moment: Moment, started_s: float) -> Stage | None:
        """Predict once for each target, from the first usable curve at or just after it; again if that step goes on."""
        if self.life_has_ended:
            return None
        for stage in reversed(definition.stages):
            if stage.at is None:
                return stage
            if definition.schedule.serves(moment, started_s, stage.at):
                taken = self.rung == stage.at and self.latest is not None and self.latest.cycle != moment.cycle
                return None if taken else stage
        return None

    def is_past_targets(self, definition: Definition, moment: Moment, started_s: float) -> bool:
        if not definition.stages:
            return True
        last_target = definition.stages[-1].at or 0
        if self.latest is not None and self.rung == last_target:
            return moment.cycle > self.latest.cycle
        position = definition.schedule.position(moment, started_s)
        return position is not None and position > definition.schedule.last_stand_in(last_target)

"""A definition: all that is needed to turn a cell's curves and capacities into predictions, as plain data."""

import zlib
from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from hashlib import sha256
from typing import Any, Final, Literal, Self

import msgspec
from msgspec import Struct

from btpf.cell import Capacity, Cell
from btpf.curves.types import Sampling
from btpf.errors import NewerFormatError, RigwatchError
from btpf.method.campaign.model import Campaign
from btpf.method.fade_model import FadeModel
from btpf.method.features import FORMS
from btpf.method.model import Scale, Stage
from btpf.method.schedule import Schedule
from btpf.method.tracking import TrackingErrors
from btpf.results import DefinitionInfo

DEFINITION_VERSION: Final = 3
CAPACITY_TARGET: Final = "capacity_ah"

RANGE_MARGIN: Final = 0.25
_FIELDS_SINCE: Final = {
    2: ("fade", "tracking", "trained_on", "validated_mape", "exact_scope"),
    3: ("is_own_life", "campaign", "campaign_cells", "fills_past"),
}

Method = Literal["best", "paper"]


class DefinitionError(RigwatchError):
    """Data that is not a definition."""


class _Versioned(Struct):
    version: int


class TrainingCell(Struct, frozen=True):
    """A cell that a definition was learnt from."""

    cell_id: str
    last_cycle: int
    last_time_s: float | None = None
    first_capacity: tuple[float, float] | None = None
    """Its Unix time and its value, by which the cell is known after a change of name. None with no clock."""
    life_errors: tuple[float | None, ...] = ()
    """For a finished cell: the relative error at each of `PERCENTS_OF_LIFE`, while the cell was held out."""


class _KnownCells:
    """Finds a cell among some by its first capacity, or else by its name unless that has gone to a new test."""

    def __init__(self, cells: tuple[TrainingCell, ...]) -> None:
        starts = [cell.first_capacity for cell in cells]
        counts = Counter(starts)
        self._cells = cells
        self._places: dict[object, int] = {cell.cell_id: place for place, cell in enumerate(cells)}
        self._places |= {start: place for place, start in enumerate(starts) if start and counts[start] == 1}

    def place_of(self, cell_id: str, first: Capacity | None) -> int | None:
        start_s = first.moment.time_s if first and first.moment.has_clock else None
        if first and (place := self._places.get((start_s, first.capacity_ah))) is not None:
            return place
        if (place := self._places.get(cell_id)) is None:
            return None
        last_s = self._cells[place].last_time_s
        is_new_test = start_s is not None and last_s is not None and start_s > last_s
        return None if is_new_test else place


class Definition(Struct, frozen=True, kw_only=True, dict=True):
    version: int = DEFINITION_VERSION
    recipe_name: str
    method: Method
    target: str
    """`capacity_ah`, or the name of the life label."""
    sampling: Sampling | None = None
    """None for a life that is forecast from capacities alone. It has no points and no stages either."""
    points: tuple[float, float] | None = None
    """Two points of the grid."""
    schedule: Schedule = Schedule()
    form: str = "log"
    scale: Scale = "log"
    covariates: tuple[str, ...] = ()
    covariate_changes: tuple[str, ...] = ()
    """Covariates whose change since the reference curve is an input."""
    end_of_life: float | None = None
    """For life: the share of the nominal capacity (or failing that of the first) at which it ends."""
    stages: tuple[Stage, ...] = ()
    training_cells: int
    fingerprint: str
    """Of the training curves and labels."""
    fade: FadeModel | None = None
    """For life: how the training cells faded to their end."""
    tracking: tuple[TrackingErrors, ...] = ()
    """For SoH: how far the training cells were missed between checks."""
    trained_on: tuple[TrainingCell, ...] = ()
    validated_mape: float | None = None
    exact_scope: bool = False
    """Set by `learn`: it is only for cells whose `learning_scope` is the one that it is published for."""
    is_own_life: bool = False
    """Set by `learn`: this is the cell's one life. It ends at a share of the SoH that the cell shows, rests on its
    check-ups if it has them, and is only for cells whose age is counted in the unit of `target`. With no curve, fade or
    campaign, the definition only sets the end of life for the cell's own trend."""
    campaign: Campaign | None = None
    """For life: all the cells of its kind as they stood, running ones included."""
    campaign_cells: tuple[TrainingCell, ...] = ()
    """The campaign forecasts each of these from its `last_cycle` on. It knows too much of what came before."""
    fills_past: bool = True
    """Whether the two points and the fade of finished cells speak for those earlier cycles."""

    def __post_init__(self) -> None:
        if self.fade is not None and not (self.is_life and len(self.fade.lives) == len(self.trained_on)):
            raise ValueError("the fade does not belong to this definition")
        if self.is_own_life and not (self.is_life and self.end_of_life):
            raise ValueError("a cell's own life needs its end of life")
        if self.campaign is not None:
            places_fit = all(0 <= one.place < len(self.campaign_cells) for one in self.campaign.references)
            if not (self.is_own_life and places_fit and self.campaign.end_of_life == self.end_of_life):
                raise ValueError("the campaign does not belong to this definition")
        if self.sampling is None or self.points is None:
            if not (self.fade or self.is_own_life) or self.stages or self.sampling is not None:
                raise ValueError("a definition needs a curve with two points, or the fade of finished cells")
            return
        if self.form not in FORMS:
            raise ValueError(f"unknown form {self.form!r}")
        if not set(self.points) <= set(self.sampling.grid):
            raise ValueError("the two points are not on the grid")
        if not self.stages or any((stage.at is None) == self.is_life for stage in self.stages):
            raise ValueError("life needs stages with a target each, and SoH one stage without")
        inputs = FORMS[self.form].size + len(self.covariates) + len(self.covariate_changes)
        for stage in self.stages:
            if {len(stage.model.slopes) + 2, len(stage.lowest), len(stage.highest)} != {inputs + 2}:
                raise ValueError(f"a stage does not take the {inputs} inputs that the form and covariates give")
            _ = stage.model.forest  # damaged trees are refused now, not at the first prediction

    @cached_property
    def id(self) -> str:
        """The recipe's name and a hash of the whole content."""
        return f"{self.recipe_name}-{sha256(msgspec.json.encode(self.content())).hexdigest()[:8]}"

    def content(self) -> dict[str, Any]:
        """The fields that its version has, so that a definition keeps its id in later releases."""
        later = {name for version, names in _FIELDS_SINCE.items() if version > self.version for name in names}
        return {name: getattr(self, name) for name in self.__struct_fields__ if name not in later}

    @property
    def curve(self) -> Sampling:
        """`sampling`, of a definition that is known to have one."""
        assert self.sampling is not None
        return self.sampling

    @property
    def range_margin(self) -> float:
        """How far outside the training range is still usual, in widths of that range.

        Life has one row for each cell, and few rows span little. About 99 % of new cells lie within this margin.
        """
        return max(RANGE_MARGIN, 6 / max(1, self.training_cells - 2)) if self.is_life else RANGE_MARGIN

    def training_place(self, cell_id: str, first: Capacity | None) -> int | None:
        """Where the cell stands in `trained_on`, under this name or an earlier one. None for any other cell."""
        return self._trained_on.place_of(cell_id, first)

    def campaign_place(self, cell_id: str, first: Capacity | None) -> int | None:
        """The same for `campaign_cells`."""
        return self._campaign_cells.place_of(cell_id, first)

    @cached_property
    def _trained_on(self) -> "_KnownCells":
        return _KnownCells(self.trained_on)

    @cached_property
    def _campaign_cells(self) -> "_KnownCells":
        return _KnownCells(self.campaign_cells)

    @property
    def is_life(self) -> bool:
        return self.target != CAPACITY_TARGET

    @cached_property
    def pair(self) -> list[int]:
        """Where on the grid the two points are."""
        return [self.curve.grid.index(point) for point in self.points or ()]

    @property
    def points_text(self) -> str:
        if self.points is None:
            return "measured capacities alone"
        curve = self.curve.type
        return f"{curve.title} at {self.points[0]:.5g} and {self.points[1]:.5g} {curve.x.unit}"

    @property
    def validated_mae(self) -> float:
        """At the last target; with capacities alone, over all ages; for a campaign, at its earlier moments."""
        if self.campaign is not None and self.campaign.validated_mae is not None:
            return self.campaign.validated_mae
        return self.stages[-1].validated_mae if self.stages else self.fade.validated_mae if self.fade else 0.0

    def info(self, rig: str = "", chemistry: str = "") -> DefinitionInfo:
        models = [stage.model.name for stage in self.stages[-1:]] + ["the fade of finished cells"] * bool(self.fade)
        models += ["the campaign, with its running cells"] * bool(self.campaign)
        return DefinitionInfo(
            definition=self.id,
            recipe=self.recipe_name,
            target=self.target,
            points=self.points_text,
            model=", then ".join(models) or "the cell's own trend",
            validated_mae=self.validated_mae,
            training_cells=self.training_cells,
            rig=rig,
            chemistry=chemistry,
            validated_mape=self.validated_mape,
            end_of_life=self.end_of_life if self.is_life else None,
        )

    def to_bytes(self) -> bytes:
        """Compressed JSON, since the trees of several stages would not fit a Kafka message otherwise."""
        return zlib.compress(msgspec.json.encode(self.content()))

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        try:
            return cls.from_json(zlib.decompress(data))
        except zlib.error as error:
            raise DefinitionError(f"not a definition: {error}") from None

    @classmethod
    def from_json(cls, text: bytes | str) -> Self:
        try:
            version = msgspec.json.decode(text, type=_Versioned).version
            if version > DEFINITION_VERSION:
                raise NewerFormatError("the definition", version, DEFINITION_VERSION)
            return msgspec.json.decode(text, type=cls)
        except (msgspec.DecodeError, UnicodeError) as error:
            raise DefinitionError(f"not a definition: {error}") from None


def learning_scope(rig: str, chemistry: str) -> tuple[str, str]:
    """The rig and chemistry of the cells that are learnt from together: one chemistry, or if none is given one rig."""
    return ("", chemistry.casefold()) if chemistry else (rig, "")


class Published(Struct, frozen=True):
    """A definition and the cells that it is for. An empty rig or chemistry is any."""

    definition: Definition
    rig: str = ""
    chemistry: str = ""

    def applies_to(self, cell: Cell) -> bool:
        if self.definition.exact_scope:
            return learning_scope(self.rig, self.chemistry) == learning_scope(cell.rig, cell.chemistry)
        return self.rig in ("", cell.rig) and self.chemistry.casefold() in ("", cell.chemistry.casefold())

    @property
    def specificity(self) -> tuple[bool, bool]:
        """Rig and chemistry, then rig, then chemistry, then everything."""
        return bool(self.rig), bool(self.chemistry)


class Definitions:
    """All that is published."""

    def __init__(self, published: Iterable[Published] = ()) -> None:
        self.published: Final = tuple(published)
        self._chosen: dict[tuple[str, str], tuple[Definition, ...]] = {}

    def for_cell(self, cell: Cell) -> tuple[Definition, ...]:
        """For each recipe name, the most specific that apply; in order of id, whatever the order of publishing."""
        scope = cell.rig, cell.chemistry
        if scope not in self._chosen:
            applying = [entry for entry in self.published if entry.applies_to(cell)]
            winners = {
                entry.definition.id: entry.definition
                for entry in applying
                if not any(
                    rival.definition.recipe_name == entry.definition.recipe_name
                    and rival.specificity > entry.specificity
                    for rival in applying
                )
            }
            self._chosen[scope] = tuple(winners[name] for name in sorted(winners))
        return self._chosen[scope]

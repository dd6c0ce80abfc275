"""A definition: all that is needed to turn a cell's curves into predictions, as plain data."""

import zlib
from collections.abc import Iterable
from functools import cached_property
from hashlib import sha256
from typing import Final, Literal, Self

import msgspec
from msgspec import Struct

from btpf.cell import Cell
from btpf.curves.types import Sampling
from btpf.errors import NewerFormatError, RigwatchError
from btpf.method.features import FORMS
from btpf.method.model import Scale, Stage
from btpf.method.schedule import Schedule
from btpf.results import DefinitionInfo

DEFINITION_VERSION: Final = 1
CAPACITY_TARGET: Final = "capacity_ah"

Method = Literal["best", "paper"]


class DefinitionError(RigwatchError):
    """Data that is not a definition."""


class _Versioned(Struct):
    version: int


class Definition(Struct, frozen=True, kw_only=True, dict=True):
    version: int = DEFINITION_VERSION
    recipe_name: str
    method: Method
    target: str
    """`capacity_ah`, or the name of the life label."""
    sampling: Sampling
    points: tuple[float, float]
    """Two points of the grid."""
    schedule: Schedule
    form: str
    scale: Scale
    covariates: tuple[str, ...] = ()
    covariate_changes: tuple[str, ...] = ()
    """Covariates whose change since the reference curve is an input."""
    end_of_life: float | None = None
    """For life: the share of the nominal capacity (or failing that of the first) at which it ends."""
    stages: tuple[Stage, ...]
    training_cells: int
    fingerprint: str
    """Of the training curves and labels."""

    def __post_init__(self) -> None:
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
        return f"{self.recipe_name}-{sha256(msgspec.json.encode(self)).hexdigest()[:8]}"

    @property
    def is_life(self) -> bool:
        return self.target != CAPACITY_TARGET

    @cached_property
    def pair(self) -> list[int]:
        """Where on the grid the two points are."""
        return [self.sampling.grid.index(point) for point in self.points]

    @property
    def points_text(self) -> str:
        curve = self.sampling.type
        return f"{curve.title} at {self.points[0]:.5g} and {self.points[1]:.5g} {curve.x.unit}"

    def info(self, rig: str = "", chemistry: str = "") -> DefinitionInfo:
        return DefinitionInfo(
            definition=self.id,
            recipe=self.recipe_name,
            target=self.target,
            points=self.points_text,
            model=self.stages[-1].model.name,
            validated_mae=self.stages[-1].validated_mae,
            training_cells=self.training_cells,
            rig=rig,
            chemistry=chemistry,
        )

    def to_bytes(self) -> bytes:
        """Compressed JSON, since a ladder of forests would not fit a Kafka message otherwise."""
        return zlib.compress(msgspec.json.encode(self))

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


class Published(Struct, frozen=True):
    """A definition and the cells that it is for. An empty rig or chemistry is any."""

    definition: Definition
    rig: str = ""
    chemistry: str = ""

    def applies_to(self, cell: Cell) -> bool:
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

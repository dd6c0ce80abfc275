"""Recorded cells, observed as the stream observes them, and their labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

from btpf.cell import Capacity, Cell, Curve, CurveKind, Moment
from btpf.method.fade import age_in
from btpf.method.lives import life_from
from btpf.observer import SettingsOfCell, observe_recording
from connectors.datasets import Dataset
from selection_offline.recipe import SelectionError

TRAINING_SPLIT = "train"


@dataclass(frozen=True)
class RecordedCell:
    cell: Cell
    split: str
    listed_life: float | None
    censored: bool
    """The cell list says that its test stopped first, so the listed life is only a lower bound."""
    group: str
    """Its ageing condition, where the cell list names one."""
    observations: list[Curve | Capacity]
    """Its capacities and its curves, in the order of the stream."""
    other_kinds: frozenset[CurveKind]
    first: Moment | None
    """Of its first observation of any kind."""

    def with_curves_of(self, kind: CurveKind | None) -> Self:
        return replace(
            self,
            observations=[seen for seen in self.observations if isinstance(seen, Capacity) or seen.kind == kind],
            other_kinds=self.other_kinds | ({curve.kind for curve in self.curves} - {kind}),
        )

    @property
    def started_s(self) -> float:
        return self.first.time_s if self.first else 0.0

    @cached_property
    def curves(self) -> list[Curve]:
        return [seen for seen in self.observations if isinstance(seen, Curve)]

    @cached_property
    def capacities(self) -> list[Capacity]:
        latest = {seen.moment.cycle: seen for seen in self.observations if isinstance(seen, Capacity)}
        return list(latest.values())

    @cached_property
    def comparable(self) -> list[Capacity]:
        """The capacities from the one that counts as the first, which leaves out those of formation."""
        places = (at for at, seen in enumerate(self.capacities) if seen.capacity_ah == self.cell.first_capacity_ah)
        return self.capacities[next(places, 0) if self.cell.first_capacity_ah else 0 :]

    @cached_property
    def _capacity_by_place(self) -> dict[tuple[str, int | None], float]:
        by_cycle: dict[tuple[str, int | None], float] = {
            ("cycle", seen.moment.cycle): seen.capacity_ah for seen in self.capacities
        }
        by_rpt = {("rpt", seen.moment.rpt): seen.capacity_ah for seen in self.capacities if seen.moment.rpt is not None}
        return by_cycle | by_rpt

    def capacity_at(self, cycle: int, rpt: int | None) -> float | None:
        """What was measured in that cycle, or else in that RPT."""
        return self._capacity_by_place.get(("cycle", cycle)) or self._capacity_by_place.get(("rpt", rpt))

    def age(self, target: str, moment: Moment) -> float | None:
        return age_in(target, moment, self.started_s)

    def life(self, target: str, end_of_life: float) -> float | None:
        """The listed life, or else the measured one; None for a cell that is not known to have reached its end."""
        if self.censored:
            return None
        if self.listed_life is not None:
            return self.listed_life
        return life_from(self.capacities_by_age(target), self.threshold_ah(end_of_life), test_is_over=True)

    def threshold_ah(self, end_of_life: float) -> float:
        return end_of_life * (self.cell.full_capacity_ah("nominal") or 0.0)

    def outlived(self, target: str, end_of_life: float) -> float | None:
        """For a cell with no known life: the age that it is known to have outlived."""
        if self.censored and self.listed_life is not None:
            return self.listed_life
        threshold_ah = self.threshold_ah(end_of_life)
        ages = (
            self.age(target, seen.moment)
            for seen in reversed(self.capacities or self.observations)
            if isinstance(seen, Curve) or seen.capacity_ah >= threshold_ah
        )
        return next((age for age in ages if age is not None), None)

    def capacities_by_age(self, target: str) -> list[tuple[float, Capacity]]:
        return [(age, seen) for seen in self.comparable if (age := self.age(target, seen.moment)) is not None]


class Recordings(Protocol):
    """A dataset or a store, as the selector reads it."""

    name: str
    life_label: str | None
    splits: dict[str, str]
    """By cell. A split is empty if none is given."""

    @property
    def notes(self) -> Sequence[str]: ...

    def record(self, cell_id: str, kind: CurveKind | None) -> RecordedCell: ...


def split_of(given: str, splits: Mapping[str, str]) -> str:
    if given.lower() == TRAINING_SPLIT:
        return TRAINING_SPLIT
    return given or ("unassigned" if any(splits.values()) else TRAINING_SPLIT)


def training_cells_of(recordings: Recordings) -> list[str]:
    splits = recordings.splits
    chosen = [cell_id for cell_id, given in splits.items() if split_of(given, splits) == TRAINING_SPLIT]
    if not chosen:
        raise SelectionError(
            f"no cell of {recordings.name} has the split {TRAINING_SPLIT!r} (cells.csv has "
            f"{', '.join(map(repr, sorted(set(splits.values()))))}): mark the cells to learn from, or leave the "
            "column out"
        )
    return sorted(chosen)


class DatasetRecordings:
    def __init__(self, dataset: Dataset, segmentation: SettingsOfCell) -> None:
        self._dataset, self._segmentation = dataset, segmentation
        self._listed = {listed.cell_id: listed for listed in dataset.cells}
        self.name, self.life_label, self.notes = dataset.name, dataset.life_label, dataset.notes
        self.splits = {listed.cell_id: listed.split for listed in dataset.cells}

    def record(self, cell_id: str, kind: CurveKind | None) -> RecordedCell:
        listed, recording = self._listed[cell_id], observe_recording(self._dataset.events(cell_id), self._segmentation)
        everything = recording.observations
        return RecordedCell(
            cell=recording.cell,
            split=split_of(listed.split, self.splits),
            listed_life=listed.life,
            censored=listed.censored,
            group=listed.columns.get("group", "").strip(),
            observations=everything,
            other_kinds=frozenset(),
            first=everything[0].moment if everything else None,
        ).with_curves_of(kind)

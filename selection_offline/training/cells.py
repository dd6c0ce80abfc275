"""Recorded cells, observed as the stream observes them, and their labels."""

from dataclasses import dataclass
from functools import cached_property

from btpf.cell import Capacity, Cell, Curve, CurveKind, Moment
from btpf.method.fade import Fade, age_in
from btpf.observer import observe_recording
from btpf.segmentation.settings import SegmentationSettings
from connectors.datasets import Dataset, DatasetCell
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
    """Its capacities and its curves of one kind, in the order of the stream."""
    other_kinds: frozenset[CurveKind]
    first: Moment | None
    """Of its first observation of any kind."""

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
        fade, threshold_ah = Fade(), end_of_life * (self.cell.full_capacity_ah("nominal") or 0.0)
        aged = self.capacities_by_age(target)
        for count, (age, capacity) in enumerate(aged, start=1):
            fade.add(age, capacity)
            if (ended_at := fade.ended_at(threshold_ah, test_is_over=count == len(aged))) is not None:
                # A cell that was never above the threshold has no life that the test could measure.
                return ended_at if ended_at > aged[0][0] else None
        return None

    def capacities_by_age(self, target: str) -> list[tuple[float, Capacity]]:
        return [(age, seen) for seen in self.capacities if (age := self.age(target, seen.moment)) is not None]


def training_cells_of(dataset: Dataset) -> list[DatasetCell]:
    splits = {listed.split for listed in dataset.cells}
    chosen = [listed for listed in dataset.cells if listed.split.lower() == TRAINING_SPLIT or splits == {""}]
    if not chosen:
        raise SelectionError(
            f"no cell of {dataset.name} has the split {TRAINING_SPLIT!r} (cells.csv has "
            f"{', '.join(map(repr, sorted(splits)))}): mark the cells to learn from, or leave the column out"
        )
    return sorted(chosen, key=lambda listed: listed.cell_id)


def record(dataset: Dataset, listed: DatasetCell, kind: CurveKind, settings: SegmentationSettings) -> RecordedCell:
    recording = observe_recording(dataset.events(listed.cell_id), settings)
    everything = recording.observations
    return RecordedCell(
        cell=recording.cell,
        split=listed.split or ("unassigned" if any(other.split for other in dataset.cells) else TRAINING_SPLIT),
        listed_life=listed.life,
        censored=listed.columns.get("censored", "").strip().lower() in ("1", "1.0", "true", "yes"),
        group=listed.columns.get("group", "").strip(),
        observations=[seen for seen in everything if isinstance(seen, Capacity) or seen.kind == kind],
        other_kinds=frozenset(seen.kind for seen in everything if isinstance(seen, Curve)) - {kind},
        first=everything[0].moment if everything else None,
    )

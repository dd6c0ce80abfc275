"""The cells of a store as a campaign: as they stand now, or as they stood at an earlier moment."""

import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Final

import numpy as np
from msgspec import structs

from btpf.cell import Capacity, Moment
from btpf.definition import TrainingCell
from btpf.method.campaign.conditions import conditions_of, replicates_of
from btpf.method.campaign.model import Reference
from btpf.method.campaign.trace import Trace
from btpf.method.fade import SPARSE_CYCLES
from btpf.method.schedule import DAY_S
from btpf.packing import Floats
from btpf.results import CellStatus
from connectors.campaign.fades import TARGET_OF, LifeUnit, MeasuredFade, measured_fade
from connectors.campaign.lives import CellLife
from selection_offline.automatic.cells import cells_to_learn_from, sample_of
from selection_offline.training.cells import RecordedCell
from selection_offline.training.store import StoreRecordings

DIGITS: Final = 5


@dataclass(frozen=True)
class Member:
    """A cell that is learnt from."""

    place: int
    status: CellStatus
    fade: MeasuredFade
    end_of_life: float
    life: float | None
    """As measured. Of capacities many cycles apart, one under the limit counts here, though it takes two to finish."""

    @cached_property
    def _is_check(self) -> list[bool]:
        is_apart = np.diff(self.fade.numbers, prepend=self.fade.numbers[0]) >= SPARSE_CYCLES
        return list((self.fade.is_check | is_apart).tolist())

    @cached_property
    def reference(self) -> Reference | None:
        """As it stands now."""
        if self.life is None:
            return self.when_running(len(self.fade.soh))
        points = self._points(int(self.fade.ages.searchsorted(self.life)))
        return self._reference([*points, (self.life, self.end_of_life)], self.life)

    def when_running(self, count: int) -> Reference | None:
        """As it stood after so many measurements. None if those are too few."""
        return self._reference(self._points(count), 0.0)

    def _points(self, count: int) -> list[tuple[float, float]]:
        trace, columns = Trace(), (self.fade.ages[:count].tolist(), self.fade.soh[:count].tolist(), self._is_check)
        for age, soh, is_check in zip(*columns, strict=False):
            trace.add(age, soh, is_check)
        return trace.points

    def _reference(self, points: Sequence[tuple[float, float]], life: float) -> Reference | None:
        kept = {round(age, DIGITS): round(soh, DIGITS) for age, soh in points if age >= 0}
        if len(kept) < 2 or max(kept.values()) <= self.end_of_life:
            return None
        group, conditions = replicates_of(self.status), conditions_of(self.status)
        return Reference(self.place, tuple(kept), tuple(kept.values()), round(life, DIGITS), 0.0, group, conditions)


@dataclass(frozen=True)
class StoredCampaign:
    """The cells of one chemistry or rig whose lives have one unit."""

    connection: sqlite3.Connection
    store: StoreRecordings
    cells: Sequence[tuple[CellStatus, CellLife]]
    unit: LifeUnit

    @property
    def target(self) -> str:
        return TARGET_OF[self.unit]

    @property
    def lives(self) -> list[CellLife]:
        return [life for _, life in self.cells]

    @property
    def end_of_life(self) -> float:
        return self.cells[0][1].end_of_life

    @cached_property
    def _finished(self) -> set[str]:
        return {life.cell_id for life in self.lives if life.finished}

    @cached_property
    def members(self) -> list[Member]:
        """All the cells, or of very many an even sample."""
        taken, members = set(sample_of([life.cell_id for life in self.lives], self._finished)), []
        for place, (status, _) in enumerate(self.cells):
            if status.cell_id in taken and len((fade := measured_fade(self.connection, status)).soh):
                life = fade.end(
                    self.end_of_life, status.activity == "ended" or (fade.is_sparse and fade.soh[-1] < self.end_of_life)
                )
                members.append(Member(place, status, fade, self.end_of_life, life))
        return members

    @cached_property
    def timelines(self) -> list[Floats]:
        """When each member's measurements were made. Without clocks, all cells count as having started together."""
        has_clocks = all(one.status.has_clock for one in self.members)
        return [np.maximum.accumulate(one.fade.times_s) if has_clocks else one.fade.ages for one in self.members]

    def known_cells(self) -> tuple[TrainingCell, ...]:
        """Every cell, with how far it has come."""
        query = """
            SELECT time_s, capacity_ah FROM cycles WHERE cell_id = ? AND capacity_ah > 0 AND NOT formation
            ORDER BY cycle LIMIT 1"""
        fades, known = {one.place: one.fade for one in self.members}, []
        for place, (status, _) in enumerate(self.cells):
            fade = fades.get(place) or measured_fade(self.connection, status, 1)
            first = self.connection.execute(query, (status.cell_id,)).fetchone() if status.has_clock else None
            last_s = status.time_s if status.has_clock else None
            known.append(TrainingCell(status.cell_id, int(fade.numbers[-1:].sum()), last_s, first))
        return tuple(known)

    def recorded(self) -> list[RecordedCell]:
        """The members with their curves, for the two points and for the fade of finished cells."""
        cells = {status.cell_id: (status, life) for status, life in self.cells}
        recorded = cells_to_learn_from(self.store, list(cells), self._finished, ())
        return [as_shown(self.connection, one, *cells[one.cell.cell_id]) for one in recorded]


def as_shown(
    connection: sqlite3.Connection, recorded: RecordedCell, status: CellStatus, life: CellLife
) -> RecordedCell:
    """The cell with the life that every view shows, and with the capacities and the 100 % that this rests on."""
    fade, cell, observations = measured_fade(connection, status), recorded.cell, recorded.observations
    full_ah = cell.full_capacity_ah("nominal") or 1.0
    if fade.is_of_checkups:
        checks = [
            Capacity(_moment(fade, at, status.has_clock), soh * full_ah) for at, soh in enumerate(fade.soh.tolist())
        ]
        observations = sorted([*recorded.curves, *checks], key=lambda seen: (seen.moment.cycle, seen.moment.time_s))
        cell = structs.replace(cell, first_capacity_ah=checks[0].capacity_ah)
    elif recorded.capacities and len(fade.soh) and recorded.capacities[-1].moment.cycle == fade.numbers[-1]:
        full_ah = recorded.capacities[-1].capacity_ah / float(fade.soh[-1])
    return replace(
        recorded,
        cell=structs.replace(cell, nominal_capacity_ah=full_ah, labels=status.labels, covariates=status.covariates),
        observations=observations,
        listed_life=life.life.value if life.finished and life.life else None,
        censored=not life.finished,
    )


def _moment(fade: MeasuredFade, at: int, has_clock: bool) -> Moment:
    return Moment(
        int(fade.numbers[at]),
        float(fade.times_s[at]),
        has_clock,
        test_time_s=None if fade.days is None else DAY_S * float(fade.days[at]),
        checkup=at + 1,
        ageing_cycles=None if fade.cycles is None else int(fade.cycles[at]),
    )

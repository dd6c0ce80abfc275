"""What the method remembers of a cell. Its size does not depend on the length of the test."""

from collections.abc import Sequence
from statistics import median
from typing import Final, NamedTuple

from msgspec import Struct, field

from btpf.cell import Capacity, Cell, Moment, SohBasis
from btpf.definition import Definition
from btpf.method.campaign.trace import Trace
from btpf.method.fade import RUN_OF_CYCLES, USUAL_END_OF_LIFE, Fade, age_in
from btpf.method.pace import Pace
from btpf.method.progress import DefinitionProgress
from btpf.method.references import References
from btpf.results import Prediction
from btpf.results.prediction import OWN_TREND

COUNTED_TARGETS: Final = ("life_cycles", "life_rpts")
OWN_TARGETS: Final = ("life_cycles", "life_days", "life_rpts")
"""A cell's own life is in the first of these that its data counts."""


class Course(NamedTuple):
    """The measurements that a definition's life rests on."""

    target: str
    fade: Fade
    latest: Capacity
    full_ah: float
    end_of_life: float
    """As a share of `full_ah`."""
    first_ah: float

    @property
    def age(self) -> float:
        return self.fade.recent[-1][0]

    @property
    def threshold_ah(self) -> float | None:
        """The capacity at which life ends. None if it is not known, or if the cell began under it."""
        capacity_ah = self.end_of_life * self.full_ah
        return capacity_ah if 0 < capacity_ah < self.first_ah else None


class Checkups(Struct):
    """The capacities of a cell's check-ups, all on the footing of the first."""

    first: Capacity
    latest: Capacity
    fades: dict[str, Fade] = {}
    paces: dict[str, Pace] = {}


class MethodState(Struct):
    references: References = field(default_factory=References)
    progress: dict[str, DefinitionProgress] = {}
    """By the definition's id. With no definition of life it also has one for OWN_TREND."""
    fades: dict[str, Fade] = {}
    """By the name of the life label, whose unit the ages are in."""
    first: Moment | None = None
    latest: Moment | None = None
    capacity: Capacity | None = None
    first_capacity: Capacity | None = None
    paces: dict[str, Pace] = {}
    """By the name of the life label."""
    lives: dict[str, Prediction] = {}
    """The latest life of each definition."""
    footing_ah: tuple[float, float] | None = None
    """The cell's first capacity and what stands for it at the present rate, as of the latest capacity."""
    soh_basis: SohBasis = "nominal"
    checkups: Checkups | None = None
    """Once a cell has them, its own life rests on them."""
    traces: dict[str, Trace] = {}
    """By the name of the life label. Only a campaign needs one."""
    own_life: tuple[str, float] | None = None
    """The id and the end of life of the definition that gives the cell its own life, if one does."""
    has_had_life: bool = False

    def note(self, moment: Moment, definitions: Sequence[Definition]) -> float:
        """Move on to a new observation, and give the time at which the cell was first observed."""
        self.first, self.latest = self.first or moment, moment
        ids = [definition.id for definition in definitions]
        own = next((one for one in definitions if one.is_own_life and one.target == self.own_target), None)
        self.own_life = (own.id, own.end_of_life or USUAL_END_OF_LIFE) if own else None
        if self.needs_own_trend(definitions):
            ids.append(OWN_TREND)
        if list(self.progress) != ids:
            self.progress = {name: self.progress.get(name) or DefinitionProgress() for name in ids}
            self.lives = {name: life for name, life in self.lives.items() if name in ids}
        return self.references.start(moment.time_s)

    @property
    def own_target(self) -> str:
        """Life is in cycles. For a shelf cell, and for data that counts no cycles, it is in days."""
        fades = self.checkups.fades if self.checkups else self.fades
        is_shelved = self.checkups is not None and not self.checkups.latest.moment.ageing_cycles
        return next((target for target in OWN_TARGETS[is_shelved:] if target in fades), "life_cycles")

    def is_served_by(self, definition: Definition) -> bool:
        """One that `learn` made for cycled cells is not for those on a shelf, nor the other way round."""
        return not definition.is_own_life or definition.target == self.own_target

    def needs_own_trend(self, definitions: Sequence[Definition]) -> bool:
        """Whether no definition gives the cell its life. One that knows nothing of check-ups cannot, if it has them."""
        lives = (one for one in definitions if one.is_life and self.is_served_by(one))
        return not any(one.is_own_life or self.checkups is None for one in lives)

    def course(self, cell: Cell, definition: Definition | None) -> Course | None:
        """None stands for the cell's own trend. It gives None until a capacity has been measured in that unit."""
        is_own = definition is None or definition.is_own_life
        target = definition.target if definition else self.own_target
        end_of_life = (definition.end_of_life or 0.0) if definition else USUAL_END_OF_LIFE
        basis = self.soh_basis if is_own else "nominal"
        if is_own and self.checkups is not None:
            fade, first_ah = self.checkups.fades.get(target), self.checkups.first.capacity_ah
            full_ah = (cell.nominal_capacity_ah if basis == "nominal" else None) or first_ah
            return Course(target, fade, self.checkups.latest, full_ah, end_of_life, first_ah) if fade else None
        if (fade := self.fades.get(target)) is None or self.capacity is None:
            return None
        full_ah, first_ah = cell.full_capacity_ah(basis) or 0.0, cell.first_capacity_ah or 0.0
        if is_own and first_ah <= end_of_life * full_ah:  # some cells gain capacity before they lose it
            first_ah = median(sorted(capacity_ah for _, capacity_ah in fade.history)[-RUN_OF_CYCLES:])
        return Course(target, fade, self.capacity, full_ah, end_of_life, first_ah)

    def note_pace(self, moment: Moment) -> None:
        """For capacities and the curves of life definitions alone, since the selector sees no others."""
        for target in COUNTED_TARGETS if moment.has_clock else ():
            if (age := age_in(target, moment, 0.0)) is not None:
                self.paces.setdefault(target, Pace(age, moment.time_s)).add(age, moment.time_s)

    def add_capacity(self, capacity: Capacity, cell: Cell, definitions: Sequence[Definition]) -> None:
        """Take in a cycle's capacity. A step in it is no fade if it ends formation, or comes from a new rate."""
        moment = capacity.moment
        started_s = self.references.start(moment.time_s)
        self.note_pace(moment)
        if first_ah := cell.first_capacity_ah:
            earlier, self.footing_ah = self.footing_ah, (first_ah, cell.reference_capacity_ah or first_ah)
            if earlier is not None and earlier[0] != first_ah:
                self.fades, self.traces = {}, self.traces if self.checkups else {}
            elif earlier is not None and earlier != self.footing_ah:
                for fade in self.fades.values():
                    fade.scale(self.footing_ah[1] / earlier[1])
        self.capacity = capacity
        if not self.fades or (self.first_capacity and self.first_capacity.moment.cycle == moment.cycle):
            self.first_capacity = capacity
        counted = OWN_TARGETS[1:] if moment.cycle == moment.rpt else OWN_TARGETS[:1]
        for target in dict.fromkeys([*counted, *(one.target for one in definitions if not one.is_own_life)]):
            if (age := age_in(target, moment, started_s)) is not None:
                self.fades.setdefault(target, Fade()).add(age, capacity)
        self.note(moment, definitions)
        if self.checkups is None:
            self._trace(cell, definitions)

    def add_checkup(self, capacity: Capacity, cell: Cell, definitions: Sequence[Definition]) -> None:
        """Take in a check-up's capacity. The first puts an end to what the cell's ordinary cycles said of its life."""
        moment = capacity.moment
        if self.checkups is None or (moment.checkup or 0) < (self.checkups.latest.moment.checkup or 0):
            self.checkups, self.traces = Checkups(capacity, capacity), {}
            for name in (OWN_TREND, *(one.id for one in definitions if one.is_own_life)):
                self.lives.pop(name, None)
                if (progress := self.progress.get(name)) is not None:
                    progress.life_has_ended = progress.follows_fade = False
                    progress.held = progress.past = None
        elif moment.checkup == self.checkups.first.moment.checkup:
            self.checkups.first = capacity
        self.checkups.latest = capacity
        for target in OWN_TARGETS:
            if (age := age_in(target, moment, self.references.start(moment.time_s))) is not None:
                self.checkups.fades.setdefault(target, Fade()).add(age, capacity)
                if moment.has_clock and target in COUNTED_TARGETS:
                    self.checkups.paces.setdefault(target, Pace(age, moment.time_s)).add(age, moment.time_s)
        self.note(self.latest or moment, definitions)
        self._trace(cell, definitions)

    def _trace(self, cell: Cell, definitions: Sequence[Definition]) -> None:
        """One that begins in the middle of a test starts from the points of the fade."""
        traced = {one.target: self.course(cell, one) for one in definitions if one.campaign}
        self.traces = {target: trace for target, trace in self.traces.items() if target in traced}
        for target, course in traced.items():
            if course is None or not course.full_ah:
                continue
            fade = course.fade
            if (trace := self.traces.get(target)) is None:
                earlier = [(age, ah / course.full_ah) for age, ah in fade.history if age < course.age]
                trace = self.traces[target] = Trace([], earlier, fade.stride, fade.count - 1)
            trace.add(course.age, course.latest.capacity_ah / course.full_ah, fade.sparse)

    @property
    def life(self) -> Prediction | None:
        """The life to show: of those that end where the cell's own does and are not doubted, the narrowest.

        On a cell with check-ups, one that rests on its ordinary cycles gives way to what `learn` made, and cannot
        end its life.
        """
        own, end_of_life = self.own_life or (OWN_TREND, None)
        lives = [life for life in self.lives.values() if not life.doubt and end_of_life in (None, life.end_of_life)]
        if self.checkups is not None and any(life.definition == own for life in lives):
            rivals = () if self.own_life else [life for life in lives if life.lower < life.upper]
            lives = [self.lives[own], *rivals]
        return min(lives, key=lambda life: (life.upper - life.lower) / max(life.value, 1e-9), default=None)

    def life_or(self, earlier: Prediction | None) -> Prediction | None:
        """The life to show. `earlier` counts only in a state of the first release, which kept no lives here."""
        return self.life if self.lives or self.has_had_life else earlier

    @property
    def doubt(self) -> str:
        """Why a life is withheld; empty if none is."""
        return next((life.doubt for life in self.lives.values() if life.doubt), "")

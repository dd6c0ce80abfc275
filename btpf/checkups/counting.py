"""Says of each cycle which check-up it belongs to, and counts the ageing cycles."""

from collections.abc import Sequence
from typing import Final

from msgspec import Struct
from msgspec.structs import replace

from btpf.results import Cycle

FORMATION_NOTE: Final = "a formation cycle"
MOST_OPEN_CYCLES: Final = 80


class Span(Struct, frozen=True):
    """The test time of a spell that is not ageing."""

    start_s: float
    end_s: float
    checkup: int | None = None
    is_ageing: bool = False
    """It is no check-up, and its cycles count as ageing all the same."""
    is_sure: bool = False
    """Its cycles are no formation, whatever they look like."""

    def holds(self, time_s: float | None) -> bool:
        return time_s is not None and self.start_s - 1e-3 <= time_s <= self.end_s + 1e-3


class Relabelled(Struct, frozen=True):
    """A cycle that has been reported before, with another check-up or count. It is no new evidence."""

    cycle: Cycle


class CycleCounter(Struct):
    settled: int = 0
    """The ageing cycles before `cycles`."""
    cycles: tuple[Cycle, ...] = ()
    """Those whose labels may still change, as the segmenter gave them."""
    labels: tuple[tuple[int | None, int, bool] | None, ...] = ()
    """For each, the check-up, the count and the formation flag with which it was last reported."""
    closed: tuple[Span, ...] = ()
    """The last two spells that are over."""

    def take(self, cycle: Cycle) -> bool:
        """Take a cycle that is new or has changed. False if it is one that has been settled."""
        numbers = [one.cycle for one in self.cycles]
        if cycle.cycle in numbers:
            at = numbers.index(cycle.cycle)
        elif cycle.formation and numbers and cycle.cycle < numbers[0]:
            return False
        else:
            at = len(numbers)
        self.cycles = (*self.cycles[:at], cycle, *self.cycles[at + 1 :])
        self.labels = (*self.labels[:at], None, *self.labels[at + 1 :])
        return True

    def count_before(self, time_s: float) -> int:
        earlier = (one for one in self.cycles if (one.end_s or 0.0) < time_s - 1e-3)
        return self.settled + sum(counts_as_ageing(one, _span_of(one, self.closed)) for one in earlier)

    def changed(self, span: Span | None) -> list[Cycle]:
        """The cycles whose labels are not as last reported, given the spell that is open."""
        spans, count, found, labels = (*self.closed, span) if span else self.closed, self.settled, [], []
        for cycle, reported in zip(self.cycles, self.labels, strict=True):
            own = _span_of(cycle, spans)
            count += counts_as_ageing(cycle, own)
            label = (own.checkup, count, cycle.formation and not own.is_sure) if own else (None, count, cycle.formation)
            labels.append(label)
            if label != reported:
                found.append(labelled(cycle, own, count))
        self.labels = tuple(labels)
        return found

    def settle(self, time_s: float) -> None:
        """Forget the cycles that ended by then, but for the latest, which may be reported again."""
        while len(self.cycles) > 1 and self.labels[0] is not None:
            if (self.cycles[0].end_s or 0.0) > time_s + 1e-3 and len(self.cycles) <= MOST_OPEN_CYCLES:
                return
            self.settled += counts_as_ageing(self.cycles[0], _span_of(self.cycles[0], self.closed))
            self.cycles, self.labels = self.cycles[1:], self.labels[1:]

    @property
    def count(self) -> int:
        """As last reported."""
        return next((label[1] for label in reversed(self.labels) if label), self.settled)


def labelled(cycle: Cycle, span: Span | None, count: int) -> Cycle:
    if span is not None and span.is_sure and cycle.formation:
        note = "; ".join(part for part in cycle.note.split("; ") if part != FORMATION_NOTE)
        cycle = replace(cycle, formation=False, note=note)
    return replace(cycle, checkup=span and span.checkup, ageing_cycles=count)


def _span_of(cycle: Cycle, spans: Sequence[Span]) -> Span | None:
    return next((span for span in reversed(spans) if span.holds(cycle.end_s)), None)


def counts_as_ageing(cycle: Cycle, span: Span | None) -> bool:
    """A charge with no discharge after it is no cycle of ageing."""
    is_whole = cycle.complete or bool(cycle.discharge_capacity_ah and cycle.charge_capacity_ah)
    return is_whole and not cycle.formation and (span is None or span.is_ageing)

"""What a cycle or a check-up gives the alert rules to weigh."""

from collections.abc import Iterator

from msgspec.structs import replace

from btpf.checkups.reporting import CheckupStanding
from btpf.results import Cycle
from stream_app.alerts.rule import CheckupResistance, Evidence, SinceCheckup
from stream_app.summary import Summary


def evidence_of_checkups(summary: Summary, standing: CheckupStanding) -> Iterator[Evidence]:
    """Bring the summary up to the standing, and give what is new in it."""
    old, latest = summary.checkups.latest, standing.latest
    if health := summary.note_checkups(standing):
        yield health
    if latest is None:
        return
    cycle, time_s = latest.last_cycle or 0, latest.end_time_s or latest.time_s
    if old is None or old.checkup < latest.checkup:
        yield SinceCheckup(cycle, time_s, 0.0, 0, None, None)
    if latest.resistance_growth is not None and (old is None or old.resistance_growth != latest.resistance_growth):
        yield CheckupResistance(cycle, time_s, latest.resistance_growth)


def evidence_of_cycle(summary: Summary, cycle: Cycle) -> Iterator[Evidence]:
    """Where SoH rests on check-ups, an ageing cycle is no measurement of it."""
    standing = summary.checkups
    yield replace(cycle, soh=None) if summary.checkup is not None and cycle.checkup is None else cycle
    if (latest := standing.latest) is not None and cycle.checkup is None and cycle.ageing_cycles is not None:
        usual_s, usual_cycles = standing.longest_interval or (None, None)
        days, cycles = (cycle.time_s - latest.time_s) / 86400, cycle.ageing_cycles - (latest.cycles_before or 0)
        yield SinceCheckup(cycle.cycle, cycle.time_s, days, cycles, usual_s and usual_s / 86400, usual_cycles)

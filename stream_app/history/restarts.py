"""Where a new test begins among the sources that are sent under one id."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Final, NamedTuple

from btpf.events import Event, Samples
from btpf.zones import are_zones_apart
from connectors.archive.rows import Axis
from connectors.archive.runs import span_of
from connectors.archive.sources import Source, SourceTable

_DAY_S: Final = 86_400.0
_SAME_START_S: Final = 600.0


class Restart(NamedTuple):
    """The test time starts again in `later`."""

    earlier: Source
    later: Source
    is_new_test: bool


def restarts_among(ordered: Sequence[Source], continues: Callable[[Source], bool | None]) -> Iterator[Restart]:
    """`continues` gives what has been said of a source's cell. Files are judged by their sender, if that knew both."""
    files: dict[str, Source] = {}
    for earlier, later in pairwise(ordered):
        files[earlier.file_name] = earlier
        namesake = files.get(later.file_name) if later.file_name else None
        reuses_name = namesake is not None and (namesake.rank is None or later.rank is None)
        if (reuses_name or not later.file_name) and _starts_again(earlier, later):
            yield (restart := Restart(earlier, later, _is_new_test(earlier, later, continues(earlier))))
            files = {} if restart.is_new_test else files


def _starts_again(earlier: Source, later: Source) -> bool:
    """Whether test time and cycle count begin anew in `later`, at a later date or in a file that has none."""
    if not (earlier.test_times_s and later.test_times_s) or later.test_times_s[0] >= earlier.test_times_s[1]:
        return False
    if earlier.cycles and later.cycles and later.cycles[0] >= earlier.cycles[1] > 1:
        return False
    if earlier.end_s and later.start_s:
        return later.start_s > earlier.end_s and not (later.file_name and _is_in_another_zone(earlier, later))
    is_other_file = bool(later.file_name) and later.name[:16] != earlier.name[:16]
    return is_other_file and later.test_times_s[0] <= earlier.test_times_s[0] + _SAME_START_S


def _is_in_another_zone(earlier: Source, later: Source) -> bool:
    """Whether the two are exports of one run that have been read with two time zones."""
    (start_s, _), (later_start_s, _) = span_of(earlier, Axis.TEST_TIME), span_of(later, Axis.TEST_TIME)
    rows = zip(earlier.first_rows, later.first_rows, strict=False)
    is_same_run = abs(later_start_s - start_s) > _SAME_START_S or all(a.voltage_v == b.voltage_v for a, b in rows)
    by_clock_s = span_of(later, Axis.CLOCK)[0] - span_of(earlier, Axis.CLOCK)[0]
    return is_same_run and are_zones_apart(by_clock_s - (later_start_s - start_s))


def _is_new_test(earlier: Source, later: Source, continues: bool | None) -> bool:
    """A recording is one cell, and a script that is only restarted makes no new one, unless the last was removed."""
    if continues is not None or later.file_name:
        return not continues
    count_restarts = earlier.cycles and later.cycles and later.cycles[0] < earlier.cycles[1]
    is_long_after = (later.start_s or 0.0) - (earlier.end_s or 0.0) >= _DAY_S
    return not later.replayed and bool(earlier.ended or count_restarts or is_long_after or later.follows_removal)


def name_after_restarts(sources: SourceTable, first: Source, event: Event) -> Event:
    """A sender may begin a new test without naming a new source. From there on, its events get a source of their own.

    `first` is the source that the event names.
    """
    time_s = getattr(event, "unix_time_s", None)
    if isinstance(event, Samples) and time_s is not None:
        time_s = float(time_s[0])
        name = f"{first.name}~{len(first.restarts) + 1}" if first.restarts else first.name
        latest = sources.named(first.sent_id, name)
        if latest and not first.file_name and (base := _restart_index(first, latest, event, time_s)) is not None:
            first.restarts += ((base, time_s),)
            sources.mark(first)
    for number, (base, start_s) in reversed(list(enumerate(first.restarts, 2))):
        if (event.index is None or event.index >= base) and not (time_s is not None and time_s < start_s):
            index = None if event.index is None else event.index - base
            return event.model_copy(update={"source": f"{first.name}~{number}", "index": index})
    return event


def _restart_index(first: Source, latest: Source, samples: Samples, time_s: float) -> int | None:
    """The index that counts as 0 in the new test, if these samples begin one."""
    if not (latest.test_times_s and latest.last_unix_s and time_s > max(latest.last_unix_s)):
        return None
    if not samples.test_time_s[0] < latest.test_times_s[1] or time_s in latest.first_unix_s:
        return None
    if samples.index is None or (samples.index <= 1 and samples.index < latest.stop):
        return 0
    base = first.restarts[-1][0] if first.restarts else 0
    return samples.index if latest.ended and samples.index >= base + latest.stop else None

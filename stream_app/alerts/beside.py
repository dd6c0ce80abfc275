"""The rules on voltage and temperature for rows that a cell's results leave out, such as those of a second source.

Each such source is judged by itself, so that the cool rows of one cannot resolve the alarm of another.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Final

from msgspec import Struct, field
from msgspec.structs import replace

from btpf.events import LAST_TIME_S, Samples
from btpf.results import Alert, FiringAlert
from stream_app.alerts.rule import BaseRule
from stream_app.alerts.state import AlertState, Occasion

_MOST_QUIET_SOURCES: Final = 8
_FORGOTTEN_AFTER_S: Final = 86_400.0


class _SourceAlerts(Struct):
    alerts: AlertState = field(default_factory=AlertState)
    next_index: int = 0
    heard_s: float = 0.0
    """The cell's time when the source last sent rows."""


class AlertsBeside(Struct):
    """`own` is always the state of the cell's other alerts, whose numbers and silences these share."""

    sources: dict[str, _SourceAlerts] = {}

    def check(self, samples: Samples, own: AlertState, rules: Sequence[BaseRule], now: Occasion) -> Iterator[Alert]:
        """The alerts that these rows fire or resolve. Rows that have been checked before are skipped."""
        source = self.sources.pop(samples.source, _SourceAlerts())
        self.sources[samples.source] = source  # the most recently heard stands last
        if samples.index is not None:
            if (known := source.next_index - samples.index) >= samples.size:
                return
            source.next_index = samples.index + samples.size
            samples = samples.rows(known) if known > 0 else samples
        source.heard_s = now.time_s
        for change in source.alerts.changes_in(samples, rules):
            others = (own, *(one.alerts for one in self.sources.values() if one is not source))
            occasion = now._replace(notify=not any(change.rule.title in other.firing for other in others))
            if samples.unix_time_s is not None and 0 <= samples.unix_time_s[change.row] <= LAST_TIME_S:
                occasion = occasion._replace(time_s=float(samples.unix_time_s[change.row]))
            source.alerts.count = own.count
            source.alerts.silenced_until_s, source.alerts.silences = dict(own.silenced_until_s), dict(own.silences)
            yield source.alerts.change(change, occasion)
            own.count = source.alerts.count
        for name in [name for name, one in self.sources.items() if not one.alerts.firing][:-_MOST_QUIET_SOURCES]:
            del self.sources[name]

    def hand_over(self, name: str | None, own: AlertState) -> None:
        """Let the alarms of a source go on as the cell's own, now that its rows are used."""
        if name is not None and (source := self.sources.pop(name, None)) is not None:
            for title, firing in source.alerts.firing.items():
                if title not in own.firing or not own.firing[title].notified:
                    own.firing[title] = firing

    def count_as_told(self, titles: Iterable[str], own: AlertState) -> None:
        """Let `own` know of these alarms, which a rebuilt history shows too, so that nobody is told a second time."""
        for title in (title for title in titles if title not in own.firing):
            for source in self.sources.values():
                if title in source.alerts.firing:
                    own.firing[title] = replace(source.alerts.firing[title], notified=False)

    def retire(self, own: AlertState, now: Occasion, has_ended: bool) -> Iterator[Alert]:
        """Resolve the alarms of sources that have sent nothing for a day, or all of them if the test has ended."""
        for name, source in list(self.sources.items()):
            if has_ended or now.time_s - source.heard_s > _FORGOTTEN_AFTER_S:
                del self.sources[name]
                source.alerts.count = own.count
                yield from source.alerts.retire((), (), now)
                own.count = source.alerts.count

    def shown_with(self, own: AlertState, now: Occasion) -> tuple[FiringAlert, ...]:
        """All that fires for the cell, each rule once."""
        shown = {alert.rule: alert for alert in own.shown(now)}
        for source in self.sources.values():
            for alert in source.alerts.shown(now):
                shown.setdefault(alert.rule, alert)
        return tuple(shown.values())

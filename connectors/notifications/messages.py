"""What a notification says. One that a service cannot show whole says how much was left out."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias
from urllib.parse import quote

from btpf.results import SEVERITIES, Alert
from connectors.influx.line_protocol import stored_tag
from connectors.notifications.channel import Message
from connectors.notifications.settings import NotificationSettings

Fits: TypeAlias = Callable[[Message], bool]


def compose(alerts: Sequence[Alert], settings: NotificationSettings, fits: Fits) -> Iterator[Message]:
    """One message for each alert, or one for all of a rig's when there are many. A cell's alerts keep their order."""
    counts = Counter(alert.rig for alert in alerts if alert.cell_id)
    grouped: dict[str, list[Alert]] = defaultdict(list)
    for alert in alerts:
        if not alert.cell_id:
            yield _about_the_installation(alert, settings, fits)
        elif counts[alert.rig] >= settings.group_from:
            grouped[alert.rig].append(alert)
        else:
            yield _about_a_cell(alert, settings, fits)
    for rig, group in grouped.items():
        yield _about_a_rig(rig, group, settings, fits)


def _about_the_installation(alert: Alert, settings: NotificationSettings, fits: Fits) -> Message:
    """A digest or a warning of rigwatch's own, whose first line is its title."""
    title, _, body = alert.message.partition("\n")
    lines, link = (body or title).split("\n"), _alerts_link(settings)

    def first(count: int) -> Message:
        rest = [f"And {len(lines) - count} more lines."] if count < len(lines) else []
        return Message(_one_line(title), "\n".join([*lines[:count], *rest, link]), (alert,), frozenset([link]))

    return first(_most_that_fit(first, len(lines), fits))


def _about_a_cell(alert: Alert, settings: NotificationSettings, fits: Fits) -> Message:
    links = frozenset([_cell_link(alert.cell_id, settings)])
    whole = Message(_headline(alert), _details(alert, settings), (alert,), links)

    def first(count: int) -> Message:
        return Message(whole.title, alert.message[:count] + "…" * (count < len(alert.message)), (alert,))

    return whole if fits(whole) else first(_most_that_fit(first, len(alert.message), fits))


def _about_a_rig(rig: str, alerts: Sequence[Alert], settings: NotificationSettings, fits: Fits) -> Message:
    """A list with the worst first. It has one line for each alert if the details would crowd out a critical one."""
    # By cell and rule, so that a resolution stays after its alert.
    latest = {(alert.cell_id, alert.rule): alert for alert in alerts}
    ranks = {subject: (one.state != "firing", -SEVERITIES.index(one.severity)) for subject, one in latest.items()}
    ordered = sorted(alerts, key=lambda alert: ranks[alert.cell_id, alert.rule])
    title, link = _group_headline(rig, alerts), _alerts_link(settings)
    links = frozenset([link, *(_cell_link(alert.cell_id, settings) for alert in alerts)])

    def listing(entries: Sequence[str]) -> Message:
        rest = f"And {len(alerts) - len(entries)} more. " if len(entries) < len(alerts) else ""
        return Message(title, f"{''.join(entries)}{rest}All alerts: {link}", tuple(alerts), links)

    def fitting(entries: list[str]) -> list[str]:
        return entries[: _most_that_fit(lambda count: listing(entries[:count]), len(entries), fits)]

    shown = fitting([f"{_headline(alert)}\n{_details(alert, settings)}\n\n" for alert in ordered])
    if not shown or any(alert.severity == "critical" and alert.state == "firing" for alert in ordered[len(shown) :]):
        shown = fitting([f"{_headline(alert)}\n" for alert in ordered])
    return listing(shown)


def _most_that_fit(message_of: Callable[[int], Message], count: int, fits: Fits) -> int:
    """How many of `count` parts a message can hold."""
    if fits(message_of(count)):
        return count
    return bisect_left(range(1, count), True, key=lambda some: not fits(message_of(some)))


def _headline(alert: Alert) -> str:
    word = alert.severity if alert.state == "firing" else "resolved"
    return _one_line(f"{word.capitalize()}: {alert.rule} on cell {alert.cell_id}")


def _details(alert: Alert, settings: NotificationSettings) -> str:
    facts = {
        "Cell": alert.cell_id,
        "Rig": alert.rig,
        "Channel": alert.channel,
        "Cycle": str(alert.cycle),
        "Value": "" if alert.value is None else f"{alert.value:.6g}",
    }
    listed = ", ".join(f"{name}: {fact}" for name, fact in facts.items() if fact)
    return f"{alert.message}\n{listed}\n{_cell_link(alert.cell_id, settings)}"


def _group_headline(rig: str, alerts: Sequence[Alert]) -> str:
    counts = Counter(alert.severity if alert.state == "firing" else "resolved" for alert in alerts)
    summary = ", ".join(f"{counts[word]} {word}" for word in (*reversed(SEVERITIES), "resolved") if counts[word])
    return _one_line(f"{len(alerts)} alerts{f' on rig {rig}' if rig else ''}: {summary}")


def _cell_link(cell_id: str, settings: NotificationSettings) -> str:
    if settings.grafana_url:
        return f"{settings.grafana_url.rstrip('/')}/d/rigwatch-cell?var-cell={quote(stored_tag(cell_id), safe='')}"
    return f"{settings.page_url.rstrip('/')}/?view=cell&cell={quote(cell_id, safe='')}"


def _alerts_link(settings: NotificationSettings) -> str:
    if settings.grafana_url:
        return f"{settings.grafana_url.rstrip('/')}/d/rigwatch-alerts"
    return f"{settings.page_url.rstrip('/')}/?view=alerts"


def _one_line(title: str) -> str:
    """The title without line breaks, since it becomes an e-mail header."""
    return " ".join(title.splitlines())

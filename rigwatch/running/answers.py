"""What an engineer tells the stream about cells. The commands and the page's buttons both come here."""

import time
from collections.abc import Callable, Sequence
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from btpf.errors import RigwatchError, suggest
from btpf.events import Event, parse_event
from connectors.store import open_store
from connectors.store.cells import matching_cells
from connectors.store.queries.cells import statuses
from rigwatch.running.addressing import as_sent
from rigwatch.running.wiring import open_destination
from rigwatch.settings.tables import Settings
from stream_app.alerts import DEFAULT_RULES

Answer = Literal["acknowledge", "unacknowledge", "silence", "unsilence"]


def answer_alerts(
    settings: Settings,
    action: Answer,
    cells: Sequence[str],
    rule: str | None = None,
    hours: float | None = None,
    *,
    store: Path | None,
    kafka: str | None,
) -> str:
    """Acknowledge or silence the alerts of cells, or end their silence. Gives a sentence that says what was done."""
    names = {known.title for known in (*DEFAULT_RULES, *settings.rules)} | (
        _rules_in(store) if store and store.exists() else set()
    )
    if rule is not None and (rule := rule.strip()) not in names:
        raise RigwatchError(f"there is no rule {rule!r}: {suggest(rule, names)}")
    now_s = time.time()
    until_s = None if hours is None else now_s + 3600 * hours
    fields = {
        "type": "alert_action",
        "action": action,
        "rule": rule,
        "unix_time_s": now_s,
        "until_unix_time_s": until_s,
    }
    told = _send(settings, cells, lambda cell: [parse_event({**fields, "cell_id": cell})], store, kafka)
    return f"{action.capitalize()}d {rule or 'every rule'} for {told}."


def end_tests(settings: Settings, cells: Sequence[str], *, store: Path | None, kafka: str | None) -> str:
    """Say that the cells' tests are over. Gives a sentence that says what was done."""
    message = f"The test was marked as ended on {datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC"
    remark = {"type": "remark", "kind": "action", "message": message}

    def events(cell: str) -> list[Event]:
        return [parse_event({**fields, "cell_id": cell}) for fields in ({"type": "end"}, remark)]

    return f"Ended the test of {_send(settings, cells, events, store, kafka)}."


def _rules_in(store: Path) -> set[str]:
    """The rules that are firing or silenced. The process that feeds the store may have other settings than this one."""
    with closing(open_store(store)) as connection:
        cells = statuses(connection)
    firing = {alert.rule for cell in cells for alert in cell.firing}
    return firing | {silence.rule for cell in cells for silence in cell.silences if silence.rule}


def _send(
    settings: Settings,
    cells: Sequence[str],
    events_for: Callable[[str], list[Event]],
    store: Path | None,
    kafka: str | None,
) -> str:
    cells = [cell.strip() for cell in cells]
    if store is not None:
        cells = matching_cells(store, list(cells))
    events = [event for cell in cells for event in events_for(cell)]
    events = events if store is None else list(as_sent(store, events))
    with open_destination(settings, store=None if store and kafka else store, kafka=kafka, live=False) as destination:
        destination.send(events)
    return ", ".join(cells) if len(cells) <= 5 else f"{len(cells)} cells"

"""The notices and dead letters that the processor writes."""

from datetime import UTC, datetime

from btpf.events import (
    AlertAction,
    Event,
    Remark,
    event_json,
)
from btpf.results import (
    DeadLetter,
    Notice,
)
from stream_app.state import CellState
from stream_app.status import present_of


def notice_of_action(action: AlertAction, state: CellState) -> Notice:
    def written(unix_time_s: float) -> str:
        return f"{datetime.fromtimestamp(unix_time_s, UTC):%Y-%m-%d %H:%M:%S} UTC"

    now = present_of(state)
    until = "" if action.until_unix_time_s is None else f", until {written(action.until_unix_time_s)}"
    message = f"{action.action.capitalize()}d {action.rule or 'every rule'} on {written(action.unix_time_s)}{until}"
    time_s = action.unix_time_s if now.has_clock else now.time_s
    return Notice(cell_id=action.cell_id, time_s=time_s, cycle=now.cycle, kind="action", message=message)


def notice_of(remark: Remark, state: CellState) -> Notice:
    now, time_s = present_of(state), remark.unix_time_s
    if time_s is None and remark.test_time_s is not None:
        time_s = state.observer.segmenter.test_start_s(state.cell) + remark.test_time_s
    time_s = now.time_s if time_s is None else time_s
    return Notice(cell_id=remark.cell_id, time_s=time_s, cycle=now.cycle, kind=remark.kind, message=remark.message)


def dead_letter(event: Event, reason: str) -> DeadLetter:
    return DeadLetter(reason=reason, payload=event_json(event), cell_id=event.cell_id)

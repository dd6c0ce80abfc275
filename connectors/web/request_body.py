"""The events in the body of a request: one JSON object, a list of them, or one on each line."""

import json
import re
from dataclasses import dataclass
from typing import Final

from btpf.errors import EventError, RigwatchError
from btpf.events import Event, parse_event

MAX_EVENTS: Final = 50_000
_OBJECT_ON_A_LINE: Final = re.compile(r"^\{.*\}[ \t\r]*$", re.MULTILINE)


class TooManyEventsError(RigwatchError):
    """A request past `MAX_EVENTS`."""


@dataclass(frozen=True)
class Malformed:
    position: int
    """The place among the request's events, from 0."""
    reason: str
    payload: bytes
    cell_id: str = ""


def parse_body(body: bytes) -> list[Event | Malformed]:
    """Every event of the body, in order. A body that cannot be split into events is one malformed event."""
    try:
        # Windows PowerShell writes UTF-16, or UTF-8 with a byte-order mark.
        text = body.decode(json.detect_encoding(body)).strip()
    except UnicodeDecodeError:
        return _parse_lines(body) if _is_lines(body.decode("latin-1")) else [_parse_json(0, body)]
    try:
        whole = json.loads(text)
    except (ValueError, RecursionError):
        return _parse_lines(text.encode()) if _is_lines(text) else [_parse_json(0, body)]
    if not isinstance(whole, list):
        return [_parse_value(0, whole, body)]
    _limit(len(whole))
    return [_parse_value(position, value) for position, value in enumerate(whole)]


def _is_lines(text: str) -> bool:
    """A broken list, or a broken object spread over lines, must not be taken apart line by line."""
    return not text.lstrip().startswith("[") and _OBJECT_ON_A_LINE.search(text) is not None


def _parse_lines(body: bytes) -> list[Event | Malformed]:
    lines = [line for line in body.splitlines() if line.strip()]
    _limit(len(lines))
    return [_parse_json(position, line) for position, line in enumerate(lines)]


def _limit(count: int) -> None:
    if count > MAX_EVENTS:
        raise TooManyEventsError(f"a request holds at most {MAX_EVENTS} events, and this one has {count}: split it")


def _parse_json(position: int, payload: bytes) -> Event | Malformed:
    try:
        value = json.loads(payload)
    except (ValueError, RecursionError) as error:
        return Malformed(position, f"not JSON: {error}", payload)
    return _parse_value(position, value, payload)


def _parse_value(position: int, value: object, payload: bytes | None = None) -> Event | Malformed:
    try:
        return parse_event(value if isinstance(value, dict) else json.dumps(value))
    except EventError as error:
        cell_id = value.get("cell_id") if isinstance(value, dict) else None
        return Malformed(
            position,
            reason=str(error).encode(errors="replace").decode(),  # it may quote half of a surrogate pair
            payload=payload or json.dumps(value).encode(),
            cell_id=cell_id[:200] if isinstance(cell_id, str) and cell_id.isprintable() else "",
        )

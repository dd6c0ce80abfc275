"""The daily summary. On a day when it does not come, rigwatch is not running."""

from collections.abc import Sequence
from datetime import datetime
from typing import Final

from msgspec.structs import replace

from btpf.labels import label_of
from btpf.results import SEVERITIES, Alert, CellStatus

_MOST_LINES: Final = 20


def digest_day(at: str, now_s: float) -> int | None:
    """Today's number, once the local time of the digest has passed."""
    now, (hour, minute) = datetime.fromtimestamp(now_s), map(int, at.split(":"))
    return now.toordinal() if (now.hour, now.minute) >= (hour, minute) else None


def digests(day: int, process: str, problems: Sequence[str], statuses: Sequence[CellStatus] | None) -> list[Alert]:
    """One for the lab, and one for each owner of running cells, with that owner's cells alone."""
    by_owner: dict[str, list[CellStatus]] = {}
    for status in filter(_is_running, statuses or ()):
        by_owner.setdefault(label_of(status, "owner").casefold(), []).append(status)
    own = (replace(digest(day, process, problems, cells), owner=owner) for owner, cells in by_owner.items() if owner)
    return [digest(day, process, problems, statuses), *own]


def digest(day: int, process: str, problems: Sequence[str], statuses: Sequence[CellStatus] | None) -> Alert:
    """It has one identity for the day, so the outbox sends it once, whatever restarts. `statuses` needs a store."""
    running = list(filter(_is_running, statuses or ()))
    firing = sorted(
        ((alert, status) for status in running for alert in status.firing),
        key=lambda pair: -SEVERITIES.index(pair[0].severity),
    )
    counts = [] if statuses is None else [f"{len(running)} cells running", f"{len(firing)} alerts firing"]
    lines = [
        *problems,
        *(
            f"{alert.severity}: {status.cell_id}: {alert.message}{' (silenced)' * alert.silenced}"
            for alert, status in firing
        ),
        *(f"{status.cell_id}: {reason}" for status in running for reason in status.unchecked),
    ]
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES:] = [f"And {len(lines) - _MOST_LINES} more."]
    title = f"rigwatch today: {', '.join([*counts, f'{len(problems)} problems'])}"
    message = "\n".join([title, f"`{process}` is running.", *lines])
    return Alert(
        cell_id="", time_s=0.0, number=day, cycle=0, rule="digest", severity="info", state="firing", message=message
    )


def _is_running(status: CellStatus) -> bool:
    return not status.replayed and status.activity != "ended"

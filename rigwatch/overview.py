"""A store's cells and alerts, in the terminal."""

import json
import sqlite3
from collections import Counter
from contextlib import closing
from pathlib import Path
from typing import Final

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from connectors.store import open_store

_MOST_ROWS: Final = 20


def show_overview(store: Path, console: Console) -> None:
    """The cells with the least health first, what has fired, and whatever was not used."""
    with closing(open_store(store)) as connection:
        connection.row_factory = sqlite3.Row
        cells = connection.execute("SELECT * FROM statuses ORDER BY soh IS NULL, soh, cell_id").fetchall()
        fired = connection.execute(
            "SELECT rule, count(*), count(DISTINCT cell_id) FROM alerts WHERE state = 'firing' GROUP BY rule"
        ).fetchall()
        notices = connection.execute("SELECT kind, count(*) FROM notices GROUP BY kind").fetchall()
        (dead_letters,) = connection.execute("SELECT count(*) FROM dead_letters").fetchone()

    console.print(_table(cells[:_MOST_ROWS]))
    lines = [f"... and {len(cells) - _MOST_ROWS} more cells."] if len(cells) > _MOST_ROWS else []
    lines += [
        f"Alert {rule} fired {_count(times, 'time')}, for {_count(count, 'cell')}." for rule, times, count in fired
    ]
    reasons = Counter(cell["no_prediction"] for cell in cells if cell["no_prediction"])
    lines += [f"No prediction for {_count(count, 'cell')}: {reason}" for reason, count in reasons.most_common(5)]
    lines += [f"{_count(count, 'notice')} of kind {kind}: see `rigwatch export notices`." for kind, count in notices]
    if dead_letters:
        lines.append(f"{_count(dead_letters, 'event')} set aside: see `rigwatch dead-letters list`.")
    for line in lines:
        console.print(Text(line), soft_wrap=True)


def _table(cells: list[sqlite3.Row]) -> Table:
    table = Table("Cell", box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in ("Cycle", "SoH", "Estimate", "Life (90 %)"):
        table.add_column(heading, justify="right")
    table.add_column("Firing")
    for cell in cells:
        life = json.loads(cell["life"]) if cell["life"] else None
        values = (
            cell["cell_id"],
            "" if cell["cycle"] is None else str(cell["cycle"]),
            *("" if soh is None else f"{100 * soh:.1f} %" for soh in (cell["soh_measured"], cell["soh_estimated"])),
            f"{life['value']:.0f} ({life['lower']:.0f}-{life['upper']:.0f})" if life else "",
            ", ".join(alert["rule"] for alert in json.loads(cell["firing"])),
        )
        table.add_row(*map(Text, values))
    return table


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"

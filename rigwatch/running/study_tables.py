"""An ageing study in the terminal, as the demo shows it: one cell's check-ups, and every cell's life."""

from collections.abc import Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from connectors.campaign.decisions import decide
from connectors.campaign.lives import stored_lives
from connectors.campaign.tables import SummaryRow, summary_rows
from connectors.store import open_store
from connectors.store.export import columns_of, table_rows


def show_study(store: Path, chemistry: str, cell_id: str, target_cycles: int, console: Console) -> None:
    """Print the cell's check-ups, the life of each cycled cell of the chemistry, and which tests can stop."""
    with closing(open_store(store)) as connection:
        names = list(columns_of("checkups"))
        checkups = [dict(zip(names, row, strict=True)) for row in table_rows(connection, "checkups", cell_id)]
        cycled = [pair for pair in stored_lives(connection) if pair[0].chemistry == chemistry and pair[0].ageing_cycles]
        cell_ids = {status.cell_id for status, _ in cycled}
        lives = [row for row in summary_rows(connection) if row.cell_id in cell_ids]
    console.print(Text(f"\nThe check-ups of {cell_id} (rigwatch export checkups)"))
    console.print(_table(("Check-up", "Day", "Cycles", "Capacity", "SoH", "Resistance"), map(_checkup, checkups)))
    console.print(Text("The campaign's forecast (rigwatch export summary, rigwatch decide)"))
    console.print(_table(("Cell", "Cycles", "SoH", "Life", "90 % interval", "It is"), map(_life, lives)))
    console.print(Text(f"For a target of {target_cycles} cycles: {decide(cycled, target_cycles, 'cycles').summary}"))


def _checkup(row: dict[str, Any]) -> list[str]:
    return [
        str(row["checkup"]),
        _number(row["day"], "{:.1f}"),
        _number(row["cycles_before"], "{}"),
        _number(row["capacity_ah"], "{:.3f} Ah"),
        _number(row["soh"], "{:.1f} %", 100),
        _number(row["resistance_ohm"], "{:.1f} mOhm", 1000),
    ]


def _life(row: SummaryRow) -> list[str]:
    bounds = (_number(bound, "{:.0f}") for bound in (row.life_cycles_lower, row.life_cycles_upper))
    return [
        row.cell_id,
        _number(row.cycles, "{}"),
        _number(row.soh, "{:.1f} %", 100),
        _number(row.life_cycles, "{:.0f}"),
        " to ".join(bounds) if row.life_is == "forecast" else "",
        row.life_is or "not known yet",
    ]


def _number(value: float | None, form: str, factor: int = 1) -> str:
    return "" if value is None else form.format(value * factor)


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in headings:
        table.add_column(heading, justify="right")
    for row in rows:
        table.add_row(*map(Text, row))
    return table

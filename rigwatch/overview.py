"""A store's cells and alerts, in the terminal."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Final

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from btpf.results import CellStatus
from connectors.learning import readiness
from connectors.store.queries.alerts import times_fired
from connectors.store.queries.pipeline import dead_letters, notices_by_kind
from connectors.store.queries.sources import refused_files
from connectors.web.settings import WebSettings
from dashboards.page.health import health_of
from dashboards.page.snapshot import Snapshot, snapshot_of
from dashboards.page.triage import Tile, is_live

_MOST_ROWS: Final = 20
_MOST_REASONS: Final = 5


def show_overview(store: Path, console: Console, settings: WebSettings | None = None) -> None:
    """The worst cells first, as on the page; then what has fired, and whatever was not used."""
    with snapshot_of(store, (settings or WebSettings()).stale_after_s) as snapshot:
        tiles = snapshot.tiles
        problems = [f"Problem: {problem}" for problem in health_of(snapshot, store).all_problems]
        lines = [*_cell_lines(tiles), *_record_lines(snapshot), *problems]
    console.print(_table(tiles[:_MOST_ROWS]))
    for line in lines:
        console.print(Text(line), soft_wrap=True)


def _cell_lines(tiles: Sequence[Tile]) -> Iterator[str]:
    if len(tiles) > _MOST_ROWS:
        yield f"... and {_count(len(tiles) - _MOST_ROWS, 'more cell')}."
    cells = [tile.status for tile in tiles]
    for opening, reasons in (
        ("No prediction for", (cell.no_prediction for cell in cells)),
        ("Not checked for", (why for cell in cells if cell.activity != "ended" for why in cell.unchecked)),
        ("A rebuild is due for", (tile.rebuilding for tile in tiles)),
    ):
        for reason, count in Counter(filter(None, reasons)).most_common(_MOST_REASONS):
            yield f"{opening} {_count(count, 'cell')}: {reason}"


def _record_lines(snapshot: Snapshot) -> Iterator[str]:
    connection = snapshot.connection
    for rule, times, count in times_fired(connection):
        yield f"Alert {rule} fired {_count(times, 'time')}, for {_count(count, 'cell')}."
    for kind, count in notices_by_kind(connection).items():
        yield f"{_count(count, 'notice')} of kind {kind}: see `rigwatch export notices`."
    if set_aside := dead_letters(connection, 0).total:
        yield f"{_count(set_aside, 'event')} set aside: see `rigwatch dead-letters list`."
    refused = refused_files(connection)
    yield from (f"Refused {name}: {problem}" for name, problem in refused[:_MOST_REASONS])
    if len(refused) > _MOST_REASONS:
        yield f"... and {_count(len(refused) - _MOST_REASONS, 'more refused file')}: see Files on the page."
    for scope in readiness(snapshot.connection):
        if scope.enough and scope.new_since_learning:
            yield f"For {scope.scope}: {scope.message} Run `rigwatch learn`."


def _table(tiles: Sequence[Tile]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    table.add_column("Cell", overflow="fold")
    for heading in ("Cycle", "SoH", "Estimate", "Life (90 %)"):
        table.add_column(heading, justify="right")
    table.add_column("Firing", overflow="fold")
    for tile in tiles:
        cell = tile.status
        estimate = cell.soh if cell.soh_source == "tracked" else cell.soh_estimated
        values = (
            cell.cell_id,
            "" if cell.cycle is None else str(cell.cycle),
            _percent(cell.soh_measured) + _age(cell),
            _percent(estimate),
            _life(cell),
            ", ".join([*(alert.rule for alert in cell.firing), *_silence(tile)]),
        )
        table.add_row(*map(Text, values))
    return table


def _percent(soh: float | None) -> str:
    return "" if soh is None else f"{100 * soh:.1f} %"


def _age(cell: CellStatus) -> str:
    is_behind = cell.soh_cycle is not None and (cell.cycle or 0) - cell.soh_cycle > 1
    return f" at {cell.soh_cycle}" if is_behind and cell.soh_source == "measured" else ""


def _life(cell: CellStatus) -> str:
    if cell.life is None:
        return "in doubt" if cell.life_doubt else ""
    unit = "" if cell.life.target == "life_cycles" else f" {cell.life.target.removeprefix('life_').replace('_', ' ')}"
    if cell.life.of_checkups and not unit:
        unit = " ageing cycles"  # fewer than the column Cycle counts
    if cell.life.lower == cell.life.upper:
        return f"{cell.life.value:.0f}{unit}"
    return f"{cell.life.value:.0f}{unit} ({cell.life.lower:.0f}-{cell.life.upper:.0f})"


def _silence(tile: Tile) -> list[str]:
    if tile.unwatched:
        return ["(not watched)"]
    if tile.fresh or not (tile.old or is_live(tile.status)):
        return []
    return ["(old data)" if tile.old else "(no recent data)"]


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"

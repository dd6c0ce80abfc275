"""Puts a report together. Its words and tables are plain HTML, and the page's own scripts draw its charts."""

import base64
import hashlib
import json
import posixpath
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from importlib.resources import files
from pathlib import Path
from typing import Final

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from msgspec import Struct

from btpf.labels import label_of
from btpf.results import Notice
from connectors.campaign.lives import CellLife
from connectors.store.queries.pipeline import notices_of_kind
from dashboards.page.encoding import to_json
from dashboards.page.snapshot import Snapshot
from dashboards.page.triage import Tile, channel_order
from dashboards.page.views.cell import CellHistory, cell_history, life_detail
from dashboards.page.views.compare import CompareView, Question, compare_view
from dashboards.page.views.curves import CurvesView, SweepsView, curves_view, sweeps_view
from dashboards.page.views.edits import ShownEdit, edits_of
from dashboards.page.views.figures import FiguresView, figures_view
from dashboards.page.views.totals import totals_of

MOST_SECTIONS: Final = 40
"""A larger campaign lists every cell, and gives a section of its own only to those that most need attention."""
_STATIC: Final = Path(__file__).parent.parent / "static"
_STYLES: Final = ("theme", "frame", "parts", "tiles", "charts", "report")
_IMPORT: Final = re.compile(r'(?<=from ")\.[^"]+(?=")')
_CONDITIONS: Final = {
    "stale": "No recent data",
    "ok": "OK",
    "old": "Old data",
    "waiting": "No data yet",
    "unwatched": "Not watched",
}


class CellSection(Struct, frozen=True, kw_only=True):
    tile: Tile
    life: CellLife
    history: CellHistory
    figures: FiguresView
    curves: CurvesView
    sweeps: SweepsView
    notes: list[Notice]
    edits: list[ShownEdit]


def write_report(snapshot: Snapshot, title: str, question: Question) -> str:
    """The report on the snapshot's cells, as HTML."""
    tiles = snapshot.tiles
    comparison = compare_view(snapshot, question) if len(tiles) > 1 else None
    sections = [_section(snapshot, tile) for tile in _by_channel(tiles[:MOST_SECTIONS])]
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        date=_date, percent=_percent, figure=_figure, condition=_condition, life_detail=life_detail
    )
    scripts = {
        "plotly": (files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8"),
        "imports": json.dumps({"imports": _modules("report.js", {})}),
        "start": 'import "rigwatch/report.js";',
    }
    return environment.get_template("report.html.jinja").render(
        title=tiles[0].status.cell_id if len(tiles) == 1 else title,
        selection="" if snapshot.selection.is_everything else snapshot.selection.describe(),
        made_s=snapshot.now_s,
        tiles=_by_channel(tiles),
        lives={status.cell_id: snapshot.life(status) for status in snapshot.cells},
        simulated=totals_of(snapshot).simulated,
        comparison=comparison,
        sections=sections,
        styles="".join((_STATIC / "styles" / f"{name}.css").read_text(encoding="utf-8") for name in _STYLES),
        scripts=scripts,
        script_hashes=" ".join(map(_policy_hash, scripts.values())),
        data=_script_data(comparison, sections),
    )


def default_title(snapshot: Snapshot, store: Path) -> str:
    """The cells' project if they all have one and the same, and else the name of the store."""
    projects = {label_of(status, "project") for status in snapshot.cells}
    return snapshot.project or (projects.pop() if len(projects) == 1 else "") or store.stem


def _by_channel(tiles: Sequence[Tile]) -> list[Tile]:
    return sorted(tiles, key=lambda tile: channel_order(tile.status))


def _section(snapshot: Snapshot, tile: Tile) -> CellSection:
    cell_id = tile.status.cell_id
    return CellSection(
        tile=tile,
        life=snapshot.life(tile.status),
        history=cell_history(snapshot, tile.status),
        figures=figures_view(snapshot, cell_id, (), "cycle"),
        curves=curves_view(snapshot, cell_id, ""),
        sweeps=sweeps_view(snapshot, cell_id, ""),
        notes=notices_of_kind(snapshot.connection, cell_id, "note"),
        edits=[edit for edit in edits_of(snapshot.connection, cell_id) if edit.can_undo],
    )


def _modules(name: str, found: dict[str, str]) -> dict[str, str]:
    """A script and all that it imports as data URLs, by the names under which they then import each other."""

    def renamed(relative: re.Match[str]) -> str:
        imported = posixpath.normpath(posixpath.join(posixpath.dirname(name), relative[0]))
        if f"rigwatch/{imported}" not in found:
            _modules(imported, found)
        return f"rigwatch/{imported}"

    found[f"rigwatch/{name}"] = ""
    source = _IMPORT.sub(renamed, (_STATIC / name).read_text(encoding="utf-8"))
    found[f"rigwatch/{name}"] = (
        f"data:text/javascript;charset=utf-8;base64,{base64.b64encode(source.encode()).decode()}"
    )
    return found


def _script_data(comparison: CompareView | None, sections: Sequence[CellSection]) -> str:
    """No text of a user can end the element that holds this, since it has no "<"."""
    return to_json({"comparison": comparison, "sections": sections}).decode().replace("<", "\\u003c")


def _policy_hash(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"


def _date(time_s: float) -> str:
    return f"{datetime.fromtimestamp(time_s, UTC):%d %b %Y, %H:%M} UTC" if 0 < time_s < 1e10 else "–"


def _percent(fraction: float | None) -> str:
    return "–" if fraction is None else f"{100 * fraction:.1f} %"


def _figure(value: float | None) -> str:
    return "–" if value is None else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.4g}"


def _condition(tile: Tile) -> str:
    return _CONDITIONS.get(tile.condition, tile.condition.capitalize())

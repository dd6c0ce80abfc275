"""The errors in a running campaign, through `replay`, `learn` and `export`: docs/accuracy.md has the tables.

Run: python -m benchmarks.accuracy_in_a_campaign [FOLDER_OF_DATASETS] [DATASET...] [PERCENT_FINISHED...]

All cells count as having started together. Each dataset is cut at the moment when 10, 25 and 50 % of its cells have
finished. rigwatch gets the measurements up to then, the groups and the conditions, and no life.
"""

import csv
import io
import math
import sys
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean, median
from tempfile import TemporaryDirectory
from typing import Final, NamedTuple

import numpy as np
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks.accuracy_in_use import Row, by_cell, read_rows, rigwatch, write_rows
from btpf.method.campaign.candidates import end_by_law
from btpf.method.schedule import DAY_S
from btpf.packing import Floats
from connectors.campaign.decisions import decide
from connectors.campaign.lives import stored_lives
from connectors.store import open_store

END_OF_LIFE: Final = {
    "cui_formation": 0.8,
    "isu_ilcc": 0.8,
    "severson_fade": 0.8,
    "hust": 0.8,
    "xjtu": 0.85,
    "naumann_calendar": 0.95,
}
PERCENTS_FINISHED: Final = (10, 25, 50)
EVERY: Final = {"hust": 5}
"""Of these datasets, only every so many cycles are used."""
TARGET_QUANTILES: Final = (0.5, 0.75, 0.9)
"""The target lives of the stop list, among the true lives."""
FARTHEST_LAW: Final = 20.0


class TrueCell(NamedTuple):
    listed: Row
    """Its row of the cell list, with no life."""
    rows: list[Row]
    ages: Floats
    sohs: Floats
    life: float | None


@dataclass
class Scores:
    """Of one dataset. The lists have an entry for each moment."""

    columns: dict[str, list[float]] = field(default_factory=dict)
    inside: list[bool] = field(default_factory=list)
    curves: dict[str, list[float]] = field(default_factory=dict)
    right: list[bool] = field(default_factory=list)
    saved: float = 0.0
    remaining: float = 0.0

    def add(self, name: str, value: float) -> None:
        self.columns.setdefault(name, []).append(value)

    def by_moment(self, name: str) -> str:
        return " / ".join(f"{100 * value:.{1 if value < 0.3 else 0}f}" for value in self.columns[name])


def true_cells(folder: Path) -> list[TrueCell]:
    limit, measured, cells = END_OF_LIFE[folder.name], by_cell(read_rows(folder / "cycles.csv")), []
    has_conditions = (folder / "conditions.csv").exists()
    conditions = {row["group"]: row for row in read_rows(folder / "conditions.csv")} if has_conditions else {}
    for row in read_rows(folder / "cells.csv"):
        every, rows = EVERY.get(folder.name, 1), [one for one in measured[row["cell_id"]] if one["capacity_ah"]]
        rows = rows[(len(rows) - 1) % every :: every]
        ages = np.array([float(one["cycle"]) if "cycle" in one else float(one["test_time_s"]) / DAY_S for one in rows])
        sohs = np.array([float(one["capacity_ah"]) for one in rows]) / float(row["nominal_capacity_ah"])
        life: float | None = float(row.get("life_cycles") or 0) or 7 * float(row.get("life_weeks") or 0)
        if "life_days" in row:  # its listed lives are to another limit
            under = int(np.argmax(sohs < limit))
            life = float(np.interp(limit, sohs[[under, under - 1]], ages[[under, under - 1]])) if under else None
        elif row.get("censored") == "true":
            life = None
        listed = {name: text for name, text in row.items() if name != "split" and not name.startswith("life_")}
        cells.append(TrueCell(listed | conditions.get(row.get("group", ""), {}), rows, ages, sohs, life))
    return cells


def write_cut(source: Path, target: Path, cells: list[TrueCell], moment: float) -> None:
    """A cell whose test goes on after that moment is marked as censored, so that it stays running."""
    target.mkdir()
    write_rows(target / "cells.csv", [one.listed | {"censored": str(one.ages[-1] > moment)} for one in cells])
    write_rows(target / "cycles.csv", [row for one in cells for row in one.rows[: (one.ages <= moment).sum()]])
    for table in source.glob("*.parquet"):
        pq.write_table(pq.read_table(table, filters=pc.field("cycle") <= moment), target / table.name)


def exported(table: str, store: Path) -> dict[str, list[Row]]:
    return by_cell(csv.DictReader(io.StringIO(rigwatch("export", table, "--store", store))))


def score_moment(folder: Path, cells: list[TrueCell], percent: int, scores: Scores) -> None:
    limit, unit = END_OF_LIFE[folder.name], "cycles" if "cycle" in cells[0].rows[0] else "days"
    moment = sorted(one.life or math.inf for one in cells)[math.ceil(percent / 100 * len(cells)) - 1]
    running = {one.listed["cell_id"]: one for one in cells if one.life and one.life > moment}
    with TemporaryDirectory() as scratch:
        store = Path(scratch) / "lab.sqlite"
        write_cut(folder, Path(scratch) / "cut", cells, moment)
        rigwatch("replay", Path(scratch) / "cut", "--store", store)
        rigwatch("learn", "--store", store, "--end-of-life", limit)
        summary, ahead = exported("summary", store), exported("forecasts", store)
        score_stops(store, running, [one.life for one in cells if one.life], moment, scores)
    said = {
        name: [float(row[f"life_{unit}{end}"]) for end in ("", "_lower", "_upper")]
        for name in running
        if (row := summary[name][0])["life_is"]
    }
    value, lower, upper = np.array(list(said.values())).T
    lives = np.array([running[name].life for name in said])
    scores.add("covered", len(said) / len(running))
    scores.add("error", float(np.abs(value / lives - 1).mean()))
    scores.add("width", float(np.median((upper - lower) / lives)))
    scores.inside += ((lower <= lives) & (lives <= upper)).tolist()
    errors = [dict(baseline_errors(one, cells, moment, limit)) for one in running.values()]
    for name in errors[0]:
        scores.add(name, fmean(one[name] for one in errors))
    for name, rows in ahead.items():
        for contender, error in curve_errors(running[name], rows, cells, moment, unit) if name in running else ():
            scores.curves.setdefault(contender, []).append(error)


def baseline_errors(cell: TrueCell, cells: list[TrueCell], moment: float, limit: float) -> Iterator[tuple[str, float]]:
    assert cell.life is not None
    seen = cell.ages <= moment
    for name, power in (("line", 1.0), ("root", 0.5)):
        end = end_by_law(cell.ages[seen], cell.sohs[seen] - limit, power) or math.inf
        yield name, abs(min(end, FARTHEST_LAW * moment) / cell.life - 1)
    finished = [one for one in cells if one.life and one.life <= moment]
    usual = median(one.life or 0.0 for one in mates_of(cell, finished))
    yield "usual", abs(max(usual, moment) / cell.life - 1)


def mates_of(cell: TrueCell, others: list[TrueCell]) -> list[TrueCell]:
    """Its replicates among the others, or else all of them."""
    group = cell.listed.get("group")
    return [one for one in others if group and one.listed.get("group") == group] or others


def curve_errors(
    cell: TrueCell, rows: list[Row], cells: list[TrueCell], moment: float, unit: str
) -> Iterator[tuple[str, float]]:
    """The mean error of SoH at the measurements up to the true end of life. A curve that ends sooner stays level."""
    ahead, seen = (cell.ages > moment) & (cell.ages <= (cell.life or 0)), cell.ages <= moment
    if not ahead.any():
        return
    ages, truth, age = cell.ages[ahead], cell.sohs[ahead], cell.ages[seen][-1]
    at = [float(row[unit.removesuffix("s")]) for row in rows]
    soh, lower, upper = (
        np.interp(ages, at, [float(row[f"soh{end}"]) for row in rows]) for end in ("", "_lower", "_upper")
    )
    start = min(seen.sum() - 2, int(cell.ages.searchsorted(0.75 * age)))
    line = np.poly1d(np.polyfit(cell.ages[seen][start:], cell.sohs[seen][start:], 1))
    # The finished cells' mean curve, moved along the age axis until it passes through the cell's present SoH.
    finished = mates_of(cell, [one for one in cells if one.life and one.life <= moment])
    grid = np.linspace(0, moment, 400)
    mean = np.mean([np.interp(grid, one.ages, np.maximum(one.sohs, soh[-1])) for one in finished], axis=0)
    shift = age - grid[(np.maximum.accumulate(mean[::-1]) > line(age)).sum() - 1 if mean.max() > line(age) else 0]
    for name, curve in (("own", soh), ("line", line(ages)), ("mean", np.interp(ages - shift, grid, mean))):
        yield name, float(np.abs(curve - truth).mean())
    if (drawn := ages <= at[-1]).any():
        yield "band", float(((lower <= truth) & (truth <= upper))[drawn].mean())


def score_stops(store: Path, running: dict[str, TrueCell], lives: list[float], moment: float, scores: Scores) -> None:
    """A test that is not stopped runs to its end of life."""
    with closing(open_store(store)) as connection:
        for target in (one for one in np.quantile(lives, TARGET_QUANTILES).tolist() if one > moment):
            for decision in decide(stored_lives(connection), target).cells:
                if (cell := running.get(decision.cell_id)) is None or cell.life is None:
                    continue
                scores.remaining += (left := cell.life - moment)
                if decision.verdict in ("will reach", "will miss"):
                    scores.right.append((decision.verdict == "will reach") == (cell.life >= target))
                    scores.saved += left


def main() -> None:
    given = sys.argv[1:]
    data = Path(given.pop(0)) if given and Path(given[0]).is_dir() else Path("../shared/data")
    names = [name for name in END_OF_LIFE if name in given or not END_OF_LIFE.keys() & given]
    percents = [int(word) for word in given if word.isdigit()] or list(PERCENTS_FINISHED)
    found = {}
    for name in (name for name in names if (data / name).is_dir()):
        cells, found[name] = true_cells(data / name), Scores()
        for percent in percents:
            score_moment(data / name, cells, percent, found[name])
    print("| Data | With a forecast | MAPE | Inside | Width | Usual life | Line | Square root |\n" + "|---" * 8 + "|")
    for name, scores in found.items():
        first, later = ("covered", "error"), ("width", "usual", "line", "root")
        values = [*map(scores.by_moment, first), f"{100 * fmean(scores.inside):.0f}", *map(scores.by_moment, later)]
        print(f"| `{name}` | {' | '.join(values)} |")
    print("\n| Data | Fade ahead | Inside | Line | Mean curve | Stops | Right | Time saved |\n" + "|---" * 8 + "|")
    for name, scores in found.items():
        own, band, line, mean = (100 * fmean(scores.curves[one]) for one in ("own", "band", "line", "mean"))
        right = f"{100 * fmean(scores.right):.1f}" if scores.right else "–"
        stops = f"{len(scores.right)} | {right} | {100 * scores.saved / (scores.remaining or 1):.0f}"
        print(f"| `{name}` | {own:.2f} | {band:.0f} | {line:.2f} | {mean:.2f} | {stops} |")


if __name__ == "__main__":
    main()

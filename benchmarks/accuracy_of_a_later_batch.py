"""Whether intervals hold for cells unlike those that `learn` saw: docs/accuracy.md has the table.

Run: python -m benchmarks.accuracy_of_a_later_batch [FOLDER_OF_DATASETS]

Two of the six batches of `xjtu` have finished and are learnt from. Every third cell of the others is then replayed.
"""

import sys
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory
from typing import Final

from benchmarks.accuracy_in_a_campaign import END_OF_LIFE, TrueCell, exported, true_cells, write_cut
from benchmarks.accuracy_in_use import rigwatch
from btpf.method.past_forecasts import PERCENTS_OF_LIFE

LEARNT_FROM: Final = (("2C", "3C"), ("R2.5", "R3"))


def row_for(source: Path, cells: list[TrueCell], groups: tuple[str, ...]) -> str:
    later = [one for one in cells if one.listed["group"] not in groups and one.life][::3]
    with TemporaryDirectory() as scratch:
        store = Path(scratch) / "lab.sqlite"
        for name, batch in (("first", [one for one in cells if one.listed["group"] in groups]), ("later", later)):
            write_cut(source, Path(scratch) / name, batch, float("inf"))
            rigwatch("replay", Path(scratch) / name, "--store", store)
            if name == "first":
                rigwatch("learn", "--store", store, "--end-of-life", END_OF_LIFE[source.name])
        predictions = exported("predictions", store)
    columns = []
    for percent in PERCENTS_OF_LIFE:
        inside, flagged = [], []
        for cell in later:
            life = cell.life or 0.0
            said = [row for row in predictions[cell.listed["cell_id"]] if int(row["cycle"]) <= life * percent / 100]
            if said:
                inside.append(float(said[-1]["lower"]) <= life <= float(said[-1]["upper"]))
                flagged.append(said[-1]["in_range"] == "false")
        columns.append(f"{100 * fmean(inside):.0f} ({100 * fmean(flagged):.0f})")
    return f"| {' and '.join(groups)} | {len(later)} | {' | '.join(columns)} |"


def main() -> None:
    source = Path(sys.argv[1] if len(sys.argv) > 1 else "../shared/data") / "xjtu"
    print(f"| Learnt from | Later cells | {' | '.join(f'At {at} %' for at in PERCENTS_OF_LIFE)} |\n" + "|---" * 6 + "|")
    for groups in LEARNT_FROM:
        print(row_for(source, true_cells(source), groups), flush=True)


if __name__ == "__main__":
    main()

"""The 124 LFP cells of Severson, Attia et al., built into a dataset from their public files."""

import shutil
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from typing import Final

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from connectors.datasets.download import download
from connectors.datasets.writing import new_folder, write_cell_list

CREDIT: Final = (
    "Severson, Attia et al., Nature Energy 4, 383 (2019); CC BY 4.0. "
    "Curves as published in petermattia/revisit-severson-et-al (MIT)."
)
_COMMIT: Final = "3a77c7d513126e921896315038d0f8f2645e440d"
PUBLIC_URL: Final = f"https://raw.githubusercontent.com/petermattia/revisit-severson-et-al/{_COMMIT}"

_SPLITS: Final = {"train": "train", "test1": "primary_test", "test2": "secondary_test"}
_OUTLIER: Final = "test1_22"  # it lived 148 cycles, and published figures leave it out
_NOMINAL_CAPACITY_AH: Final = 1.1
# Each cell's file is a bare matrix of capacities, with a row for each voltage and a column for each cycle.
_VOLTAGES_V: Final = np.linspace(3.5, 2.0, 1000).astype(np.float32)
_CYCLES: Final = np.arange(2, 101, dtype=np.int16)


def fetch_severson(folder: Path, base_url: str, progress: Callable[[str, int, int], None]) -> None:
    """Build the dataset in a new folder. `progress` is told the stage, how much of it is done, and its total."""
    listing = files(__package__).joinpath("severson.sha256").read_text(encoding="utf-8")
    checksums = [line.split() for line in listing.splitlines()]
    downloads = folder / ".downloads"  # kept until the dataset is whole, so that a second run carries on
    with new_folder(folder):
        for done, (sha256, name) in enumerate(checksums, 1):
            download(f"{base_url.rstrip('/')}/{name}", sha256, downloads / name)
            progress("Downloading", done, len(checksums))
        cells = _cells(downloads / "data")
        curves = downloads / "curves.parquet"
        _write_curves(curves, list(cells), progress)
        curves.replace(folder / curves.name)
        write_cell_list(folder, list(cells.values()))
        shutil.rmtree(downloads)


def _cell_id(path: Path) -> str:
    return f"{path.parent.name}_{int(path.stem.removeprefix('cell')):02d}"


def _cells(data: Path) -> dict[Path, dict[str, object]]:
    """Each cell's file, and its row of the cell list."""
    cells: dict[Path, dict[str, object]] = {}
    for batch, split in _SPLITS.items():
        lives = (data / "cycle_lives" / f"{batch}_cycle_lives.csv").read_text(encoding="utf-8").split()
        for number, life in enumerate(lives, 1):
            path = data / batch / f"cell{number}.csv"
            cells[path] = {
                "cell_id": _cell_id(path),
                "split": "primary_outlier" if _cell_id(path) == _OUTLIER else split,
                "nominal_capacity_ah": _NOMINAL_CAPACITY_AH,
                "life_cycles": int(life),
            }
    return cells


def _write_curves(path: Path, cell_files: list[Path], progress: Callable[[str, int, int], None]) -> None:
    cycle, voltage_v = np.repeat(_CYCLES, len(_VOLTAGES_V)), np.tile(_VOLTAGES_V, len(_CYCLES))
    schema = pa.schema(
        {"cell_id": pa.string(), "cycle": pa.int16(), "voltage_v": pa.float32(), "capacity_ah": pa.float32()}
    )
    with pq.ParquetWriter(path, schema) as writer:
        for done, file in enumerate(cell_files, 1):
            capacity_ah = np.loadtxt(file, delimiter=",", dtype=np.float32, encoding="utf-8").T.ravel()
            columns = [pa.repeat(_cell_id(file), len(cycle)), cycle, voltage_v, capacity_ah]
            writer.write_table(pa.table(columns, schema=schema))
            progress("Building", done, len(cell_files))

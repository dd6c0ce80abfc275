"""The names of a dataset's files and columns, and finding the files in its folder."""

from pathlib import Path
from typing import Final

from connectors.datasets.errors import DatasetError

TABLE_COLUMNS: Final = {
    "curves": ("voltage_v", "capacity_ah"),
    "relaxation": ("time_s", "voltage_v"),
    "spectra": ("frequency_hz", "z_real_ohm", "z_imag_ohm"),
    "cycles": (),
}
"""What each table needs beside `cell_id` and `cycle` or `rpt`."""
CLOCK_COLUMNS: Final = ("test_time_s", "unix_time_s")
KINDS: Final = ("charge", "discharge")
"""What the optional column `kind` may say of a curve, or of the step before a rest."""


def find_file(folder: Path, *names: str) -> Path | None:
    """The one file in the folder that has one of these names, in any letter case."""
    found = sorted(path for path in folder.iterdir() if path.name.lower() in names and path.is_file())
    if len(found) > 1:
        raise DatasetError(f"{folder} has both {found[0].name} and {found[1].name}: keep one of them")
    return found[0] if found else None


def find_tables(folder: Path) -> dict[str, Path]:
    found = {name: find_file(folder, f"{name}.parquet", f"{name}.csv") for name in TABLE_COLUMNS}
    return {name: path for name, path in found.items() if path}

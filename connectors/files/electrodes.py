"""The curves of a cell's two electrodes, each a small table with the columns `soc` and `voltage_v`."""

from pathlib import Path

import numpy as np

from btpf.checkups.modes import Electrode, Electrodes
from btpf.errors import RigwatchError, suggest
from connectors.files.errors import FileError
from connectors.files.small_table import read_small_table


def read_electrodes(positive: Path | None, negative: Path | None) -> Electrodes | None:
    """None if neither file is given."""
    if positive is None and negative is None:
        return None
    if positive is None or negative is None:
        raise RigwatchError("give the curves of both electrodes: --positive CSV --negative CSV")
    return Electrodes(_read(positive, is_positive=True), _read(negative, is_positive=False))


def _read(path: Path, is_positive: bool) -> Electrode:
    table = read_small_table(path, "soc")
    if "voltage_v" not in table.columns:
        raise FileError(f"{path} has no column named voltage_v ({suggest('voltage_v', table.columns)})")
    soc, voltage_v = (np.array([table.number(row, name) for row in table.rows], float) for name in ("soc", "voltage_v"))
    return Electrode.of(soc, voltage_v, is_positive, str(path))

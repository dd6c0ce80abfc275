"""Real files, broken as a wrong reading would break them: each result is right, refused or flagged."""

import os
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

from btpf.observer import final_cycles
from btpf.segmentation.settings import SegmentationSettings
from connectors.files.audit.account import CellAccount, audited_cycles
from connectors.files.errors import FileError
from connectors.files.reader import ReaderState, read_file
from connectors.files.whole_files import cells_in
from tests.connectors.files.exports import SETTINGS
from tests.support import SHARED

SEEDS = int(os.environ.get("RIGWATCH_BROKEN_FILES", "105"))
MOST_ROWS = 2500
FILES = {
    "vendor_files/arbin/arbin_example.csv": ",",
    "vendor_files/neware/neware_uio.csv": ",",
    "vendor_files/maccor/xTESLADIAG_000038con.078": "\t",
    "checkups/maccor_life_test.062": "\t",
    "data/calce_cs2/CS2_35.parquet": "",
}
COUNTERS = ("charge_capacity", "discharge_capacity", "capacity")
MEASURED = ("test_time", "voltage", "current", *COUNTERS)


@cache
def real(name):
    """The first cycles of a file as a table, and the label of each role."""
    path = SHARED / name
    chunk = next(read_file(path, ReaderState(), SETTINGS))
    if path.suffix == ".parquet":
        table = pd.read_parquet(path)
    else:
        lines = path.read_bytes().splitlines()[:50]
        start = next(at for at, line in enumerate(lines) if chunk.header.labels[0].encode() in line)
        options = {"sep": FILES[name], "skiprows": start, "encoding": "latin-1", "index_col": False}
        table = pd.read_csv(path, **options)
    table = table.iloc[:: 1 + 3 * ("uio" in name)][:MOST_ROWS].reset_index(drop=True)
    labels = {role: table.columns[column.index] for role, column in chunk.header.columns.items()}
    return table, labels


def outcome(table, path):
    table.to_csv(path, index=False, sep="\t")
    cycles, findings = [], []
    for cell in cells_in([path], SETTINGS):
        cycles += audited_cycles(cell, partial(final_cycles, settings=SegmentationSettings()), account := CellAccount())
        findings += account.findings
    return cycles, findings


def numeric(table, labels, roles):
    return [labels[role] for role in roles if role in labels and table[labels[role]].dtype.kind in "if"]


def swapped(table, labels, random):
    one, other = random.choice(numeric(table, labels, (*MEASURED, "cycle", "step")), 2, replace=False)
    return table.assign(**{one: table[other], other: table[one]})


def scaled(table, labels, random):
    """No other column can show that a voltage is a few times too high, so it is only put in a wrong unit."""
    label = random.choice(numeric(table, labels, MEASURED))
    factors = (1e-3, 1e3) if label == labels["voltage"] else (1e-3, 1 / 60, 0.1, 0.5, 2, 10, 60, 1e3)
    return table.assign(**{label: table[label] * random.choice(factors)})


def frozen(table, labels, random):
    label = labels[random.choice([role for role in (*MEASURED, "cycle", "step") if role in labels])]
    start = random.choice([0, random.integers(len(table))])
    return table.assign(**{label: table[label].where(table.index <= start, table[label][start])})


def flipped(table, labels, random):
    label = random.choice(numeric(table, labels, ("voltage", "current", "current", *COUNTERS)))
    return table.assign(**{label: -table[label]})


def lost(table, labels, random):
    start = random.integers(1, len(table))
    return table.drop(table.index[start : start + random.integers(2, len(table) // 3)])


def doubled(table, labels, random):
    stop = random.integers(2, len(table))
    return pd.concat([table[:stop], table[max(0, stop - random.integers(1, len(table) // 3)) :]])


def joined(table, labels, random):
    smaller = {label: table[label] * 0.7 for label in numeric(table, labels, ("current", *COUNTERS))}
    return pd.concat([table, table.assign(**smaller)])


BREAKS = (swapped, scaled, frozen, flipped, lost, doubled, joined)


def figures(cycles):
    return [(it.capacity_ah, it.discharge_energy_wh or np.nan) for it in cycles if it.capacity_ah]


@pytest.fixture(scope="module")
def right(shared, tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "cell.txt"
    return cache(lambda name: outcome(real(name)[0], path))


@pytest.mark.parametrize("name", FILES)
def test_the_whole_file_raises_no_doubt(name, right):
    cycles, findings = right(name)
    assert figures(cycles)
    assert findings == []


@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_broken_file_is_right_refused_or_flagged(seed, right, tmp_path):
    name, how = list(FILES)[seed % len(FILES)], BREAKS[seed % len(BREAKS)]
    try:
        cycles, findings = outcome(how(*real(name), np.random.default_rng(seed)), tmp_path / "cell.txt")
    except FileError:
        return
    if findings:
        return
    found, expected = figures(cycles), figures(right(name)[0])
    story = f"{name}, {how.__name__}: {[(it.discharge_capacity_ah, it.note) for it in cycles]}"
    assert all(any(it == pytest.approx(own, rel=0.01) for own in expected) for it in found), story
    assert how is lost or len(found) == len(expected), story

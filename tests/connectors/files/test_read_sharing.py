"""Reading never gets in the way of the program that writes the file."""

import sys
from pathlib import Path

import pandas as pd
import pytest

from connectors.files import opening
from connectors.files.errors import LockedError, PastChangedError
from connectors.files.formats import lines
from connectors.files.reader import ReaderState, read_file
from tests.connectors.files.exports import SETTINGS, TEST, arbin, save
from tests.connectors.files.test_dialects import workbook


def each_kind(folder):
    text = save(folder / "Zelle ä 電池.csv", arbin())
    pd.read_csv(text).to_parquet(folder / "cell.parquet")
    return [text, folder / "cell.parquet", workbook(folder / "cell.xlsx", {"data": arbin()})]


@pytest.mark.skipif(sys.platform != "linux", reason="open files are listed in /proc")
def test_no_file_is_open_while_its_rows_are_being_used(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "CHUNK_BYTES", 2000)
    for path in each_kind(tmp_path):
        rows = 0
        for chunk in read_file(path, ReaderState(), SETTINGS):
            assert path not in {link.resolve() for link in Path("/proc/self/fd").iterdir()}
            rows += sum(map(len, chunk.tables))
        assert rows == len(TEST)


def test_a_file_that_is_replaced_between_two_chunks_is_not_read_on(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "CHUNK_BYTES", 2000)
    chunks = read_file(path := save(tmp_path / "cell", arbin()), ReaderState(), SETTINGS)
    next(chunks)
    save(tmp_path / "other", arbin(TEST[7:])).replace(path)
    with pytest.raises(PastChangedError, match="replaced"):
        next(chunks)


def test_a_binary_file_that_changes_between_two_reads_is_tried_again(tmp_path):
    file = opening.reopened(path := save(tmp_path / "cell", b"first"), may_grow=False)
    assert file.read(2) == b"fi"
    save(path, b"the second")
    with pytest.raises(LockedError, match="changed while"):
        file.read(2)

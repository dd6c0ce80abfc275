"""rigwatch is not in the way of a cycler, nor a reader of its log in rigwatch's."""

import os
import stat
from contextlib import closing

import pytest

from benchmarks.in_the_way import open_exclusively
from connectors.files import opening
from connectors.files.errors import LockedError
from connectors.files.formats import lines
from connectors.files.reader import ReaderState, read_file
from rigwatch.running.log_file import RotatingLog
from tests.connectors.files.exports import SETTINGS, TEST, arbin, converted, plain, save
from tests.connectors.files.test_read_sharing import each_kind
from tests.rigwatch.lab import Lab


def test_a_cycler_can_append_to_rename_and_delete_a_file_while_it_is_read(tmp_path):
    with opening.open_shared(path := save(tmp_path / "Zelle ä.csv", b"first")) as file:
        assert file.read(2) == b"fi"
        with path.open("ab") as cycler:
            cycler.write(b" row")
        path.rename(tmp_path / "done.csv").unlink()
        assert (file.read(), file.read(5), file.seek(0, 2)) == (b"rst row", b"", 9)


def test_a_cycler_can_have_its_file_alone_while_the_rows_are_being_used(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "CHUNK_BYTES", 2000)
    for path in each_kind(tmp_path):
        rows = 0
        for chunk in read_file(path, ReaderState(), SETTINGS):
            open_exclusively(path)
            rows += sum(map(len, chunk.tables))
        assert rows == len(TEST)


def test_a_file_that_has_not_changed_is_not_opened_even_to_ask_its_size(tmp_path, monkeypatch):
    def refusing(call):
        def guarded(path, *arguments, **options):
            assert not str(path).endswith("a7.csv")
            return call(path, *arguments, **options)

        return guarded

    lab = Lab(tmp_path)
    save(lab.folder / "a7.csv", plain())
    lab.poll(), lab.poll(later_s=86_400)
    with monkeypatch.context() as patch:
        patch.setattr(os, "stat", refusing(os.stat))
        patch.setattr(opening, "_SharedFile", refusing(opening._SharedFile))
        lab.poll(later_s=86_401)
    lab.stop()
    assert lab.rows("cycles")


def test_the_status_of_a_file_is_what_an_earlier_release_stored_from_stat(tmp_path):
    with save(tmp_path / "a.csv", b"first").open("ab", buffering=0) as cycler:
        cycler.write(b" row")
        found, expected = opening.status_of(tmp_path / "a.csv"), (tmp_path / "a.csv").stat()
    assert (found.st_size, found.st_mtime_ns) == (9, expected.st_mtime_ns) and stat.S_ISREG(found.st_mode)
    assert stat.S_ISDIR(opening.status_of(tmp_path).st_mode)
    with pytest.raises(FileNotFoundError):
        opening.status_of(tmp_path / "gone.csv")


def test_a_file_that_its_cycler_has_locked_says_so_and_is_read_later(tmp_path):
    import _winapi

    path = save(tmp_path / "cell.csv", arbin())
    handle = _winapi.CreateFile(str(path), _winapi.GENERIC_WRITE, 0, 0, _winapi.OPEN_EXISTING, 0, 0)
    with pytest.raises(LockedError, match=r"cell\.csv"):
        converted(path)
    _winapi.CloseHandle(handle)
    assert len(converted(path)) == len(TEST)


@pytest.mark.parametrize("held", ["rigwatch.log", "rigwatch.log.1", "rigwatch.log.3"])
def test_a_reader_of_a_log_costs_no_line(tmp_path, held):
    def kept():
        logs = sorted(tmp_path.iterdir(), reverse=True)
        return [int(line.split()[-1]) for log in logs for line in log.read_text(encoding="utf-8").splitlines()]

    with closing(RotatingLog(tmp_path / "rigwatch.log", most_bytes=1000)) as log:
        for number in range(200):
            print(number, file=log)
        with (tmp_path / held).open("rb"):
            for number in range(200, 300):
                print(number, file=log)
            assert len(kept()) > 150 and kept() == list(range(kept()[0], 300))
            assert held != "rigwatch.log" or (tmp_path / held).stat().st_size <= 1000
        print(300, file=log)
    assert kept() == list(range(kept()[0], 301)) and len(list(tmp_path.iterdir())) == 6
    assert (tmp_path / "rigwatch.log").stat().st_size <= 1000

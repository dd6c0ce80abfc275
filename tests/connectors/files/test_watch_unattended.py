"""No file and no folder stops `watch`, and `watch` is never in a cycler's way."""

import os
import threading
import time
from contextlib import closing

import psutil
import pytest

from btpf.events import Samples
from connectors.files.errors import LockedError
from connectors.files.watch.isolation import IsolatedReader
from connectors.files.watch.positions import Positions
from connectors.files.watch.watcher import Watcher
from tests.connectors.files.exports import SETTINGS, TEST, arbin, converted, plain, save
from tests.connectors.files.watched_folder import WatchedFolder

FAULTY_LIBRARY = """
import os, sys, time
sys.path[:] = sys.argv[1:]
from connectors.files.watch import isolation
read_file = isolation.read_file
def faulty(path, *arguments):
    if path.stem == "crash":
        os._exit(134)
    held = b"x" * 500_000_000 if path.stem == "memory" else None
    time.sleep(0 if path.stem == "sound" else 600)
    return read_file(path, *arguments)
isolation.read_file = faulty
isolation.serve()
"""


@pytest.fixture
def rig(tmp_path):
    return WatchedFolder(tmp_path)


@pytest.fixture
def positions(rig):
    with closing(Positions(rig.positions, rig.folder)) as opened:
        yield opened


def parquet(tmp_path, samples=TEST):
    return converted(save(tmp_path / "source.csv", arbin(samples))).to_parquet()


@pytest.mark.parametrize(("name", "cause"), [("crash", "crash"), ("memory", "MB of memory"), ("hang", "gave no rows")])
def test_a_library_that_fails_on_one_file_stops_no_other(rig, positions, tmp_path, name, cause):
    for stem in (name, "sound"):
        save(rig.folder / f"{stem}.parquet", parquet(tmp_path))
    with closing(IsolatedReader(5 if name == "hang" else 300, 400_000_000, FAULTY_LIBRARY)) as isolated:
        Watcher(rig.folder, SETTINGS, positions, rig, isolated=isolated).poll(time.time() + 100)
    assert rig.rows() == {"sound": len(TEST)}
    report = rig.report_of(f"{name}.parquet")
    assert report.state == "refused" and cause in report.problem
    assert [letter.reason for letter in rig.letters] == [report.problem]


def test_running_tests_are_followed_while_another_file_hangs(rig, positions, tmp_path):
    stop = threading.Event()

    def grow(problems):
        if (rig.folder / "hang.parquet").exists() and live.stat().st_size < len(plain()):
            save(live, plain(TEST[:60]))
        if rig.rows() == {"live": 60}:
            stop.set()

    live = save(rig.folder / "live.csv", plain(TEST[:30]))
    with closing(IsolatedReader(start=FAULTY_LIBRARY)) as isolated:
        watcher = Watcher(rig.folder, SETTINGS, positions, rig, stop=stop, alive=grow, isolated=isolated)
        watcher.poll(time.time())
        save(rig.folder / "hang.parquet", parquet(tmp_path))
        watcher.poll(time.time())
    assert stop.is_set() and [report.name for report in rig.reports] == ["live.csv"]


def test_a_growing_binary_file_is_read_the_less_often_the_longer_that_takes(rig, positions, tmp_path, monkeypatch):
    watcher, read, now_s = Watcher(rig.folder, SETTINGS, positions, rig), IsolatedReader.read, time.time()

    def slowly(*arguments):
        time.sleep(0.3)
        yield from read(*arguments)

    monkeypatch.setattr(IsolatedReader, "read", slowly)
    for rows, later_s, sent in ((30, 0, 30), (40, 1, 30), (50, 2, 30), (60, 3000, 60)):
        save(rig.folder / "cell.parquet", parquet(tmp_path, TEST[:rows]))
        watcher.poll(now_s + later_s)
        assert rig.rows() == {"cell": sent}


def test_no_file_is_open_while_the_destination_is_waited_for(rig, positions, tmp_path, monkeypatch):
    monkeypatch.setattr("connectors.files.formats.lines.CHUNK_BYTES", 2000)
    monkeypatch.setattr("connectors.files.watch.scanning._MOST_KEPT_ROWS", 0)
    save(rig.folder / "text.csv", arbin())
    save(rig.folder / "binary.parquet", parquet(tmp_path))
    send, held = rig.send, []

    def look(events):
        for process in (psutil.Process(), *psutil.Process().children()):
            held.extend(file.path for file in process.open_files() if file.path.startswith(str(rig.folder)))
        send(events)

    rig.send = look
    Watcher(rig.folder, SETTINGS, positions, rig).poll(time.time())
    assert len(rig.of(Samples)) > 3 and not held
    assert rig.is_as_a_fresh_reading()


def test_a_folder_that_cannot_be_read_is_named_and_its_files_are_not_taken_for_gone(
    rig, positions, monkeypatch, caplog
):
    save(rig.folder / "east" / "cell.csv", arbin())
    stop, told, listdir = threading.Event(), [], os.listdir
    watcher = Watcher(rig.folder, SETTINGS, positions, rig, stop=stop, alive=told.append)
    watcher.poll(time.time())

    def refuse(path):
        if "east" in path:
            raise PermissionError(13, "Permission denied")
        return listdir(path)

    monkeypatch.setattr(os, "listdir", refuse)
    watcher.run(0, between_polls=lambda: told[-1] and stop.set())
    (problem,) = told[-1]
    assert "east: Permission denied. Allow this user to read it" in problem and caplog.text.count(problem) == 1
    assert rig.report_of("east/cell.csv").state != "gone"


def test_a_folder_that_is_not_there_is_an_outage(rig):
    rig.folder.rmdir()
    with pytest.raises(LockedError, match="drive or share"):
        rig.poll()


def test_what_is_no_file_and_what_rigwatch_writes_are_passed_over(rig, positions):
    if os.name == "posix":  # Windows has no such pipes, and only an administrator may make links
        os.mkfifo(rig.folder / "pipe.csv")
        (rig.folder / "loop").symlink_to(rig.folder)
        (rig.folder / "broken.csv").symlink_to("nowhere")
    save(rig.folder / "store-archive" / "piece.csv", arbin())
    save(rig.folder / "cell.csv", arbin())
    Watcher(rig.folder, SETTINGS, positions, rig, own_paths=[rig.folder / "store-archive"]).poll(time.time())
    assert [report.name for report in rig.reports] == ["cell.csv"]

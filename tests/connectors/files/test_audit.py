"""The audit of files, the way out for those that it doubts, and layouts in which files have been misread."""

import csv
import gzip
import io
import tempfile
import tomllib
from contextlib import closing

import numpy as np
import pandas as pd
import psutil
import pytest
from pytest import approx
from typer.testing import CliRunner

from btpf.errors import RigwatchError
from btpf.events import Sweep
from btpf.segmentation.settings import SegmentationSettings
from connectors.archive.reader import ArchiveReader
from connectors.files.audit.head import head_of
from connectors.files.audit.layouts import Choice, layout_of
from connectors.files.audit.preview import preview
from connectors.files.errors import FileError
from connectors.files.naming import may_be_data
from connectors.files.reader import first_look
from connectors.files.settings import FileSettings
from connectors.store import open_store
from rigwatch.cli import build_app
from tests.connectors.files.exports import SETTINGS, TEST, arbin, converted, save, table
from tests.rigwatch.lab import Lab

BASE = "Test Time / s|Voltage / V|Current / A"
UNKNOWN = table(
    "Dauer|Klemme|Shunt|Notiz", lambda s: f"{s.time_s / 60}|{s.voltage_v}|{-1000 * s.current_a}|x", title="Bench 3\n"
)
CHOICES = [
    Choice("Dauer", "test_time", "min"),
    Choice("Klemme", "voltage"),
    Choice("Shunt", "current", "mA"),
    Choice("Notiz"),
]


def with_column(label, value):
    return table(f"{BASE}|{label}", lambda s: f"{s.time_s}|{s.voltage_v}|{s.current_a}|{value(s)}")


@pytest.fixture(scope="module")
def app():
    return build_app()


@pytest.fixture
def run(app, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        return done, list(csv.DictReader(io.StringIO(done.stdout)))

    return command


FAULTS = {
    "an unread probe": (with_column("Oven temp far side", lambda s: 31), "columns"),
    "an unread counter": (with_column("Throughput [mAh]", lambda s: 1000 * s.charge_ah), "columns"),
    "an unread spectrum": (with_column("EIS freq", lambda s: s.number), "columns"),
    "two barcodes": (with_column("Barcode", lambda s: "AB"[s.cycle > 2]), "tests"),
    "a torn line": (arbin().replace("\n40,", "\n40,7200,3\n41,", 1), "rows"),
    "no voltage": (table(BASE, lambda s: f"{s.time_s}|9.9e37|{s.current_a}"), "voltage"),
    "a lead at 0 V": (table(BASE, lambda s: f"{s.time_s}|{s.voltage_v * (s.cycle < 3)}|{s.current_a}"), "voltage"),
    "lost rows": (arbin([s for s in TEST if s.cycle != 2]), "rows"),
    "milliseconds": (table("time|voltage|current", lambda s: f"{s.number * 101}|{s.voltage_v}|{s.current_a}"), "time"),
    "milliamperes": (
        table("time|voltage|current", lambda s: f"{s.time_s}|{s.voltage_v}|{s.current_a * 900}"),
        "columns",
    ),
    "a negative real part": ("f,Z',Z''\n" + "".join(f"{2.0**-n},-1,-1\n" for n in range(9)), "sign"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_a_finding(fault, run, tmp_path):
    text, check = FAULTS[fault]
    done, findings = run("audit", path := save(tmp_path / "a.csv", text))
    assert done.exit_code == 0
    assert (str(path), check) in {(row["file"], row["check"]) for row in findings}


@pytest.mark.parametrize(
    ("label", "value"),
    [("Circuit Temperature (°C)", lambda s: 40), ("Oven temp", lambda s: 0), ("Serial", lambda s: s.number)],
)
def test_a_column_of_no_use_is_none(label, value, run, tmp_path):
    done, _ = run("audit", save(tmp_path / "a.csv", with_column(label, value)))
    assert done.stdout.split() == ["file,check,message"]
    assert f"rows: {len(TEST)} read" in done.stderr
    assert f"columns not read: {label!r}" in done.stderr


def test_real_files_raise_no_doubt_but_for_a_torn_line(shared, run):
    paths = [it for it in (shared / "vendor_files").glob("*/*") if it.stat().st_size < 1.1e6]
    _, findings = run("audit", *paths, *(shared / "checkups").glob("[bm]*"), shared / "data/calce_cs2/CS2_36.parquet")
    assert [(row["file"].endswith("maccor_two.txt"), row["check"]) for row in findings] == [(True, "rows")]


def test_files_that_overlap_raise_no_doubt(run, tmp_path):
    paths = save(tmp_path / "a_part1.csv", arbin(TEST[:80])), save(tmp_path / "a_part2.csv", arbin(TEST[20:]))
    done, findings = run("audit", *paths)
    assert findings == []
    assert "60 repeat an earlier time" in done.stderr


def test_a_contradicted_capacity_is_withheld_and_told(run, tmp_path, caplog):
    def row(s):
        return f"{s.time_s}|{3.6 if s.cycle == 3 else s.voltage_v}|{s.current_a}"

    dense = [s for s in TEST for _ in range(2)]
    _, cycles = run("cycles", save(tmp_path / "a.csv", table(BASE, row, samples=dense)))
    assert [bool(row["capacity_ah"]) for row in cycles] == [True, True, False]
    assert "doubted: the voltage does not follow the current" in cycles[2]["note"]
    assert "a.csv: doubted: the voltage does not follow the current (cycle 3)" in caplog.text


def test_the_printed_settings_need_only_the_labels(run, tmp_path):
    good, bad = save(tmp_path / "good.csv", arbin()), save(tmp_path / "bench.csv", UNKNOWN)
    done, findings = run("audit", good, bad)
    assert (done.exit_code, [(row["file"], row["check"]) for row in findings]) == (1, [(str(bad), "refused")])
    text = done.stderr[done.stderr.index("[files.layouts") : done.stderr.index("The audit has")]
    for role, label in (("test_time", "Dauer"), ("voltage", "Klemme"), ("current", "Shunt")):
        text = text.replace(f'# columns.{role} = "its label"', f'columns.{role} = "{label}"')
    save(tmp_path / "rigwatch.toml", text.replace("# units", 'units.test_time = "min"\nunits'))
    for path in (good, bad):  # the units hold only for the one header
        assert [float(row["capacity_ah"]) for row in run("cycles", path)[1]] == approx([1.1, 1.0, 0.9])


def as_workbook(text):
    pd.read_csv(io.StringIO(text), skiprows=1).to_excel(data := io.BytesIO(), index=False)
    return data.getvalue()


@pytest.mark.parametrize(
    "form",
    [
        str,
        lambda text: text.replace(",", ";").encode("utf-16"),
        lambda text: gzip.compress(text.encode()),
        lambda text: pd.read_csv(io.StringIO(text), skiprows=1).to_parquet(),
        as_workbook,
    ],
)
def test_a_preview_shows_a_refused_file_and_then_its_cycles(form, tmp_path):
    path = save(tmp_path / "bench", form(UNKNOWN))
    before = preview(path, SETTINGS, SegmentationSettings(), None, "auto")
    assert before.problem
    assert [choice.label for choice in before.choices] == ["Dauer", "Klemme", "Shunt", "Notiz"]
    assert float(before.rows[0][1]) == 3.2

    after = preview(path, SETTINGS, SegmentationSettings(), CHOICES, "discharge_positive")
    assert (after.problem, after.findings) == ("", [])
    assert [cycle.capacity_ah for cycle in after.cycles] == approx([1.1, 1.0, 0.9])
    assert converted(path, FileSettings(**tomllib.loads(after.settings)["files"]))["Current / A"].min() == -2


def test_a_table_without_a_header_is_corrected_by_number(tmp_path):
    path = save(tmp_path / "a.txt", table("", lambda s: f"7|{s.time_s}|{s.voltage_v}|{s.current_a}", separator="\t"))
    assert head_of(path, SETTINGS).header.labels == ("1", "2", "3", "4")
    choices = [Choice("1"), Choice("2", "test_time"), Choice("3", "voltage"), Choice("4", "current")]
    assert preview(path, SETTINGS, SegmentationSettings(), choices, "auto").cycle_count == 3


def test_columns_with_one_label_are_told_apart(tmp_path):
    text = table("t/s|U|U|I", lambda s: f"{s.time_s}|{s.voltage_v}|1|{s.current_a}")
    layout = layout_of(
        [Choice("t/s", "test_time"), Choice("U", "voltage"), Choice("U"), Choice("I", "current")], "auto"
    )
    assert converted(save(tmp_path / "a", text), FileSettings(layouts={"a": layout}))["Voltage / V"].max() == 4.2
    with pytest.raises(RigwatchError, match="both 'U' and 'I' are the voltage"):
        layout_of([Choice("U", "voltage"), Choice("I", "voltage")], "auto")


def test_watch_reads_the_first_of_two_tests_and_says_so(tmp_path):
    lab, text = Lab(tmp_path), with_column("Test_ID", lambda s: 1 + (s.cycle > 2))
    save(lab.folder / "a.csv", text)
    lab.watch_once()
    assert len(lab.rows("cycles")) == 1
    assert any("holds the tests '1' and '2', and only '1' is read" in row["message"] for row in lab.rows("notices"))
    assert len(converted(lab.folder / "a.csv", FileSettings(test="2"))) == sum(s.cycle > 2 for s in TEST)


@pytest.mark.parametrize(
    ("header", "row", "label", "highest"),
    [
        (f"{BASE}|surface_temperature_plus|surface_temperature_minus", "|30|41", "Surface Temperature / degC", 41),
        (f"{BASE}|Pack T1 F|Pack T2 C", "|104|25", "Surface Temperature / degC", 40),
        ("Seconds|Pack Volts|Pack Amps", "", "Voltage / V", 4.2),
    ],
)
def test_labels_of_loggers(header, row, label, highest, tmp_path):
    text = table(header, lambda s: f"{s.time_s}|{s.voltage_v}|{s.current_a}{row}")
    assert converted(save(tmp_path / "a", text))[label].max() == approx(highest)


def test_a_negated_real_part_is_turned(tmp_path):
    spectrum = converted(save(tmp_path / "a", "f,-Z',-Z''\n100,-2,1\n10,-3,1\n"))
    assert spectrum["Real Impedance / ohm"].tolist() == [2, 3]


def test_a_relay_that_connects_the_cell_does_not_decide_the_sign(tmp_path):
    rows = "".join(f"{n},{volts:.3f},6\n" for n, volts in enumerate(np.linspace(3.5, 2.9, 40), 1))
    assert converted(save(tmp_path / "a", "time,voltage,current\n0,0.003,0\n" + rows))["Current / A"].min() == -6


def test_the_mode_in_a_zketech_title_gives_the_direction(tmp_path):
    rows = "".join(f"{n},2.00,{4 - n / 1000}\n" for n in range(20))
    path = save(tmp_path / "a", f"Mode:D-CC  2.00A  2.50V\nTime(S),Cur(A),Vol(V)\n{rows}")
    assert set(converted(path)["Current / A"]) == {-2}


def test_replay_tells_of_doubted_cycles(run, tmp_path, caplog):
    text = table(BASE, lambda s: f"{s.time_s}|{3.6 if s.cycle == 2 else s.voltage_v}|{s.current_a}")
    run("replay", save(tmp_path / "a.csv", text), "--store", tmp_path / "lab.db")
    assert "a, first in cycle 2: doubted: the voltage does not follow the current" in caplog.text


def test_a_summary_and_a_cut_database_are_refused_for_what_they_are(shared, tmp_path):
    summary = "Cycle Index,Chg. Cap.(Ah),DChg. Cap.(Ah),Chg.-DChg. Eff(%)\n1,1.1,1.0,91\n"
    with pytest.raises(FileError, match="only a summary"):
        first_look(save(tmp_path / "a.csv", summary), SETTINGS)
    data = next((shared / "originals/arbin_res").glob("*.res")).read_bytes()
    for size in (800_000, 819_200):
        with pytest.raises(FileError, match=r"damaged, or still being written \((it ends|its content breaks)"):
            first_look(save(tmp_path / "a.res", data[:size]), SETTINGS)


def test_a_failed_read_of_a_neware_file_leaves_no_copy(shared, tmp_path, monkeypatch):
    """Windows cannot delete a file that is still mapped, so that is looked for when the folder is cleaned up."""
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    cleanup, held = tempfile.TemporaryDirectory.cleanup, []

    def look_and_clean_up(folder):
        held.extend(it.path for it in psutil.Process().memory_maps() if "copy.nda" in it.path)
        cleanup(folder)

    monkeypatch.setattr(tempfile.TemporaryDirectory, "cleanup", look_and_clean_up)
    with pytest.raises(FileError, match="still being written"):
        first_look(save(tmp_path / "a.nda", (shared / "vendor_files/neware/TestFile.nda").read_bytes()[:600]), SETTINGS)
    assert (held, list(scratch.iterdir())) == ([], [])


@pytest.mark.parametrize("suffix", ["filepart", "partial", "part", "crdownload", "tmp"])
def test_a_copy_under_way_is_no_data(suffix):
    assert may_be_data("a.csv", SETTINGS)
    assert not may_be_data(f"a.csv.{suffix}", SETTINGS)


def test_a_file_with_one_slow_sweep_appears_within_a_minute(tmp_path):
    lab = Lab(tmp_path)
    save(lab.folder / "a.csv", "f/Hz,Z'/ohm,Z''/ohm\n" + "".join(f"{10.0**-n},1,-1\n" for n in range(-3, 3)))
    try:
        lab.poll()
        lab.poll(later_s=45).settle()
    finally:
        lab.stop()
    with closing(open_store(lab.store)) as connection:
        assert sum(isinstance(event, Sweep) for event in ArchiveReader(connection).events("a")) == 1

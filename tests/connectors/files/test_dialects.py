"""The suite that every dialect passes."""

import codecs
import re
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from connectors.files.errors import FileError
from connectors.files.formats import lines
from connectors.files.formats.dialects import DIALECTS
from connectors.files.reader import ReaderState, read_file
from connectors.files.whole_files import read_events
from tests.connectors.files.exports import (
    CYCLER_FILES,
    EIS_FILES,
    FREQUENCY_HZ,
    SETTINGS,
    SPECTRA,
    TEST,
    TEXT_FILES,
    arbin,
    contents,
    converted,
    save,
)


def assert_is_the_test(table):
    assert_allclose(np.diff(table["Test Time / s"]), np.diff([sample.time_s for sample in TEST]), atol=1e-3)
    assert_allclose(table["Voltage / V"], [sample.voltage_v for sample in TEST])
    assert_allclose(table["Current / A"], [sample.current_a for sample in TEST])
    assert_allclose(table["Charging Capacity / Ah"], [sample.charge_ah for sample in TEST], atol=1e-6)
    assert_allclose(table["Discharging Capacity / Ah"], [sample.discharge_ah for sample in TEST], atol=1e-6)
    for label, value in (("Cycle Count / 1", "cycle"), ("Step ID", "step")):
        assert label not in table or table[label].tolist() == [getattr(sample, value) for sample in TEST]
    if "Unix Time / s" in table:
        assert_allclose(table["Unix Time / s"], [sample.clock.timestamp() for sample in TEST], rtol=0, atol=1e-3)


@pytest.mark.parametrize("form", CYCLER_FILES)
def test_a_cycler_file_gives_the_test(form, tmp_path):
    table = converted(save(tmp_path / "no hint in the name", CYCLER_FILES[form]))
    assert_is_the_test(table)
    assert ("Unix Time / s" in table) == (form not in ("three_columns", "biologic_without_current", "admiral"))
    assert ("Cycle Count / 1" in table) == bool(re.search("Cyc|cycle|循[环環]", CYCLER_FILES[form]))


@pytest.mark.parametrize("form", EIS_FILES)
def test_an_eis_file_gives_its_sweeps(form, tmp_path):
    path = save(tmp_path / "spectrum", EIS_FILES[form])
    sweeps = list(read_events([path], SETTINGS))
    assert [sweep.cycle for sweep in sweeps] == [1, 2, 3][: len(converted(path)) // len(FREQUENCY_HZ)]
    for sweep, spectrum in zip(sweeps, SPECTRA, strict=False):
        assert_allclose(sweep.frequency_hz, FREQUENCY_HZ, rtol=1e-6)
        assert_allclose(sweep.z_real_ohm + 1j * sweep.z_imag_ohm, spectrum, rtol=1e-6)
    assert converted(path)["Step Count / 1"].tolist() == [sweep.cycle for sweep in sweeps for _ in FREQUENCY_HZ]


def test_every_text_dialect_has_an_export_here(tmp_path):
    met = set()
    for form, text in TEXT_FILES.items():
        reading = ReaderState()
        list(read_file(save(tmp_path / form, text), reading, SETTINGS))
        met.add(reading.conventions.header.dialect_name)
    assert {dialect.name for dialect in DIALECTS} - met == {"Neware binary", "Ivium"}


RESAVED = {
    "byte-order mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": lambda text: f"Export\n{text}".encode("utf-16-be"),
    "code page": lambda text: text.encode(
        "gbk" if "电" in text else "big5" if "電" in text else "cp1252", errors="replace"
    ),
    "old Mac lines": lambda text: text.replace("\n", "\r").encode(),
    "blank rows": lambda text: text.replace("\n", "\n\n").encode(),
    "title": lambda text: f"Ageing study: time, voltage and current\n\n{text}".encode(),
    "lower case": lambda text: text.lower().encode(),
    "no last line ending": lambda text: text.rstrip("\n").encode(),
}


@pytest.mark.parametrize("form", TEXT_FILES)
def test_a_file_that_is_saved_again_gives_the_same(form, tmp_path):
    expected = converted(save(tmp_path / "original", TEXT_FILES[form]))
    for change, resave in RESAVED.items():
        assert converted(save(tmp_path / "again", resave(TEXT_FILES[form]))).equals(expected), change


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: text.replace(",", "\t"),
        lambda text: text.replace(",", " , "),
        lambda text: re.sub(r"[^,\n]+", lambda field: f'"{field[0].replace(".", ",")}"', text),
        lambda text: "sep=;\n" + text.replace(",", ";").replace("-", "−"),
        lambda text: re.sub(r"(\d\d)/(\d\d)/(\d{4})", r"\2.\1.\3", text),
        lambda text: re.sub(r"03/(\d\d)/(\d{4})", r"\1 Mar \2", text),
        lambda text: re.sub(r"03/(\d\d)/(\d{4}) ", r"\2-03-\1T", text),
        lambda text: text.replace("\n", "\n,,,,,,,,,,\n"),
        str.upper,
    ],
)
def test_other_separators_marks_and_dates_give_the_same(resave, tmp_path):
    assert converted(save(tmp_path / "again", resave(arbin()))).equals(converted(save(tmp_path / "original", arbin())))


@pytest.mark.parametrize("form", TEXT_FILES)
def test_the_size_of_a_read_changes_nothing(form, tmp_path, monkeypatch):
    path = save(tmp_path / form, TEXT_FILES[form])
    expected = contents(read_events([path], SETTINGS))
    monkeypatch.setattr(lines, "CHUNK_BYTES", 700)
    assert contents(read_events([path], SETTINGS)) == expected


def workbook(path, sheets):
    def cell(text):
        for read in (float, lambda it: datetime.strptime(it, "%m/%d/%Y %H:%M:%S.000"), datetime.fromisoformat):
            try:
                return read(text)
            except ValueError:
                pass
        return pd.Timedelta(text).to_pytimedelta() if re.fullmatch(r"\d\d:\d\d:\d\d", text) else text

    book = openpyxl.Workbook()
    for name, text in sheets.items():
        sheet = book.create_sheet(name)
        for line in text.splitlines():
            sheet.append([cell(field) for field in line.split(",")])
    book.save(path)
    return path


def test_an_arbin_workbook_runs_on_over_its_sheets(tmp_path):
    statistics = "Cycle_Index,Test_Time(s),Current(A),Voltage(V)\n1,100,0,3.2\n"
    sheets = {"Channel_3_1": arbin(TEST[:60]), "Channel_3_2": arbin(TEST[60:]), "Statistics_3": statistics}
    assert_is_the_test(converted(workbook(tmp_path / "cell.xlsx", sheets)))


def test_a_neware_workbook_gives_its_records(tmp_path):
    sheets = {"step": "Step Index,Step Type,Capacity(Ah)\n1,Rest,0\n", "record": CYCLER_FILES["neware_records"]}
    assert_is_the_test(converted(workbook(tmp_path / "cell.xlsx", sheets)))


def test_a_workbook_of_two_channels_asks_which(tmp_path):
    path = workbook(tmp_path / "two.xlsx", {"Channel_1-001": arbin(TEST[:40]), "Channel_1-002": arbin()})
    with pytest.raises(FileError, match=r"different tests.*files\.sheet"):
        converted(path)
    assert_is_the_test(converted(path, SETTINGS.model_copy(update={"sheet": "*-002"})))


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_parquet_may_hold_timestamps_and_durations(zone, tmp_path):
    clocks = pd.Series([sample.clock for sample in TEST])
    columns = {
        "timestamp": clocks.dt.tz_convert(zone),
        "test_time": pd.to_timedelta([sample.time_s for sample in TEST], unit="s"),
        "voltage_v": [sample.voltage_v for sample in TEST],
        "current_ma": [int(sample.current_a * 1000) for sample in TEST],
    }
    pd.DataFrame(columns).to_parquet(tmp_path / "cell.bin")
    assert_is_the_test(converted(tmp_path / "cell.bin"))


def test_converting_twice_changes_nothing(tmp_path):
    once = converted(save(tmp_path / "cell", arbin()))
    assert converted(save(tmp_path / "cell.bdf.csv", once.to_csv(index=False))).equals(once)

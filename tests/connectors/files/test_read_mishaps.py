"""Rows out of order, several probes, lost leads and wrong clocks each give the right values, and a note."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from connectors.files.errors import FileError, PastChangedError
from connectors.files.formats import lines
from connectors.files.reader import ReaderState, read_file
from connectors.files.settings import FileSettings
from tests.connectors.files.exports import CYCLER_FILES, SETTINGS, START, TEST, arbin, plain, save, table
from tests.connectors.files.mishaps import AUTUMN, MISHAPS, in_autumn, pulses, with_probes, with_wrong_year

TIMES_S = np.array([sample.time_s for sample in TEST])
ROWS = np.arange(1, len(TEST) + 1)


class Read(dict):
    """A whole file's columns, with its notes and its last state."""

    def __init__(self, path, settings=SETTINGS):
        self.state = ReaderState()
        chunks = list(read_file(path, self.state, settings))
        tables = [rows.columns for chunk in chunks for rows in chunk.tables]
        super().__init__({name: np.concatenate([table[name] for table in tables]) for name in tables[0]})
        self.notes = [note for chunk in chunks for note in chunk.notes]


@pytest.fixture
def read(tmp_path):
    return lambda text, **own: Read(save(tmp_path / "cell", text), FileSettings(**{"timezone": "UTC", **own}))


@pytest.mark.parametrize("chunk_bytes", [700, 2**20])
@pytest.mark.parametrize(
    "text", [MISHAPS["pages out of order"], MISHAPS["first page late"], arbin(TEST[::-1])], ids=len
)
def test_rows_are_put_in_their_recorded_order(read, monkeypatch, chunk_bytes, text):
    monkeypatch.setattr(lines, "CHUNK_BYTES", chunk_bytes)
    found = read(text)
    assert_array_equal(found["test_time_s"], TIMES_S)
    assert found.state.assumed == ["rows are out of order, and are read in the order of 'Data_Point'"]
    assert len(found.notes) == 1


@pytest.mark.parametrize("samples", [[*TEST, *TEST], [*TEST[60:], *TEST[:30]], TEST[::2]], ids=len)
def test_a_second_test_or_a_thinned_one_keeps_its_order(read, samples):
    found = read(arbin(samples))
    assert found["test_time_s"].tolist() == [sample.time_s for sample in samples]
    is_a_copy = samples == [*TEST, *TEST]
    assert ["it holds rows twice" in note.remark for note in found.notes] == [True] * is_a_copy


@pytest.mark.parametrize(
    ("mishap", "lines_at_first"), [("pages out of order", 41), ("discharge is positive", 25), ("day first", 20)]
)
def test_new_rows_that_change_earlier_ones_ask_for_a_new_read(tmp_path, mishap, lines_at_first):
    text, reading = MISHAPS[mishap], ReaderState()
    path = save(tmp_path / "cell", "".join(text.splitlines(keepends=True)[:lines_at_first]))
    assert list(read_file(path, reading, SETTINGS, finished=False))
    with pytest.raises(PastChangedError):
        next(read_file(save(path, text), reading, SETTINGS, finished=False))


def test_the_hottest_probe_gives_the_temperature(read):
    found = read(with_probes(lambda row: 20 + row / 4, lambda row: 40 - row / 8, lambda row: 0, lambda row: -2500))
    assert_allclose(found["temperature_c"], np.maximum(20 + ROWS / 4, 40 - ROWS / 8))
    assert not found.notes


@pytest.mark.parametrize(
    "labels",
    [
        ("Temp 1", "Temp 2"),
        ("T1[°C]", "T2[°C]"),
        ("temperature_1_C", "temperature_2_C"),
        ("Aux_Temperature(¡æ)_1", "Aux_Temperature(¡æ)_2"),
        ("Surface Temperature T1 / degC", "Surface Temperature T2 / degC"),
        ("LogTemp001", "Aux T2"),
    ],
)
def test_probes_under_any_label(read, labels):
    others = "Aux_dT/dt_1(C/s)", "Aux_Voltage_1(V)", "Chamber Temperature (C)", "Aux_Temperature_3(V)"
    text = with_probes(
        lambda row: 20 + row / 9, lambda row: 30 + row, *[lambda row: 500 + row] * 4, labels=labels + others
    )
    assert_allclose(read(text)["temperature_c"], 30 + ROWS)


def test_maccors_auxiliary_columns_are_probes_where_their_unit_says_so(read):
    readings = lambda row: 900 + row, lambda row: " mV", lambda row: 68 + 1.8 * row, lambda row: " F "
    found = read(with_probes(*readings, labels=["Aux #1", " Units", "Aux #2", " Units"]))
    assert_allclose(found["temperature_c"], 20 + ROWS)


def test_a_probe_that_keeps_one_value_does_not_hide_a_rise_on_another(read):
    found = read(MISHAPS["constant probe"])
    assert_allclose(found["temperature_c"][20:], 20 + ROWS[20:] / 8)
    assert [(note.kind, "'Aux_Temperature_1(C)' keeps one value" in note.remark) for note in found.notes] == [
        ("probe", True)
    ]


@pytest.mark.parametrize("dead", ["", 0, 9.9e37, -2500, "OPEN"])
def test_a_probe_that_stops_is_noted_once_while_another_goes_on(read, dead):
    found = read(with_probes(lambda row: 20 + row / 100, lambda row: dead if row > 50 else 30 + row / 100))
    assert_allclose(found["temperature_c"][60:], 20 + ROWS[60:] / 100)
    (note,) = found.notes
    assert (note.kind, note.test_time_s) == ("probe", TIMES_S[59])
    assert "'Aux_Temperature_2(C)' has stopped reading" in note.remark


def test_a_probe_that_is_logged_less_often_does_not_make_the_temperature_jump(read):
    found = read(with_probes(lambda row: 20 + row / 100, lambda row: 30 + row / 100 if row % 5 == 1 else ""))
    assert found["temperature_c"].min() > 30
    assert not found.notes


def test_when_every_probe_stops_the_temperature_is_empty(read):
    found = read(with_probes(*[lambda row: "" if row > 50 else 20 + row / 100] * 2))
    assert np.isnan(found["temperature_c"]).tolist() == (ROWS > 50).tolist()
    assert not found.notes


def test_a_cold_cell_may_pass_through_zero(read):
    assert_allclose(read(with_probes(lambda row: 5 - row / 4))["temperature_c"], 5 - ROWS / 4)


def test_a_row_with_a_lost_voltage_lead_keeps_its_temperature(read):
    found = read(table("t (s)|U (V)|I (A)|T (C)", lambda s: f"{s.time_s}|{9.9e37 if s.number > 9 else 3.7}|0|95"))
    assert np.isnan(found["voltage_v"]).tolist() == (ROWS > 9).tolist()
    assert (found["temperature_c"] == 95).all()


@pytest.mark.parametrize("lost", ["9.9e37", "OVERFLOW"])
def test_a_lead_that_is_off_from_the_start_holds_back_no_temperature(tmp_path, lost):
    path = save(tmp_path / "cell", table("t (s)|U (V)|I (A)|T (C)", lambda s: f"{s.time_s}|{lost}|0|95"))
    (chunk,) = read_file(path, ReaderState(), SETTINGS, finished=False)
    assert chunk.tables[0].columns["temperature_c"].tolist() == [95] * len(TEST)


@pytest.mark.parametrize("year", [2052, 2001])
@pytest.mark.parametrize("rows", [(1,), (40,), (40, 41), (len(TEST),)])
def test_a_wrong_date_is_left_empty_and_costs_no_other_row(read, rows, year):
    found = read(with_wrong_year(*rows, year=year))
    assert_allclose(found["unix_time_s"], np.where(np.isin(ROWS, rows), np.nan, START.timestamp() + TIMES_S), rtol=0)
    assert [(note.kind, note.line) for note in found.notes] == [("clock", rows[0] + 1)]
    assert abs(found.state.run.start_unix_time_s - START.timestamp()) < 1000


def test_a_long_pause_is_believed_once_a_few_rows_agree(read):
    clock_s = read(with_wrong_year(*range(40, 200), year=2025))["unix_time_s"]
    assert_allclose(clock_s[41:], START.timestamp() + TIMES_S[41:] + 365 * 86400, rtol=0)


@pytest.mark.parametrize(("every", "test_time"), [(1, False), (1, True), (21, True)])
def test_the_repeated_hour_of_autumn_follows_the_order_of_the_rows(read, every, test_time):
    found = read(in_autumn(TEST[::every], test_time=test_time), timezone="Europe/Berlin")
    assert_array_equal(found["unix_time_s"], AUTUMN.timestamp() + TIMES_S[::every])


@pytest.mark.parametrize("written", ["25.03.2024 22.03.00", "2024-03-25 22.03.00.000", "3/25/2024 10.03.00 PM"])
def test_a_time_of_day_may_be_written_with_points(read, written):
    assert read(f"Date Time;t (s);U (V);I (A)\n{written};0;3.7;0\n")["unix_time_s"][0] == START.timestamp() + 180


@pytest.mark.parametrize("written", ["25 Frühling 2024 22:00:00", "03/25/2024 22h00", "03/45/2024 22:00:00"])
def test_a_start_that_cannot_be_read_is_reported(read, written):
    found = read(f"Acquisition started on : {written}\n" + CYCLER_FILES["biologic_without_current"])
    assert "unix_time_s" not in found
    (note,) = found.notes
    assert note.kind == "clock"
    assert written in note.remark


def test_a_clock_with_no_date_is_reported(read):
    found = read(
        table("Rec#|Step|Test (Sec)|Amps|Volts|DPt Time", lambda s: f"1|1|{s.time_s}|0|3.7|{s.clock:%H:%M:%S}")
    )
    assert found.state.assumed == ["'DPt Time' is not a date with a time, so the rows have no wall clock"]


def test_an_open_circuit_file_has_no_current_and_a_header_that_ends_in_a_tab(read):
    found = read(table("mode|error|time/s|<Ewe/V>|", lambda s: f"3|0|{s.time_s}|{s.voltage_v}", separator="\t"))
    assert found["voltage_v"].tolist() == [sample.voltage_v for sample in TEST]
    assert not found["current_a"].any()


def test_the_cells_voltage_is_preferred_to_an_electrodes_unless_that_is_asked_for(read):
    text = table("mode|time/s|Ewe/V|Ece/V|Ewe-Ece/V|I/mA", lambda s: f"1|{s.time_s}|4|0.25|3.75|1")
    assert set(read(text)["voltage_v"]) == {3.75}
    assert set(read(text, columns={"voltage": "Ewe/V"})["voltage_v"]) == {4}


@pytest.mark.parametrize("sign", [1, -1])
def test_the_voltages_jumps_show_the_sign_of_pulses(read, sign):
    found = read(pulses(sign))
    assert set(found["current_a"]) == {0, -3}
    assert any("read as a discharge" in it for it in found.state.assumed) == (sign == 1)


def test_a_voltage_that_is_read_a_row_late_does_not_turn_the_current(read):
    late_v = dict(zip(ROWS[1:], (sample.voltage_v for sample in TEST), strict=False))
    found = read(table("t (s)|U (V)|I (A)", lambda s: f"{s.time_s}|{late_v.get(s.number, 3.2)}|{s.current_a}"))
    assert found["current_a"].tolist() == [sample.current_a for sample in TEST]


@pytest.mark.parametrize(
    ("title", "grams", "mass_mg"),
    [("", 2.5, 2500), ("", 1, None), ("Active material,12.5mg\n", 2.5, 12.5), ("Active mass (g):,0.004\n", 1, 4)],
)
def test_the_active_mass_is_taken_where_neware_states_it(read, title, grams, mass_mg):
    text = table(
        "DataPoint|Time|Total Time|Current(A)|Voltage(V)|Capacity(Ah)|Spec. Cap.(mAh/g)",
        lambda s: (
            f"{s.number}|{s.step_s}|{s.time_s}|{s.current_a}|{s.voltage_v}|{s.step_ah}|{s.step_ah * 1000 / grams}"
        ),
        title=title,
    )
    run = read(text).state.run
    assert (run.format_name, run.active_mass_mg) == ("Neware", mass_mg)


def test_any_amount_of_text_after_a_table_does_not_refuse_it(read):
    found = read(plain() + "".join(f"Option{number}=0\n" for number in range(300)))
    assert len(found["voltage_v"]) == len(TEST)
    assert len(found.notes) == 20


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("time (s),U (V),I (A)\n", "a header, but no rows"),
        ("time (s),U (V),x,I (A)\n" + "1,3.7,2\n" * 5, "line 2: '1,3.7,2' ends after 3 of 4 columns"),
        ("time (s);U (V);I (A)\n" + "1,3.7,2\n" * 5, "does not have the header's separator, ';'"),
        (CYCLER_FILES["chroma"].encode("cp949", errors="replace"), r"files\.encoding"),
        ("time (s),U (V),I (A),a,b,c\n" + "1,high,low,1,2,3\n" * 30, r"has no number in 'U \(V\)'"),
        ("time (s),U (V),Power (W)\n1,3.7,2\n", "no column is known as current"),
        ("Cycle\tStart Voltage(V)\tEnd Current(mA)\tEndure Time(s)\n1\t3\t1\t60\n", "no header"),
        ("EC-Lab LOG FILE\n\nAcquisition started on : 03/25/2024 22:00:00\n", "BioLogic's log"),
        ("EXPLAIN\nTAG\tPWR800_CYCLICCHARGEDISCHARGE\n", "Gamry's summary"),
        ('{\n  "voltage": [3.7, 3.8]\n}\n', "JSON"),
        (b"MATLAB 5.0 MAT-file, Platform: PCWIN64", "a MATLAB file"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_refusal_names_its_true_cause(read, content, cause):
    with pytest.raises(FileError, match=cause) as refusal:
        read(content)
    assert "decimal" not in str(refusal.value)

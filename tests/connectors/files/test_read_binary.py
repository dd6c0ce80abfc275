"""Formats that are not plain text, and packed files that would fill the memory."""

import gzip
import struct
import subprocess
import sys
import zipfile
from types import SimpleNamespace

import numpy as np
import openpyxl
import pytest
from access_parser import AccessParser
from numpy.testing import assert_allclose, assert_array_equal

from connectors.files.errors import FileError, UnreadableError
from connectors.files.formats import arbin_res
from connectors.files.reader import companions
from connectors.files.whole_files import read_events
from tests.connectors.files.exports import (
    FREQUENCY_HZ,
    SETTINGS,
    SPECTRA,
    START,
    TEST,
    arbin,
    converted,
    hms,
    save,
    table,
)
from tests.connectors.files.test_dialects import assert_is_the_test, workbook
from tests.connectors.files.test_read_mishaps import Read

MPR_COLUMNS = {
    1: ("B", lambda s: s.word(3, 1, 1) | 0b100000),
    131: ("H", lambda s: s.step),
    4: ("d", lambda s: s.time_s),
    6: ("f", lambda s: s.voltage_v),
    8: ("f", lambda s: s.current_a * 1000),
    13: ("d", lambda s: s.net_ah * 1000),
}


def mpr(ids, *, new=False, widths=None, start_days=None):
    def module(name, version, content):
        sizes = struct.pack("<4I", 2**32 - 1, len(content), 0, 11) if new else struct.pack("<2I", len(content), version)
        return b"MODULE" + name.ljust(10) + bytes(25) + sizes + b"03/25/24" + content

    def field(column_id, sample):
        if column_id not in MPR_COLUMNS:
            return b"\x7f" * widths[column_id]
        return struct.pack(f"<{MPR_COLUMNS[column_id][0]}", MPR_COLUMNS[column_id][1](sample))

    head = struct.pack(f"<I{'H' if new else 'B'}{len(ids)}H", len(TEST), len(ids), *ids).ljust(
        1007 if new else 405, b"\0"
    )
    rows = b"".join(field(column_id, sample) for sample in TEST for column_id in ids)
    log = module(b"VMP LOG", 0, bytes(585) + struct.pack("<d", start_days)) if start_days else b""
    start = b"BIO-LOGIC MODULAR FILE\x1a".ljust(48) + bytes(4)
    return start + module(b"VMP Set", 0, bytes(99)) + module(b"VMP data", 2, head + rows) + log


@pytest.mark.parametrize("new", [False, True])
@pytest.mark.parametrize(
    "widths",
    [{112: 8, 115: 8, 2: 0}, {250: 4, 251: 4}, {250: 8}, {250: 8, 251: 1}, {379: 8, 295: 2}],
    ids=str,
)
def test_an_mpr_file_may_have_columns_of_any_kind(tmp_path, new, widths):
    data = mpr([1, 131, 4, *widths, 6, 8, 13], new=new, widths=widths, start_days=45376 + 22 / 24)
    found = converted(save(tmp_path / "cell.mpr", data))
    assert "Unix Time / s" in found
    assert_is_the_test(found)


def test_an_mpr_file_whose_voltage_cannot_be_found_names_the_unknown_columns(tmp_path):
    with pytest.raises(FileError, match=r"not known \(250, 251\); export it as text"):
        converted(save(tmp_path / "cell.mpr", mpr([4, 250, 6, 251, 8], widths={250: 8, 251: 2})))


def test_an_mpr_file_that_is_cut_short_may_be_whole_later(tmp_path):
    with pytest.raises(UnreadableError, match="still being written"):
        converted(save(tmp_path / "cell.mpr", mpr(list(MPR_COLUMNS))[:-7]))


@pytest.mark.parametrize("log", ["A_02_GCPL_C01.mpl", "A_C01.mpl"])
def test_a_running_mpr_file_takes_its_start_from_the_log_beside_it(tmp_path, log):
    path = save(tmp_path / "A_02_GCPL_C01.mpr", mpr(list(MPR_COLUMNS)))
    assert "start time is not known" in Read(path).notes[0].remark
    save(tmp_path / log, "EC-Lab LOG FILE\r\n\r\nAcquisition started on : 03/25/2024 22:00:00.000\r\n")
    assert Read(path)["unix_time_s"][0] == START.timestamp() + TEST[0].time_s
    assert companions(path) == [tmp_path / log]


def test_real_mpr_files_give_what_another_decoder_reads(shared):
    decoder = pytest.importorskip("galvani.BioLogic")
    for path in sorted((shared / "vendor_files" / "biologic").glob("*.mpr")):
        found, right = Read(path), decoder.MPRfile(str(path))
        assert_array_equal(found["test_time_s"], right.data["time/s"])
        assert_array_equal(found["voltage_v"], right.data["Ewe/V" if "Ewe/V" in right.dtype.names else "<Ewe>/V"])
        assert found.state.conventions.header.started == str(right.timestamp)


def test_an_arbin_res_file_gives_its_rows_in_order(shared):
    (path,) = (shared / "originals" / "arbin_res").glob("*.res")
    found = Read(path)
    assert (len(found["cycle"]), found["cycle"].max()) == (10_261, 18)
    assert (np.diff(found["test_time_s"]) >= 0).all()
    assert found["discharge_capacity_ah"][found["cycle"] == 2].max() == pytest.approx(1.56748e-3, rel=1e-5)
    assert (found.state.run.format_name, found.state.run.active_mass_mg) == ("Arbin res", 0.852838)

    database = AccessParser(str(path))
    table, row_by_row = (database.get_table("Channel_Normal_Table") for _ in range(2))
    for each in (table, row_by_row):
        each.table = SimpleNamespace(linked_pages=each.table.linked_pages[::20])
    right = row_by_row.parse()
    for name, values in arbin_res._numbers_from_pages(table, list(right)).items():
        assert_array_equal(values, right[name])


@pytest.fixture
def res(tmp_path, monkeypatch):
    """Puts tables, as the library gives them, in the place of a database."""

    def with_tables(**tables):
        database = SimpleNamespace(
            catalog=tables, parse_table=tables.get, get_table=lambda name: SimpleNamespace(version=3, columns={})
        )
        monkeypatch.setattr("access_parser.AccessParser", lambda path: database)
        return save(tmp_path / "cell.res", b"\0\1\0\0Standard Jet DB".ljust(4096, b"\0"))

    return with_tables


def samples_table(test_ids, points):
    columns = {"Test_Time": [10.0 * it for it in points], "Current": [0] * len(points), "Voltage": [3.7] * len(points)}
    return {"Test_ID": test_ids, "Data_Point": points, **columns}


def test_a_res_files_temperatures_come_from_its_auxiliary_table(res):
    readings = [(2, 0, 1, 26.0), (1, 0, 1, 25.0), (3, 0, 1, 27.0), (3, 1, 1, 41.0), (1, 1, 1, 24.0), (2, 0, 0, 99.0)]
    auxiliary = dict(
        zip(["Data_Point", "Auxiliary_Index", "Data_Type", "X"], map(list, zip(*readings, strict=True)), strict=True)
    )
    path = res(
        Channel_Normal_Table=samples_table([1] * 3, [3, 1, 2]), Auxiliary_Table={"Test_ID": [1] * 6, **auxiliary}
    )
    found = Read(path)
    assert (found["test_time_s"].tolist(), found["temperature_c"].tolist()) == ([10, 20, 30], [25, 26, 41])


def test_a_res_file_of_two_tests_asks_which(res):
    tests = {"Test_ID": [1, 2], "Test_Name": ["east", "west"]}
    path = res(Channel_Normal_Table=samples_table([1, 2, 2], [1, 1, 2]), Global_Table=tests)
    with pytest.raises(FileError, match=r"the tests 'east, west'.*files\.sheet"):
        Read(path)
    assert len(Read(path, SETTINGS.model_copy(update={"sheet": "west"}))["voltage_v"]) == 2


def ivium(method, *spectra):
    def scan(spectrum):
        rows = "".join(f" {z.real:.5E} {z.imag:.5E} {f:.5E}\r\n" for f, z in zip(FREQUENCY_HZ, spectrum, strict=True))
        title = f"\0\0\0\0\0\0\x1c\0\r\nMethod={method}\r\nTechnique=Constant E\r\nstarttime=25/03/2024 22:00:00\r\n"
        return f"{title}primary_data\r\n3\r\n{len(spectrum)}\r\n{rows}ocpdata\r\n2\r\n1\r\n 0 3.7\r\n"

    return "".join(map(scan, spectra))


@pytest.mark.parametrize("mark", ".,")
def test_an_ivium_file_gives_each_of_its_spectra(tmp_path, mark):
    sweeps = list(read_events([save(tmp_path / "cell.ids", ivium("Impedance", *SPECTRA).replace(".", mark))], SETTINGS))
    assert_allclose([sweep.z_real_ohm + 1j * sweep.z_imag_ohm for sweep in sweeps], SPECTRA, rtol=1e-5)
    assert sweeps[0].unix_time_s == START.timestamp()


def test_another_ivium_method_is_not_taken_for_a_spectrum(tmp_path):
    with pytest.raises(FileError, match="Ivium's method 'CyclicVoltammetry'"):
        converted(save(tmp_path / "cell.idf", ivium("CyclicVoltammetry", SPECTRA[0])))


def test_a_neware_bts_7_workbook_gives_its_detail_with_the_probes_of_another_sheet(tmp_path):
    def detail(samples):
        return table(
            "Record Index|Status|Cycle|Step|Cur(mA)|Voltage(V)|CapaCity(mAh)|Relative Time(h:min:s.ms)|Absolute Time",
            lambda s: (
                f"{s.number}|{s.word('Rest', 'CC_Chg', 'CC_DChg')}|{s.cycle}|{s.step}|{s.current_a * 1000}|"
                f"{s.voltage_v}|{s.step_ah * 1000}|{hms(s.step_s)}.000|{s.clock:%Y-%m-%d %H:%M:%S}"
            ),
            samples=samples,
        )

    sheets = {
        "Statis_1_1_3": "Step,Start Voltage(V),End Current(mA),Endure Time(s)\n" + "1,3,1,60\n" * 300,
        "Detail_1_1_3": detail(TEST[:60]),
        "Detail_1_1_3_1": detail(TEST[60:]),
        "DetailTemp_1_1_3": table(
            "Record ID|Step Name|Auxiliary channel TU1 T(°C)|Gap of Temperature",
            lambda s: f"{s.number}|Rest|{20 + s.number}|0",
            samples=TEST[1:],
        ),
    }
    found = converted(workbook(tmp_path / "cell.xlsx", sheets))
    assert_is_the_test(found)
    assert_allclose(found["Surface Temperature / degC"], [np.nan, *(20 + sample.number for sample in TEST[1:])])


def test_a_table_may_be_packed_with_gzip(tmp_path):
    assert_is_the_test(converted(save(tmp_path / "cell.csv.gz", gzip.compress(arbin().encode()))))
    assert_is_the_test(converted(save(tmp_path / "cell.mpr.gz", gzip.compress(mpr(list(MPR_COLUMNS))))))


def test_the_real_pulse_test_in_which_a_positive_current_discharges(shared):
    found = Read(shared / "originals" / "hppc" / "sample_hppc_pulse.xlsx")
    assert (found["current_a"].min(), found["current_a"].max()) == (pytest.approx(-3, abs=0.01), 0)


def with_parts(path, rows, **parts):
    """A workbook of the made-up test, with more rows in its sheet and with other parts replaced."""
    with zipfile.ZipFile(workbook(path, {"data": arbin(TEST[:12])})) as original:
        members = {name: original.read(name).decode() for name in original.namelist()}
    sheet = "xl/worksheets/sheet2.xml"
    members[sheet] = members[sheet].replace("</sheetData>", f"{rows}</sheetData>")
    members[sheet] = members[sheet].replace('ref="A1:K13"', 'ref="A1:XFD1048576"')
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in (members | {f"xl/{name}.xml": text for name, text in parts.items()}).items():
            archive.writestr(name, text)
    return path


def test_empty_cells_that_only_have_a_format_do_no_harm(tmp_path):
    assert len(converted(with_parts(tmp_path / "cell.xlsx", '<row r="1048576"><c r="AZ1048576" s="1"/></row>'))) == 12


@pytest.mark.skipif(sys.platform != "linux", reason="the limit on memory is Linux's")
def test_no_small_packed_file_fills_a_gigabyte(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["AZ1048576"] = 1
    book.save(tmp_path / "stray cell")
    with_parts(tmp_path / "stray cell in other words", "<row><c t='n' r='az1048576'><v>1</v></c></row>")
    with_parts(tmp_path / "stray row", '<row r="1048576">' + "<c><v>1</v></c>" * 52 + "</row>")
    uses = "".join(f'<row r="{row}"><c r="A{row}" t="s"><v>0</v></c></row>' for row in range(20, 5000))
    with_parts(tmp_path / "long text", uses, sharedStrings=f"<sst><si><t>{'x' * 2**20}</t></si></sst>")
    with_parts(tmp_path / "many texts", "", sharedStrings='<sst uniqueCount="4000000000"><si><t>x</t></si></sst>')
    with zipfile.ZipFile(tmp_path / "repeated cell", "w") as archive:
        cell = '<table:table-cell table:number-columns-repeated="1000" office:value-type="float" office:value="1"/>'
        archive.writestr("content.xml", f'<table:table-row table:number-rows-repeated="1000000">{cell}')
    save(tmp_path / "gzip", gzip.compress(b"\n" * 60 * 2**20, 6))
    save(
        tmp_path / "declared rows",
        mpr(list(MPR_COLUMNS)).replace(struct.pack("<IB", len(TEST), 6), b"\xff" * 4 + b"\6"),
    )
    script = """
import pathlib, resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
from connectors.files import errors, reader, settings
for path in pathlib.Path(sys.argv[1]).iterdir():
    try:
        reader.first_look(path, settings.TableSettings())
    except errors.FileError as error:
        print(str(error).removeprefix(sys.argv[1])[1:])
"""
    done = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    causes = [
        "declared rows is damaged",
        "gzip would expand",
        "long text repeats long texts",
        "many texts declares 4000000000",
        "repeated cell has a sheet of 1000000 rows by 1000 columns",
        "stray cell has a sheet of 1048576 rows by 52 columns",
        "stray cell in other words has a sheet of 1048576 rows",
        "stray row has a sheet of 1048576 rows",
    ]
    refusals = sorted(done.stdout.splitlines())
    assert [refusal[: len(cause)] for refusal, cause in zip(refusals, causes, strict=True)] == causes

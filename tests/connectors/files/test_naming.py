import pytest

from btpf.events import Registration, Samples
from connectors.files.errors import FileError
from connectors.files.whole_files import cells_in, read_events
from tests.connectors.files.exports import CYCLER_FILES, EIS_FILES, SETTINGS, TEST, arbin, save, table


def with_pattern(pattern):
    return SETTINGS.model_copy(update={"name_pattern": pattern})


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("lg/lg_01.csv lg/lg_02.csv data_1.csv data_2.csv", "data_1 data_2 lg_01 lg_02"),
        ("ageing.078 ageing.079 a.bdf.csv", "a ageing.078 ageing.079"),
        ("a7/a7_8_30_10.csv a7/a7_9_7_10.csv", "a7"),
        ("a/10234567.csv a/20241332.csv a/a_45_45_45.csv a/a_20240230.csv", "10234567 20241332 a_20240230 a_45_45_45"),
        ("a/20240325.csv a/log_2024-03-26_13-45.csv a/a_24_03_27.csv", "a"),
        ("a_part1.csv done/a_part2.csv", "a"),
        ("rig_1_2_10.csv rig_1_2_11.csv", "rig_1_2_10 rig_1_2_11"),
        ("a7/part1.csv a7/part2.csv a8/2024-03-25.csv", "a7 a8"),
        ("t_Channel_3_Wb_1.CSV t_Channel_3_Wb_2.CSV t_Channel_4_Wb_1.CSV", "t_Channel_3 t_Channel_4"),
        ("t_01_GCPL_C01.mpt t_02_PEIS_C01.mpt t_01_GCPL_C02.mpt", "t_C01 t_C02"),
        ("east/ch1.csv west/ch1.csv", "ch1 west/ch1"),
        ("a.csv .hidden.csv ~$a.xlsx a.csv.tmp notes.md", "a"),
    ],
)
def test_files_are_one_cell_only_where_their_names_leave_no_doubt(tmp_path, names, cells):
    for number, name in enumerate(names.split()):
        save(tmp_path / name, arbin(TEST[number:]))
    assert sorted(cell.cell_id for cell in cells_in([tmp_path], SETTINGS)) == cells.split()


def started(hours):
    header = "t (s)|U (V)|I (A)|Unix Time / s"
    start_s = 1.7e9 + 3600 * hours
    return table(header, lambda s: f"{s.time_s}|{s.voltage_v}|1|{start_s + s.time_s}")


@pytest.mark.parametrize(
    ("pattern", "files", "cells"),
    [
        ("", {"a/20240101.csv": 0, "a/20240102.csv": 0.1, "a/20240103.csv": 0.2}, "20240101 20240102 20240103"),
        ("", {"a_part1.csv": 0, "a_part2.csv": 4.9}, "a"),  # the clock was put back in autumn
        ("{cell}_*", {"a_x.csv": 0, "a_y.csv": 1.1, "a_z.csv": 24}, "a a_y"),
        ("{cell}_*", {"a_x.csv": 0, "a_y.csv": 1}, "a"),  # the very same rows, in another time zone
        ("ch{channel}_*", {"ch4_x.csv": 0, "ch4_y.csv": 240}, "c c-test2"),
    ],
)
def test_files_that_overlap_in_time_or_reuse_a_channel_are_not_one_cell(tmp_path, pattern, files, cells):
    save(tmp_path / "cells.csv", "cell_id,channel\nc,4\n")
    for name, hours in files.items():
        save(tmp_path / name, started(hours))
    assert sorted(cell.cell_id for cell in cells_in([tmp_path], with_pattern(pattern))) == cells.split()


def test_the_active_mass_that_a_file_states_yields_to_the_cell_list(shared, tmp_path):
    path = save(tmp_path / "a.csv", next((shared / "vendor_files").rglob("neware_uio.csv")).read_bytes())

    def masses_mg():
        return [event.active_mass_mg for event in read_events([path], SETTINGS) if isinstance(event, Registration)]

    assert masses_mg() == [pytest.approx(2.08, abs=0.005)]
    save(tmp_path / "cells.csv", "cell_id,active_mass_mg\na,2.5\n")
    assert masses_mg() == [2.5]


def test_the_same_run_under_a_longer_name_is_the_same_cell(tmp_path):
    for name in ("a.csv", "a-final.csv", "backup/a.csv", "b.csv"):
        save(tmp_path / name, arbin())
    assert [(event.cell_id, event.size) for event in read_events([tmp_path], SETTINGS)] == [("a", 108), ("b", 108)]


def test_a_name_pattern_gives_the_cell_and_the_list_adds_to_it(tmp_path):
    save(tmp_path / "east" / "NMC-a7_ch03_first.csv", arbin())
    save(tmp_path / "cells.csv", "cell_id,nominal_capacity_ah\na7,1.1\n")
    first, *_ = read_events([tmp_path], with_pattern("{rig}/{chemistry}-{cell}_ch{channel}_*"))
    assert first == Registration(cell_id="a7", rig="east", channel="03", chemistry="NMC", nominal_capacity_ah=1.1)


def test_the_list_finds_a_cell_by_its_id_its_files_or_its_channel(tmp_path):
    save(tmp_path / "cells.csv", "cell_id,files,channel\na1,,\na10,,\nb,export_9*,\nc,,4\nd,,\n")
    names = {"a1_rpt.csv": "a1", "a10.csv": "a10", "export_93.csv": "b", "ch04.csv": "c", "d/any.csv": "d"}
    for name in names:
        save(tmp_path / name, arbin(TEST[:12]))
    cells = cells_in([tmp_path], with_pattern("ch{channel}"))
    assert {cell.files[0].path.relative_to(tmp_path).as_posix(): cell.cell_id for cell in cells} == names


def test_files_go_by_their_clock_or_else_by_their_test_time(tmp_path):
    def unclocked(samples):
        return table("t (s)|U (V)|I (A)", lambda s: f"{s.time_s}|{s.voltage_v}|{s.current_a}", samples=samples)

    for write in (arbin, unclocked):
        paths = [save(tmp_path / name, write(part)) for name, part in (("a", TEST[50:]), ("b", TEST[:50]))]
        events = list(read_events(paths, SETTINGS, "cell"))
        assert [time_s for event in events for time_s in event.test_time_s] == [sample.time_s for sample in TEST]


def test_sweeps_of_their_own_files_come_among_the_samples(tmp_path):
    save(tmp_path / "cell.csv", arbin())
    save(tmp_path / "cell.DTA", EIS_FILES["gamry"].replace("22:00:00", "23:01:00"))
    events = list(read_events([tmp_path], SETTINGS))
    assert [(event.type, event.size) for event in events] == [("samples", 20), ("sweep", 1), ("samples", 88)]


def test_sweeps_alone_are_numbered_on_or_as_their_names_say(tmp_path):
    for number in (10, 9):
        save(tmp_path / f"a_rpt{number}.z", EIS_FILES["zplot_quoted"].replace("1.000000E+04", f"{number}000.5"))
    assert [sweep.cycle for sweep in read_events([tmp_path], with_pattern("{cell}_rpt*"))] == [1, 2]
    assert [sweep.rpt for sweep in read_events([tmp_path], with_pattern("{cell}_rpt{rpt}"))] == [9, 10]


def test_a_run_is_the_same_source_in_another_format(tmp_path):
    forms = ("arbin_mits_7", "biologic", "digatron")
    events = list(read_events([save(tmp_path / form, CYCLER_FILES[form]) for form in forms], SETTINGS, "cell"))
    assert [(type(event), event.size) for event in events] == [(Samples, len(TEST))]


def test_a_file_with_no_table_is_passed_over_in_a_folder_and_refused_by_name(tmp_path, caplog):
    notes = save(tmp_path / "notes.txt", "Changed the fuse.\n")
    save(tmp_path / "cell.csv", arbin())
    assert len(cells_in([tmp_path], SETTINGS)) == 1
    assert "notes.txt" in caplog.text
    with pytest.raises(FileError, match=r"notes\.txt has no header"):
        cells_in([notes], SETTINGS)

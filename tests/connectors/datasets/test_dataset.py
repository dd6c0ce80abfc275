import numpy as np
import pandas as pd
import pytest

from btpf.errors import RigwatchError
from btpf.events import End, FinishedCurve, MeasuredCapacity, Registration, Samples, Sweep, event_json
from connectors.datasets import DatasetError, is_dataset, open_dataset
from connectors.files.settings import FileSettings

VOLTAGES_V = np.linspace(4.0, 3.0, 5)
CELLS = "cell_id,split,life_cycles,temperature_c\n001,train,500,25\nb,test,,35\n"


def long_table(index="cycle", **columns):
    return pd.concat(
        pd.DataFrame({"cell_id": cell_id, index: cycle, **columns}) for cell_id in ("001", "b") for cycle in (1, 2, 10)
    )


def tables():
    return {
        "curves": long_table(voltage_v=VOLTAGES_V, capacity_ah=[0.0, -0.001, 0.5, 0.75, 1.0]),
        "relaxation": long_table(time_s=[0.0, 60.0, 120.0], voltage_v=[4.19, 4.18, 4.175]),
        "spectra": long_table(frequency_hz=[100.0, 1.0], z_real_ohm=[0.1, 0.2], z_imag_ohm=[0.0, -0.1]),
        "cycles": long_table(capacity_ah=[1.0], test_time_s=[7200.0], dod=[0.5], remark=["fine"]),
    }


def write(folder, cells=CELLS, suffix="csv", **frames):
    folder.mkdir(exist_ok=True)
    (folder / "cells.csv").write_text(cells, encoding="utf-8")
    for name, frame in frames.items():
        if isinstance(frame, str):
            (folder / f"{name}.csv").write_text(frame, encoding="utf-8")
        else:
            getattr(frame, f"to_{suffix}")(folder / f"{name}.{suffix}", index=False)
    return folder


def of_type(folder, kind, cell_id="001"):
    return [event for event in open_dataset(folder).events(cell_id) if isinstance(event, kind)]


def everything(folder):
    dataset = open_dataset(folder)
    return dataset.fingerprint(), [
        event_json(event) for cell in dataset.cells for event in dataset.events(cell.cell_id)
    ]


def test_a_cell_replays_in_the_order_of_its_test(tmp_path):
    dataset = open_dataset(write(tmp_path, **tables()))
    events = list(dataset.events("001"))
    assert is_dataset(tmp_path)
    assert [(cell.cell_id, cell.split, cell.life) for cell in dataset.cells] == [
        ("001", "train", 500),
        ("b", "test", None),
    ]
    assert dataset.life_label == "life_cycles"
    assert [type(event) for event in events] == [
        Registration,
        *[FinishedCurve, Sweep, FinishedCurve, MeasuredCapacity] * 3,
        End,
    ]
    assert [event.index for event in events] == list(range(14))
    assert len({event.source for event in events}) == 1
    assert [event.cycle for event in events[1:-1:4]] == [1, 2, 10]
    assert events[0].covariates == {"temperature_c": 25}
    assert (events[1].kind, events[1].covariates, events[1].test_time_s) == ("charge_rest", {"dod": 0.5}, 7200)
    assert events[3].kind == "discharge"
    assert events[3].voltage_v.tolist() == VOLTAGES_V.tolist()


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_neither_row_order_nor_file_format_matters(tmp_path, suffix):
    shuffled = {name: frame.sample(frac=1, random_state=1) for name, frame in tables().items()}
    assert everything(write(tmp_path / "b", suffix=suffix, **shuffled)) == everything(write(tmp_path / "a", **tables()))


@pytest.mark.parametrize(
    ("encoding", "separator", "decimal"), [("utf-8-sig", ";", ","), ("utf-16", "\t", "."), ("ascii", ",", ",")]
)
def test_tables_saved_from_a_spreadsheet(tmp_path, encoding, separator, decimal):
    folder = write(tmp_path / "saved")
    for name, frame in tables().items():
        text = frame.rename(columns=str.upper).to_csv(
            index=False, sep=separator, decimal=decimal, lineterminator="\r\n"
        )
        empty_row = separator * (len(frame.columns) - 1)
        (folder / f"{name.title()}.CSV").write_bytes(f"A title\r\n\r\n{text}{empty_row}\r\n \r\n".encode(encoding))
    assert everything(folder) == everything(write(tmp_path / "plain", **tables()))


def test_the_source_follows_the_cells_own_data(tmp_path):
    changed = tables()
    changed["cycles"].loc[changed["cycles"].cell_id == "b", "capacity_ah"] = np.nan
    folders = write(tmp_path / "a", **tables()), write(tmp_path / "b", **changed)
    sources = [[of_type(folder, End, cell_id)[0].source for folder in folders] for cell_id in ("001", "b")]
    assert [len(set(pair)) for pair in sources] == [1, 2]
    assert of_type(folders[1], MeasuredCapacity, "b") == []
    assert open_dataset(folders[0]).fingerprint() != open_dataset(folders[1]).fingerprint()


def test_the_kind_column_tells_charges_from_discharges(tmp_path):
    curves, rests = tables()["curves"], tables()["relaxation"]
    write(
        tmp_path,
        curves=pd.concat(
            [curves.assign(kind="Discharge"), curves.assign(kind="charge", voltage_v=7 - curves.voltage_v)]
        ),
        relaxation=pd.concat([rests.assign(kind="discharge"), rests.assign(kind="charge_rest")]),
    )
    first = of_type(tmp_path, FinishedCurve)[:4]
    assert [curve.kind for curve in first] == ["charge", "charge_rest", "discharge", "discharge_rest"]
    assert (first[0].voltage_v[0], first[2].voltage_v[0]) == (3.0, 4.0)


def test_the_kind_of_a_rest_is_decided_for_the_whole_cell(tmp_path):
    rests = long_table(time_s=[0, 60, 120, 180], voltage_v=[3.0, 3.1, 3.15, 3.16])
    rests.loc[(rests.cycle == 1) & (rests.time_s > 100), "voltage_v"] = 2.5
    assert {curve.kind for curve in of_type(write(tmp_path, relaxation=rests), FinishedCurve)} == {"discharge_rest"}


def test_measured_samples_keep_their_order_on_a_noisy_plateau(tmp_path):
    voltage_v = [3.5, 3.301, 3.302, 3.3, 3.303, 2.5]
    curves = long_table(voltage_v=voltage_v, capacity_ah=np.linspace(0, 1, 6)).sample(frac=1, random_state=0)
    assert of_type(write(tmp_path, curves=curves), FinishedCurve)[0].voltage_v.tolist() == voltage_v


def test_a_table_by_rpt_joins_one_by_cycle(tmp_path):
    curves = long_table("rpt", voltage_v=VOLTAGES_V, capacity_ah=np.linspace(0, 1, 5))
    write(tmp_path, curves=curves, cycles="cell_id,cycle,rpt,capacity_ah\n001,50,1,1.0\n001,51,,0.9\n001,52,,0\n")
    places = [(event.type, event.cycle, event.rpt) for event in of_type(tmp_path, FinishedCurve | MeasuredCapacity)]
    assert places == [
        ("curve", 50, 1),
        ("capacity", 50, 1),
        ("capacity", 51, None),
        ("curve", None, 2),
        ("curve", None, 10),
    ]


def test_no_column_that_gives_a_label_away_is_a_covariate(tmp_path):
    cells = pd.DataFrame({"cell_id": list("abcdefg"), "life_cycles": np.arange(1, 8) ** 2 * 100, "c_rate": 1})
    cells = cells.assign(days=cells.life_cycles / 7, n_curves=3, group=2, censored=0)
    cycles = pd.DataFrame({"cell_id": "a", "cycle": range(8), "capacity_ah": 2 - np.arange(8) ** 2 / 100})
    cycles = cycles.assign(percent=50 * cycles.capacity_ah, soh=1, throughput_ah=2 * cycles.cycle)
    spectra = "cell_id,cycle,frequency_hz,z_real_ohm,z_imag_ohm\na,1,1,1,1\n"
    dataset = open_dataset(write(tmp_path, cells.to_csv(index=False), cycles=cycles, spectra=spectra))
    covariates = {name for event in dataset.events("a") for name in getattr(event, "covariates", ())}
    assert covariates == {"c_rate", "throughput_ah"}
    assert dataset.cells[0].columns["group"] == "2"
    assert dataset.notes[-1].endswith("days, n_curves, percent, soh")


def test_raw_files_go_to_their_cell_and_measurements_follow_their_cycle(tmp_path):
    raw = "test_time_s,voltage_v,current_a,cycle\n" + "".join(f"{10 * row},3.7,0,{1 + row // 3}\n" for row in range(9))
    write(tmp_path, "cell_id\na\na.1\nc\nd\n", a=raw, cycles="cell_id,cycle,capacity_ah\na,1,1.0\na,3,0.9\nz,1,1\n")
    (tmp_path / "a.1.csv").write_text(raw.replace("3.7", "3.8"), encoding="utf-8")
    (tmp_path / "c").mkdir()
    (tmp_path / "c" / "run.csv").write_text(raw.replace("3.7", "3.9"), encoding="utf-8")
    events = of_type(tmp_path, Samples | MeasuredCapacity, "a")
    assert [(event.type, event.size) for event in events] == [
        ("samples", 3),
        ("capacity", 1),
        ("samples", 6),
        ("capacity", 1),
    ]
    assert events[2].index == 3
    assert [of_type(tmp_path, Samples, cell_id)[0].voltage_v[0] for cell_id in ("a.1", "c")] == [3.8, 3.9]
    assert [note[-3:] for note in open_dataset(tmp_path).notes] == ["'d'", "'z'"]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "no long table and no raw file"),
        ({"cycles": "cell_id,cycle,capacity_ah\n1,1,1\n"}, "its tables are of '1'"),
        ({"curves": "cell,cycle\n"}, "no header with a column 'cell_id'"),
        ({"curves": "cell_id,cycle,voltage_v,capacity_mah\n"}, "no column 'capacity_ah'; its columns are"),
        ({"cycles": "cell_id,capacity_ah\nb,1\n"}, "no column 'cycle' or 'rpt'"),
        ({"cycles": "cell_id,cycle,cycle\nb,1,1\n"}, "two columns named 'cycle'"),
        ({"cycles": "cell_id,cycle,capacity_ah\nb,1,1\nb,2,1 Ah\nb,3,1\n"}, "data row 2: capacity_ah is '1 Ah'"),
        ({"cycles": "cell_id,cycle,capacity_ah\nb,1.5,1\n"}, "data row 1: cycle is 1.5"),
        ({"cycles": "cell_id,cycle,capacity_ah\nb,1,1\n,2,1\n"}, "data row 2: cell_id is blank"),
        ({"cycles": "cell_id,cycle,capacity_ah\nb,,1\n"}, "the cycle or rpt is blank"),
        ({"cycles": "cell_id,cycle,capacity_ah\nb,1,1,1\n"}, "cannot be read as a table"),
        ({"cycles": "cell_id,cycle,capacity_ah\nb,1,1\nb,1,2\n"}, "cycle 1 has two rows that differ"),
        ({"cycles": "cell_id,cycle,capacity_ah\nb,1,-1\n"}, "negative capacity_ah"),
        (
            {"curves": "cell_id,cycle,voltage_v,capacity_ah\nb,1,4,0\nb,1,3.5,-0.5\nb,1,3,-1\n"},
            "capacity_ah is negative",
        ),
        ({"curves": "cell_id,cycle,kind,voltage_v,capacity_ah\nb,1,up,3,1\n"}, "kind is 'up'"),
        ({"relaxation": "cell_id,cycle,time_s,voltage_v\nb,1,0,4\nb,1,0,3\n"}, "add a column 'kind'"),
        ({"spectra": "cell_id,cycle,frequency_hz,z_real_ohm,z_imag_ohm\nb,1,0,1,1\n"}, "cell 'b'.*above zero"),
    ],
)
def test_a_faulty_dataset_is_refused_with_the_cause(tmp_path, files, message):
    with pytest.raises(DatasetError, match=message):
        everything(write(tmp_path, **files))


def test_wrong_paths_and_names_are_refused(tmp_path):
    assert not is_dataset(tmp_path)
    with pytest.raises(RigwatchError, match="is not a folder"):
        open_dataset(tmp_path / "absent")
    with pytest.raises(RigwatchError, match=r"has no cells\.csv"):
        open_dataset(tmp_path)
    with pytest.raises(RigwatchError, match="did you mean '001'"):
        of_type(write(tmp_path, **tables()), End, "01")
    (tmp_path / "curves.parquet").write_bytes(b"half a file")
    with pytest.raises(RigwatchError, match=r"both curves\.csv and curves\.parquet"):
        open_dataset(tmp_path)
    (tmp_path / "curves.csv").unlink()
    with pytest.raises(RigwatchError, match=r"curves\.parquet cannot be read"):
        open_dataset(tmp_path)


def test_a_folder_that_watch_follows_gives_its_cells_the_same_files_and_names_the_rest(tmp_path):
    (tmp_path / "cells.csv").write_text("cell_id,files\nA07,\nB,east/ch3_*\nC,\nD,\n", encoding="utf-8")
    (tmp_path / "east").mkdir()
    (tmp_path / "C_notes.txt").write_text("the tab was loose", encoding="utf-8")
    names = ["A07.csv", "A07_part2.csv", "east/ch3_may.csv", "C_formation.csv", "rig1-D.csv", "A07_2.csv", "Z.csv"]
    for number, name in enumerate(names):
        rows = "".join(f"{1000 * number + row},3.{number},0\n" for row in range(12))
        (tmp_path / name).write_text("test_time_s,voltage_v,current_a\n" + rows, encoding="utf-8")
    dataset = open_dataset(tmp_path, FileSettings(name_pattern="{rig}-{cell}"))
    voltages_v = {
        cell.cell_id: [event.voltage_v[0] for event in dataset.events(cell.cell_id) if isinstance(event, Samples)]
        for cell in dataset.cells
    }
    assert voltages_v == {"A07": [3.0, 3.1], "B": [3.2], "C": [3.3], "D": [3.4]}
    [note] = dataset.notes
    assert note.endswith("'A07_2.csv', 'C_notes.txt', 'Z.csv'")

"""A project is packed, imported and purged."""

import random
import sqlite3
import zipfile
from contextlib import closing

import pytest

from btpf.checkups.modes import Electrode, Electrodes
from btpf.curves.types import Sampling
from btpf.errors import RigwatchError
from btpf.method.schedule import Schedule
from connectors.archive.reader import ArchiveReader
from connectors.store import open_store
from connectors.store.studies import electrodes_for, keep_electrodes
from connectors.store.writer import StoreWriter
from rigwatch.running.moving_projects import import_project, pack_project
from rigwatch.settings.tables import Settings
from stream_app.projects.packs import write_pack
from tests.btpf.test_checkups import study
from tests.campaign_support import ask, fill
from tests.method_support import life_definition
from tests.rigwatch.stories.edited_lab import EditedLab
from tests.support import rigwatch

TABLES = ("cycles", "predictions", "alerts", "readings", "notices", "statuses", "checkups")


@pytest.fixture
def lab(lab, calce):
    lab.define(life_definition(671, sampling=Sampling("qv", (3.0, 3.2, 3.7, 3.9)), schedule=Schedule(reference=10)))
    lab.put("cells.csv", "cell_id,project,nominal_capacity_ah\nother,Borealis,1.1\nA,Acme,1.4\nB,Acme,1.1\n", False)
    lab.put("other.csv", calce((1, 5), cell="CS2_36"))
    lab.put("A_part1.csv", calce((1, 40)), False), lab.put("A_part2.csv", calce((41, 45)), False)
    lab.put("B.csv", calce((1, 6), cell="CS2_35"))
    lab.edit("rename", "B", "second"), lab.edit("exclude", "A", "3"), lab.edit("note", "A", "confidential", 2)
    lab.edit("note", "other", "of Borealis")
    return lab


@pytest.fixture
def pack(lab):
    pack_project(Settings(), "Acme", lab.store, lab.root / "acme.rigpack")
    return lab.root / "acme.rigpack"


def tables(lab, cells=("A", "second")):
    found = {name: [row for row in lab.rows(name) if row["cell_id"] in cells] for name in TABLES}
    with closing(open_store(lab.store)) as connection:
        reader = ArchiveReader(connection)
        found["samples"] = [sum(one.voltage_v.sum() for one in reader.raw_samples(cell)) for cell in cells]
        found["curves"] = [curve.y.tolist() for curve in reader.curves(cells[0], [20])]
    return found


def test_an_imported_project_exports_the_same_and_can_still_be_corrected(lab, tmp_path):
    new, pack = EditedLab(tmp_path / "customer"), tmp_path / "acme.rigpack"
    rigwatch("projects", "pack", "Acme", "--store", lab.store, "--out", pack)
    assert "Imported 2 cell(s) of Acme" in rigwatch("projects", "import", pack, "--store", new.store).stderr
    assert new.cells() == ["A", "second"] and tables(new) == tables(lab) and tables(lab)["alerts"]
    assert new.query("SELECT * FROM definitions") == lab.query("SELECT * FROM definitions") != []
    with zipfile.ZipFile(pack) as archive:
        assert not [word for word in (b"Borealis", b"other.csv") if word in archive.read("project.db")]
    for one in (lab, new):
        one.edit("set_values", "A", {"nominal_capacity_ah": 1.1})
    assert new.rows("cycles") == tables(lab)["cycles"]


def test_a_store_with_cells_of_its_own_takes_it_in_once(lab, pack, calce, tmp_path):
    new = EditedLab(tmp_path / "customer")
    new.put("own.csv", calce((1, 30), cell="CS2_37"))
    own = [row | {"project": ""} for row in new.rows("cycles")]
    import_project(Settings(), pack, new.store, 1)
    with pytest.raises(RigwatchError, match="Nothing was imported"):
        import_project(Settings(), pack, new.store, 1)
    new.edit("rebuild", "A"), new.edit("rebuild", "own")
    assert tables(new)["cycles"] == tables(lab)["cycles"] and tables(new, ["own"])["cycles"] == own
    assert new.edits_on("A") == lab.edits_on("A")


def test_a_damaged_or_oversized_pack_changes_nothing(lab, pack, tmp_path):
    whole, store, chance = pack.read_bytes(), tmp_path / "new" / "new.db", random.Random(0)

    def changed(change):
        with zipfile.ZipFile(pack) as archive, zipfile.ZipFile(tmp_path / "changed", "w") as out:
            members = {name: archive.read(name) for name in archive.namelist()}
            for name, data in change(members).items():
                out.writestr(name, data)
        return (tmp_path / "changed").read_bytes()

    def after(statement):
        def change(members):
            (path := tmp_path / "inner.db").write_bytes(members["project.db"])
            with closing(sqlite3.connect(path)) as connection, connection:
                connection.execute(statement)
            return members | {"project.db": path.read_bytes()}

        return changed(change)

    flipped = (chance.randrange(len(whole) // 10, len(whole) - 2000) for _ in range(3))
    damaged = [
        b"",
        whole[: len(whole) // 2],
        *(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in flipped),
    ]
    damaged += [
        changed(lambda members: {name: data for name, data in members.items() if "parquet" not in name}),
        changed(lambda members: members | {"../outside": b""}),
        changed(lambda members: members | {"project.db": b"no store"}),
        after("UPDATE cells SET body = x'00'"),
        after("UPDATE cell_states SET state = x'00'"),
        after("UPDATE archive_chunks SET piece = '../project.db' WHERE piece IS NOT NULL"),
    ]
    for data in damaged:
        (tmp_path / "bad").write_bytes(data)
        with pytest.raises(RigwatchError, match="is damaged, or is no pack"):
            import_project(Settings(), tmp_path / "bad", store, 1)
    with pytest.raises(RigwatchError, match="raise --max-gb"):
        import_project(Settings(), pack, store, 1e-6)
    assert not list(store.parent.iterdir())


def test_a_purge_frees_the_disk_stays_and_only_a_pack_brings_the_cells_back(lab, pack, calce):
    def size():
        return sum(path.stat().st_size for path in lab.root.glob("lab.db*/**/*.parquet")) + lab.store.stat().st_size

    before, other, before_bytes = tables(lab), tables(lab, ["other"]), size()
    lab.edit("remove", "second")
    assert (
        "nothing was deleted"
        in rigwatch("projects", "purge", "Acme", "--store", lab.store, input="", check=False).stderr
    )
    assert "Purged 2 cell(s)" in rigwatch("projects", "purge", "Acme", "--store", lab.store, "--yes").stderr
    assert size() < before_bytes / 2 and b"confidential" not in lab.store.read_bytes()
    (lab.root / "lab.db.positions").unlink()
    lab.put("A_part2.csv", calce((41, 50)))
    assert lab.cells() == ["other"] and tables(lab, ["other"]) == other and size() < before_bytes / 2
    assert "purged" in rigwatch("cells", "undo", "second", "--store", lab.store, check=False).stderr
    import_project(Settings(), pack, lab.store, 1)
    assert tables(lab) == before


@pytest.mark.parametrize("has_own_study", [False, True])
def test_electrode_curves_go_with_a_study_and_reach_no_other_cell(tmp_path, has_own_study):
    curves = Electrodes(Electrode((0.0, 1.0), (3.5, 4.3)), Electrode((0.0, 1.0), (0.5, 0.1)))
    with closing(StoreWriter(fill(tmp_path / "lab.db", study().events()))) as writer, writer.transaction():
        keep_electrodes(writer.connection, curves)
    write_pack(tmp_path / "lab.db", "Study", ["a"], tmp_path / "study.rigpack")
    if has_own_study:
        fill(tmp_path / "new.db", (event.model_copy(update={"cell_id": "own"}) for event in study().events()))
    import_project(Settings(), tmp_path / "study.rigpack", tmp_path / "new.db", 1)
    assert ask(tmp_path / "new.db", electrodes_for, "") == (None if has_own_study else curves)

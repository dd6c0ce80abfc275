"""A store, an archive, an edit log and positions of release 2.0 go on in mid-test, and mean what they meant."""

import subprocess

import pytest

from tests.first_release import release_command
from tests.rigwatch.stories.edited_lab import EditedLab

SHOWN = """SELECT cell_id, cycle, round(discharge_capacity_ah, 4), excluded, nominal_capacity_ah, labels
    FROM cycles JOIN (SELECT cell_id, nominal_capacity_ah, labels FROM statuses) USING (cell_id) ORDER BY 1, 2"""


@pytest.fixture
def old(lab):
    """Runs commands of release 2.0, each given as one text, in one process."""

    def run(*commands):
        program, _, start = release_command("e8c1403")
        lines = [[*command.split(), "--store", "lab.db"] for command in commands]
        script = start.replace("main()", f"import contextlib\nfor line in {lines}:\n sys.argv[1:] = line\n")
        script += " try: main()\n except SystemExit as end: assert not end.code, (line, end)"
        subprocess.run([program, "-c", script], cwd=lab.root, check=True, capture_output=True)

    return run


def test_every_kind_of_edit_keeps_its_meaning(lab: EditedLab, calce, old):
    (lab.root / "rigwatch.toml").write_text('[files]\ntimezone = "UTC"\n')
    for name, cell, days in (("a", 35, 0), ("b", 36, 0), ("c", 37, 30), ("gone", 38, 0), ("ch1", 38, 0), ("x", 36, 0)):
        lab.put(f"{name}_part2.csv", calce((1, 6), cell=f"CS2_{cell}", days=days + 10), read=False)
    old(
        "watch exports --once",
        *(
            f"cells {edit}"
            for edit in ("rename a t", "rename b a", "rename t b", "exclude b 2-3", "note b hot --cycle 4")
        ),
        *(f"cells {edit}" for edit in ("exclude c 1", "set c batch=C", "merge c a", "exclude a 9", "note a now")),
        *(f"cells {edit}" for edit in ("note gone dummy", "rename gone bin", "remove bin --yes", "rename ch1 A07")),
        *(f"cells {edit}" for edit in ("rename x y", "undo", "set x nominal_capacity_ah=1.3")),
    )
    (lab.folder / "ch1_part2.csv").rename(lab.folder / "A07_part2.csv")
    old("watch exports --once", "cells set A07 nominal_capacity_ah=1.2")
    before, notes = lab.query(SHOWN), lab.notices("note")
    edits = {cell: lab.edits_on(cell) for cell in lab.cells()}
    assert [(cell, cycle) for cell, cycle, _, excluded, *_ in before if excluded] == [("a", 9), ("b", 2), ("b", 3)]

    lab.watch_once()
    assert (lab.query(SHOWN), lab.notices("note")) == (before, notes) and len(lab.notices("rebuilt")) == 4
    assert len(lab.query("SELECT * FROM archive_sources WHERE name NOT LIKE '%/%'")) == 6

    lab.put("a_part1.csv", calce((1, 4), cell="CS2_38"), read=False)
    lab.put("x_part2.csv", calce((1, 9), cell="CS2_36", days=10), read=False)
    lab.put("ch1.csv", calce((1, 3), days=90))
    assert {cell: lab.edits_on(cell) for cell in edits} == edits and lab.edits_on("ch1") == (None, [], [])
    assert lab.capacities("b", "cycle IN (6, 7)") == edits["b"][1] and len(lab.capacities("x")) >= 8

    logged = dict(lab.query("SELECT json_extract(body, '$.action'), edit_id FROM edits"))
    lab.edit("undo", "bin", logged["remove"]), lab.edit("undo", "a", logged["merge"])
    assert lab.cells() == ["A07", "a", "b", "bin", "c", "ch1", "x"] and lab.edits_on("bin") == (None, [], ["dummy"])
    assert lab.capacities("c", "excluded") == edits["a"][1] and not lab.capacities("a", "excluded")

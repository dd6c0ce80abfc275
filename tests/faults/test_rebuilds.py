"""A rebuild that is killed leaves the old results or the new, never a mixture."""

import os
import shutil
import subprocess
import sys

import pytest

from btpf import edits
from btpf.events import End, Sources
from tests.stream_app.history.lab import Lab, fresh, long_test
from tests.support import ROOT

KILLS = int(os.environ.get("RIGWATCH_TEST_REBUILD_KILLS", "8"))
SAMPLES = long_test(cycles=10, interval_s=6.0)
WRONG = SAMPLES.model_copy(update={"source": "wrong", "current_a": 1.1 * SAMPLES.current_a})
CORRECTION = [
    Sources(cell_id="a", pending=["s"]),
    SAMPLES,
    End(cell_id="a", source="s/end", index=0),
    Sources(cell_id="a", order=["s"], withdrawn=["wrong"]),
    edits.exclude("a", "1"),
]
# Dies, with no cleaning up, before the given one of the SQL statements that it runs on the store. Prints their count.
# Reads do not count: a slow rebuild makes more of them, and a kill before one is a kill before the next write.
DYING = """
import os, sys
from pathlib import Path
from stream_app.embedded import EmbeddedRuntime
from stream_app.processor import Processor
from tests.faults.test_rebuilds import CORRECTION

def count(statement, seen=[0]):
    seen[0] += not statement.startswith(("SELECT", "INSERT OR REPLACE INTO readings"))
    if seen[0] == int(sys.argv[2]):
        os._exit(9)
    count.total = seen[0]

runtime = EmbeddedRuntime(Path(sys.argv[1]), Processor())
runtime._connection.set_trace_callback(count)
runtime.send(CORRECTION)
runtime.close()
print(count.total)
"""


@pytest.mark.timeout(60 + 20 * KILLS)
def test_a_kill_at_any_statement_leaves_one_generation(tmp_path):
    def run(name, last_statement):
        shutil.copytree(tmp_path / "before", tmp_path / name)
        lab = Lab(tmp_path / name)
        command = [sys.executable, "-c", DYING, lab.store, str(last_statement)]
        return lab, subprocess.run(command, cwd=ROOT, capture_output=True, text=True)

    (tmp_path / "before").mkdir()
    old = Lab(tmp_path / "before").send(WRONG, End(cell_id="a", source="wrong/end", index=0)).results()
    new = fresh(tmp_path, CORRECTION[-1], SAMPLES, End(cell_id="a"))
    statements, seen = int(run("whole", 0)[1].stdout), []
    for kill in range(KILLS):
        lab, done = run(f"killed-{kill}", statements - (statements - 1) * kill // KILLS)
        assert done.returncode == 9 and lab.column("PRAGMA integrity_check") == ["ok"]
        seen.append([old, new].index(lab.results()))
        assert lab.send(*CORRECTION).results() == new
        assert len(list(lab.store.parent.glob("*-archive/*/*"))) == 1
    assert set(seen) == {0, 1}

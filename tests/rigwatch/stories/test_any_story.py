"""Random stories of files, edits, settings and kills. After each step the store must agree with a short oracle.

RIGWATCH_TEST_STORIES sets how many are played, and RIGWATCH_TEST_SEED chooses others.
"""

import copy
import os
import shutil
import tempfile
from collections import Counter
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from hypothesis.stateful import run_state_machine_as_test as play

from btpf.errors import RigwatchError
from connectors.files.watch.positions import Positions
from connectors.store.writer import StoreWriter
from tests.rigwatch.stories.edited_lab import EditedLab
from tests.rigwatch.stories.oracle import Oracle

STORIES = int(os.environ.get("RIGWATCH_TEST_STORIES", "40"))
RUNS, CYCLES, ROWS = 3, 6, 12
CYCLE_S = 2 * ROWS * 300 + 8 * 100
runs, picks = st.integers(0, RUNS - 1), st.integers(0, 99)


def capacity_ah(run, number):
    """No two cycles have the same, so it tells which data a result comes from."""
    return round(1.0 - 0.03 * run - 0.004 * number, 3)


CYCLE_OF = {capacity_ah(run, number): (run, number) for run in range(RUNS) for number in range(1, CYCLES + 1)}


@cache
def export(run, first, last, clock, with_temperature):
    lines = [
        "Test Time / s,Voltage / V,Current / A,Cycle Count / 1"
        + ",Date Time" * clock
        + ",Temperature / degC" * with_temperature
    ]
    for number in range(first, last + 1):
        time_s, current_a = (number - 1) * CYCLE_S, capacity_ah(run, number)
        for sign, (start_v, end_v) in ((1, (3.3, 4.2)), (-1, (4.0, 3.0))):
            rows = [(300 * row, start_v + (end_v - start_v) * row / ROWS, sign * current_a) for row in range(ROWS + 1)]
            rows += [(3600 + offset_s, end_v - 0.1 * sign - 0.002 * run, 0) for offset_s in (0.5, 100, 200, 300, 399.5)]
            for offset_s, voltage_v, amperes in rows:
                date = np.datetime64("2024-01-01") + np.timedelta64(int(run * 9e5 + time_s + offset_s), "s")
                extra = f",{date}".replace("T", " ") * clock + ",25" * with_temperature
                lines.append(f"{time_s + offset_s},{voltage_v:.4f},{amperes},{number}{extra}")
            time_s += CYCLE_S // 2
    return "\n".join(lines) + "\n"


class KilledError(BaseException):
    pass


@contextmanager
def killed_at(write):
    """From this write to the store or the positions on, none succeeds, as in a process that has died."""
    left, transaction, save = [write], StoreWriter.transaction, Positions.save

    def count():
        left[0] -= 1
        if left[0] < 0:
            raise KilledError

    @contextmanager
    def dying_transaction(*arguments, **options):
        with transaction(*arguments, **options) as others_wrote:
            yield others_wrote
            count()

    with (
        mock.patch.object(StoreWriter, "transaction", dying_transaction),
        mock.patch.object(Positions, "save", lambda positions: (count(), save(positions))),
        suppress(KilledError),
    ):
        yield


class Story(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.lab, self.oracle = EditedLab(Path(tempfile.mkdtemp())), Oracle()
        self.made, self.kill = {}, None

    def teardown(self):
        shutil.rmtree(self.lab.root)

    def read(self):
        if self.kill is not None:
            with killed_at(self.kill):
                self.lab.watch_once()
        self.kill = None
        self.lab.watch_once()

    def files(self):
        return sorted(self.lab.folder.rglob("ch*.csv"))

    def pick_cell(self, pick):
        return sorted(names := self.oracle.names().items())[pick % len(names)]

    def shown_cycles(self, name):
        rows = self.lab.query(
            "SELECT cycle, round(discharge_capacity_ah, 3), excluded FROM cycles WHERE cell_id = ?", name
        )
        return [(number, CYCLE_OF.get(found_ah, found_ah), excluded) for number, found_ah, excluded in sorted(rows)]

    def edit(self, root, action, value, *arguments):
        """It must be refused if and only if it would leave two cells with one name, or merge a cell with itself."""
        after = copy.deepcopy(self.oracle)
        after.edits.append(("new", action.removesuffix("_values"), root, value))
        merged = Counter(after.standing("merge")) - Counter(self.oracle.standing("merge"))
        if not after.is_sound() or any(self.oracle.root(one) == self.oracle.root(other) for one, other in merged):
            with pytest.raises(RigwatchError):
                self.lab.edit(action, *arguments)
        else:
            edit = self.lab.edit(action, *arguments)
            self.made[edit.edit_id] = edit
            self.oracle.edits.append((edit.edit_id, *after.edits[-1][1:]))

    @initialize(
        dated=st.tuples(*[st.booleans()] * RUNS), spans=st.lists(st.tuples(picks, picks), min_size=2, max_size=RUNS)
    )
    def begin(self, dated, spans):
        self.dated = dated
        for run, (first, length) in enumerate(spans):
            self.write(run, 1, first, length, False)
        self.read()

    def write(self, run, part, first, length, with_temperature):
        first = 1 + first % CYCLES
        last = first + length % (CYCLES + 1 - first)
        self.lab.put(f"ch{run}_part{part}.csv", export(run, first, last, self.dated[run], with_temperature), read=False)
        self.oracle.cycles |= {(run, number) for number in range(first, last + 1)}
        self.oracle.listed.setdefault(run, f"ch{run}")

    @rule(run=runs, part=st.integers(1, 3), first=picks, length=picks, with_temperature=st.booleans())
    def export_a_part(self, **export):
        """It may overlap others, leave a gap, or take the place of a longer or shorter file."""
        self.write(**export)
        self.read()

    @precondition(lambda self: self.files())
    @rule(pick=picks, fate=st.sampled_from(["delete", "put away", "copy"]))
    def handle_a_file(self, pick, fate):
        path = (files := self.files())[pick % len(files)]
        if fate == "delete":
            path.unlink()
        elif fate == "copy":
            shutil.copy(path, path.with_stem(f"{path.stem} - Copy"))
        else:
            os.renames(path, self.lab.folder / "done" / path.name)
        self.lab.folder.mkdir(exist_ok=True)
        self.read()

    @rule(pick=picks, name=st.sampled_from(["X", "Y", None]))
    def change_the_cell_list(self, pick, name):
        after, run = copy.deepcopy(self.oracle), sorted(self.oracle.listed)[pick % len(self.oracle.listed)]
        name = name or f"ch{run}"
        after.listed[run] = after.listed.pop(run) and name
        is_free = name not in dict(self.oracle.standing("rename")).values() and name != self.oracle.listed[run]
        if is_free and after.is_sound() and [*after.listed.values()].count(name) <= 2:
            self.oracle = after
            patterns = {name: "".join(str(run) for run in after.listed if after.listed[run] == name) for name in "XY"}
            rows = "".join(f"{name},ch[{runs}]_*\n" for name, runs in patterns.items() if runs)
            self.lab.put("cells.csv", f"cell_id,files\nunused,none\n{rows}", read=False)
            self.read()

    @rule(table=st.sampled_from([{"soh_basis": "first"}, {"reading_interval_s": 900}, {}]), zone=st.booleans())
    def change_the_settings(self, table, zone):
        self.lab.tables = {"processing": table, "files": {"timezone": "Asia/Kolkata" if zone else "UTC"}}
        self.read()

    @rule(write=st.integers(0, 7))
    def be_killed_in_the_next_reading(self, write):
        self.kill = write

    @precondition(lambda self: self.oracle.names())
    @rule(pick=picks, to=picks)
    def rename(self, pick, to):
        (root, name), names = self.pick_cell(pick), ["A", "B", *sorted(self.oracle.listed.values())]
        if (to := names[to % len(names)]) != name:
            self.edit(root, "rename", to, name, to)

    @precondition(lambda self: len(self.oracle.names()) > 1)
    @rule(pick=picks, step=st.integers(1, 2))
    def merge(self, pick, step):
        (root, name), (into, other) = self.pick_cell(pick), self.pick_cell(pick + step)
        self.edit(root, "merge", into, name, other)

    @precondition(lambda self: self.oracle.names())
    @rule(
        pick=picks, action=st.sampled_from(["exclude", "exclude", "note", "note on a cycle", "set", "remove"]), at=picks
    )
    def make_another_edit(self, pick, action, at):
        root, name = self.pick_cell(pick)
        chosen = (shown := self.shown_cycles(name))[at % len(shown) :][:2]
        if action == "exclude":
            self.edit(root, action, [cycle for _, cycle, _ in chosen], name, f"{chosen[0][0]}-{chosen[-1][0]}")
        elif action == "set":
            self.edit(root, "set_values", 1 + at / 100, name, {"nominal_capacity_ah": 1 + at / 100})
        elif action == "remove":
            self.edit(root, action, None, name)
        else:
            (number, cycle, _), text = chosen[0] if "cycle" in action else (None,) * 3, f"{action} {len(self.made)}"
            self.edit(root, "note", (text, cycle), name, text, number)

    @precondition(lambda self: self.made)
    @rule(pick=picks)
    def undo(self, pick):
        edit = list(self.made.values())[pick % len(self.made)]
        if not any(undone == edit.edit_id for _, undone in self.oracle.standing("undo")):
            self.edit(None, "undo", edit.edit_id, edit.cell_id, edit.edit_id)

    @invariant()
    def agrees_with_the_oracle(self):
        with self.lab.opened():
            self.compare_with_the_oracle()

    def compare_with_the_oracle(self):
        lab, names = self.lab, self.oracle.names()
        assert lab.cells() == sorted(names.values()) and not lab.query("SELECT stale FROM cells WHERE stale != ''")
        for root, name in names.items():
            (cycles, excluded, notes, nominals_ah), shown = self.oracle.cell(root), self.shown_cycles(name)
            found = [cycle for _, cycle, _ in shown]
            is_in_order = len({run for run, _ in cycles}) == 1 or all(self.dated[run] for run, _ in cycles)
            assert (found if is_in_order else sorted(found, key=str)) == cycles
            assert {cycle for _, cycle, is_excluded in shown if is_excluded} == excluded
            by_number = {number: cycle for number, cycle, _ in shown}
            rows = lab.query("SELECT message, cycle FROM notices WHERE kind = 'note' AND cell_id = ?", name)
            assert {(text, by_number.get(number) if "cycle" in text else None) for text, number in rows} == notes
            assert lab.edits_on(name)[0] in nominals_ah


@pytest.mark.timeout(300 + 5 * STORIES)
def test_no_story_corrupts_a_cell():
    machine = seed(int(os.environ.get("RIGWATCH_TEST_SEED", "0")))(Story)
    play(
        machine,
        settings=settings(max_examples=STORIES, stateful_step_count=12, suppress_health_check=list(HealthCheck)),
    )

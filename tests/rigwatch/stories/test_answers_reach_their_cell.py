"""Ending a test ends the cell that has this name now."""

from btpf import edits
from rigwatch.running.answers import end_tests
from rigwatch.settings.tables import Settings
from tests.stream_app.history.lab import Lab, part


def ended(lab):
    return lab.column("SELECT cell_id FROM statuses WHERE activity = 'ended'")


def test_after_its_name_was_given_to_another_cell(tmp_path):
    lab = Lab(tmp_path).send(part(0), part(1, "c"), edits.rename("a", "b"), edits.rename("c", "a"))
    end_tests(Settings(), ["a"], store=lab.store, kafka=None)
    assert ended(lab) == ["a"] and lab.cells() == ["a", "b"]


def test_when_a_later_test_runs_under_its_id(tmp_path):
    lab = Lab(tmp_path).send(part(0, replayed=False), part(9, replayed=False))
    end_tests(Settings(), ["a"], store=lab.store, kafka=None)
    assert ended(lab) == ["a"] and lab.cells() == ["a", "a-test2"]

"""SELinux says in /sys/fs/selinux/enforce whether it enforces (1) or only logs (0). A file stands in for that."""

import pytest
from typer.testing import CliRunner

from rigwatch.cli import build_app
from rigwatch.running import autostart


@pytest.fixture
def mode(tmp_path, monkeypatch):
    monkeypatch.setattr(autostart, "_SELINUX_MODE", tmp_path / "enforce")
    return tmp_path / "enforce"


@pytest.mark.parametrize(("enforce", "warns"), [("1", True), ("0", False), (None, False)])
def test_service_warns_of_a_python_in_a_home_folder(mode, tmp_path, monkeypatch, enforce, warns):
    monkeypatch.setattr("sys.executable", "/home/anna/.venv/bin/python")
    monkeypatch.chdir(tmp_path)
    if enforce:
        mode.write_text(enforce, encoding="ascii")
    done = CliRunner().invoke(build_app(), ["service", ".", "--store", "lab.db", "--system", "systemd"])
    assert done.exit_code == 0 and ("SELinux" in done.stderr and "/home/anna/.venv" in done.stderr) == warns


def test_an_installation_outside_the_home_folders_needs_no_warning(mode):
    mode.write_text("1", encoding="ascii")
    start = autostart.Autostart("rigwatch", "/opt/rigwatch/bin/python", [], "/var/lib/rigwatch", "anna")
    assert autostart.selinux_warning(start) is None

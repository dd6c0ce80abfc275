"""A lab that nobody watches: the service, its log, and how people learn that it is in trouble."""

import getpass
import json
import shlex
import shutil
import subprocess
import sys
import time
from collections import namedtuple
from contextlib import closing
from datetime import datetime
from xml.etree import ElementTree

import pytest

from btpf.events import MeasuredCapacity, Registration
from btpf.results import Alert
from connectors.notifications.notifier import Notifier
from connectors.store import open_store
from rigwatch.diagnosis import diagnose, stored_heartbeats
from rigwatch.running.digest import digest_day
from rigwatch.running.disk_space import DiskWatch
from rigwatch.running.log_file import RotatingLog
from rigwatch.running.supervision import supervised
from rigwatch.running.wiring import open_destination
from rigwatch.settings.tables import Settings
from tests.connectors.cyclers.spoofers import eventually
from tests.schedules import Schedule
from tests.servers.recipients import Mailbox, Webhook
from tests.support import rigwatch, unavailable

QUICK = {"heartbeat_interval_s": 0.1, "ping_interval_s": 0.1, "least_free_disk_gb": 0}


@pytest.fixture
def webhook():
    (server := Webhook()).start()
    yield server
    server.stop()


def settings_for(*urls, rules=(), **monitoring):
    notifications = {"urls": urls, "group_wait_s": 0, "longest_retry_s": 0.2}
    return Settings(notifications=notifications, monitoring=QUICK | monitoring, rules=rules)


def to_fix(store, settings):
    return [one.text for one in diagnose(lambda: settings, None, None, "", store) if one.verdict == "FIX"]


def rows(store, query):
    with closing(open_store(store)) as connection:
        return connection.execute(query).fetchall()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no systemd")
def test_the_unit_is_valid_and_its_command_runs_until_doctor_finds_it_dead(tmp_path):
    if not shutil.which("systemd-analyze"):
        unavailable("systemd is not installed")
    (folder := tmp_path / "100% of $HOME's exports").mkdir()
    lines = [f"{time_s},{voltage_v},{current_a}" for time_s, voltage_v, current_a, *_ in Schedule().cycles(2).rows]
    (folder / "A17.csv").write_text("\n".join(["Test Time / s,Voltage / V,Current / A", *lines, ""]))
    (tmp_path / "rigwatch.toml").write_text("[monitoring]\nheartbeat_interval_s = 0.2\nleast_free_disk_gb = 0\n")
    done = rigwatch(
        "service", folder, "--store", "lab.db", cwd=tmp_path, env={"RIGWATCH_NOTIFICATIONS__GROUP_FROM": "3"}
    )
    (install,) = done.stdout.splitlines()
    unit = tmp_path / "rigwatch.service"
    assert str(unit) in install and "systemctl enable --now rigwatch" in install
    assert "will not have RIGWATCH_NOTIFICATIONS__GROUP_FROM" in done.stderr
    verified = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert verified.returncode == 0 and "rigwatch.service" not in verified.stderr, verified.stderr

    entries = dict(line.split("=", 1) for line in unit.read_text().splitlines() if "=" in line)
    assert (entries["Restart"], entries["User"]) == ("always", getpass.getuser())
    command = shlex.split(entries["ExecStart"].replace("%%", "%").replace("$$", "$"))
    store = tmp_path / "lab.db"
    with subprocess.Popen(command, cwd=entries["WorkingDirectory"]) as process:
        try:
            eventually(lambda: store.exists() and rows(store, "SELECT 1 FROM cycles") and stored_heartbeats(store))
        finally:
            process.kill()
    assert "Watching" in (tmp_path / "rigwatch.log").read_text()
    time.sleep(0.7)
    done = rigwatch("doctor", "--store", "lab.db", cwd=tmp_path, check=False)
    assert done.returncode and "has died or is cut off" in done.stdout
    (beat,) = stored_heartbeats(store)
    done = rigwatch("doctor", "--store", "lab.db", "--forget", beat.process, cwd=tmp_path, check=False)
    assert "has died" not in done.stdout and "was stopped" in done.stdout


@pytest.mark.skipif(sys.platform == "win32", reason="Windows would look the share's computer up on the network")
def test_a_windows_task_reaches_a_share_and_never_times_out(tmp_path):
    share = r"\\cycler-pc\R&D data\exports"
    done = rigwatch("service", share, "--store", "lab.db", "--serve", "--system", "windows", cwd=tmp_path)
    assert done.stdout.startswith("schtasks /Create") and done.stdout.rstrip().endswith("/RP *")
    task = {node.tag.rpartition("}")[2]: node.text for node in ElementTree.parse(tmp_path / "rigwatch.xml").iter()}
    assert (task["LogonType"], task["ExecutionTimeLimit"], task["Interval"]) == ("Password", "PT0S", "PT1M")
    assert "BootTrigger" in task and f'watch "{share}" --store' in task["Arguments"]


@pytest.mark.parametrize("arguments", [["exports", "--name", "a b"], ["two\nlines"]])
def test_text_that_a_unit_would_misread_is_refused(tmp_path, arguments):
    assert rigwatch("service", *arguments, "--store", "lab.db", cwd=tmp_path, check=False).returncode
    assert not list(tmp_path.iterdir())


def test_the_log_is_rotated(tmp_path):
    with closing(RotatingLog(tmp_path / "rigwatch.log", most_bytes=1000)) as log:
        for number in range(1000):
            print("line", number, "of 100%s", file=log)
    assert len(list(tmp_path.iterdir())) == 6 and all(path.stat().st_size <= 1000 for path in tmp_path.iterdir())
    assert (tmp_path / "rigwatch.log").read_text().endswith("line 999 of 100%s\n")


def test_the_outside_monitor_is_pinged_only_while_all_is_well(tmp_path, webhook):
    store = tmp_path / "lab.db"
    settings = settings_for(ping_url=f"http://127.0.0.1:{webhook.port}/secret", heartbeat_interval_s=0.3)
    with supervised("watch exports", settings, store=store, kafka=None) as supervisor:
        assert webhook.wait_for(1)[0] == ("GET", "/secret")
        supervisor.alive(["the folder is not there"])
        eventually(lambda: store.exists() and [beat for beat in stored_heartbeats(store) if beat.problems])
        pings = len(webhook.received)
        supervisor.ping()
        assert len(webhook.received) <= pings + 1  # one may have been on its way
        eventually(lambda: any("the folder is not there" in text for text in to_fix(store, settings)))
    eventually(lambda: stored_heartbeats(store)[0].stopped)
    assert to_fix(store, settings) == []


def test_a_crash_is_not_taken_for_a_stop(tmp_path):
    with pytest.raises(ZeroDivisionError), supervised("poll", settings_for(), store=tmp_path / "lab.db", kafka=None):
        eventually(lambda: (tmp_path / "lab.db").exists() and stored_heartbeats(tmp_path / "lab.db"))
        raise ZeroDivisionError
    assert not stored_heartbeats(tmp_path / "lab.db")[0].stopped


def test_a_failing_recipient_shows_in_the_heartbeat_and_in_doctor(tmp_path):
    store, settings = tmp_path / "lab.db", settings_for(Mailbox().url)
    alert = Alert(cell_id="a", time_s=1, number=1, cycle=1, rule="r", severity="critical", state="firing", message="")
    with closing(Notifier(settings.notifications, tmp_path / "lab.db-outbox")) as notifier:
        notifier.submit([alert])
        with supervised("watch exports", settings, store=store, kafka=None):
            (beat,) = eventually(lambda: store.exists() and [one for one in stored_heartbeats(store) if one.problems])
    assert "lab@example.org) has not been reached since" in beat.problems[0]
    assert any("lab@example.org" in text for text in to_fix(store, settings))


def test_the_digest_comes_once_a_day_whatever_restarts(tmp_path, webhook):
    store, settings = tmp_path / "lab.db", settings_for(webhook.url, digest_at="00:00")
    with open_destination(Settings(), store=store, kafka=None, live=False) as destination:
        destination.send(
            [Registration(cell_id="a", nominal_capacity_ah=1), MeasuredCapacity(cell_id="a", rpt=0, capacity_ah=0.83)]
        )
    day = digest_day("00:00", time.time())
    for _ in range(2):
        with supervised("watch exports", settings, store=store, kafka=None) as supervisor:
            supervisor.send_digest()
            title, body = webhook.wait_for(1)[0]
    assert (
        title == "rigwatch today: 1 cells running, 1 alerts firing, 0 problems" and "a: Measured SoH is 83.0 %" in body
    )
    assert len(webhook.received) == 1 or digest_day("00:00", time.time()) != day
    assert digest_day("08:00", datetime(2026, 3, 1, 7, 59).timestamp()) is None


def test_a_disk_that_fills_is_told_of_two_days_ahead_and_a_single_copy_is_not(tmp_path, monkeypatch):
    def alerts_by_hour(free_gb):
        disk, found = DiskWatch(tmp_path, least_free_gb=2), []
        for hour, free in enumerate(free_gb):
            monkeypatch.setattr(shutil, "disk_usage", lambda _, free=free: namedtuple("Usage", "free")(free * 1e9))
            found += [(hour, alert.severity, alert.state) for alert in disk.check(3600.0 * hour)]
        return found

    assert alerts_by_hour([*range(60, 0, -1), *[500] * 2]) == [
        (13, "warning", "firing"),
        (37, "warning", "firing"),
        (55, "critical", "firing"),
        (60, "critical", "resolved"),
    ]
    assert alerts_by_hour([100] * 10 + [30] * 10) == []


def test_a_disk_that_is_nearly_full_reaches_people(tmp_path, webhook):
    store, settings = tmp_path / "lab.db", settings_for(webhook.url, least_free_disk_gb=1e9)
    with supervised("watch exports", settings, store=store, kafka=None):
        assert "GB free" in webhook.wait_for(1)[0][0]
        assert eventually(lambda: store.exists() and rows(store, "SELECT rule FROM alerts")) == [("disk_space",)]
    assert any("GB free" in text for text in to_fix(store, settings))


def test_a_trial_message_says_whom_it_reached(webhook):
    urls = json.dumps([webhook.url, Mailbox().url])
    done = rigwatch("notifications", "test", env={"RIGWATCH_NOTIFICATIONS__URLS": urls}, check=False)
    assert webhook.received[0][0] == "Test: rigwatch notifications"
    assert done.returncode and "Sent to URL 1" in done.stderr and "Not sent to URL 2" in done.stderr
    assert "hook-secret" not in done.stderr


def test_a_cell_that_strays_from_its_group_raises_an_alert(tmp_path):
    store, settings = tmp_path / "lab.db", settings_for(rules=[{"kind": "stray", "label": "batch"}])
    fades = {"a1": 10, "a2": 11, "a3": 9, "a4": 10, "a5": 30, "b1": 30, "b2": 31}
    with open_destination(settings, store=store, kafka=None, live=False) as destination:
        for place, (cell, fade) in enumerate(fades.items()):
            destination.send([Registration(cell_id=cell, nominal_capacity_ah=1, labels={"batch": cell[0]})])
            cycles = range(1, 40 + 3 * place)
            destination.send([MeasuredCapacity(cell_id=cell, cycle=n, capacity_ah=1 - fade * n / 2e4) for n in cycles])
    with supervised("watch exports", settings, store=store, kafka=None):
        assert eventually(lambda: rows(store, "SELECT cell_id, rule FROM alerts")) == [("a5", "stray")]
    assert rows(store, "SELECT cell_id FROM statuses WHERE unchecked LIKE '%stray%' ORDER BY 1") == [("b1",), ("b2",)]


def test_a_connectors_py_beside_a_rig_script_is_named_and_not_run(tmp_path):
    (tmp_path / "connectors.py").write_text("raise SystemExit('it ran')")
    (tmp_path / "rig.py").write_text("import rigwatch\nrigwatch.connect(store='lab.db')")
    done = subprocess.run([sys.executable, tmp_path / "rig.py"], capture_output=True, text=True)
    assert "connectors.py hides rigwatch's own package" in done.stderr and "Rename it" in done.stderr


def test_a_live_store_is_backed_up_and_restored_with_its_archive(tmp_path, webhook):
    store, settings = tmp_path / "lab.db", settings_for(webhook.url)
    samples = Schedule(capacity_ah=0.7).cycles(8).samples(source="script")

    def export(table):
        return rigwatch("export", table, "--store", store).stdout

    with open_destination(settings, store=store, kafka=None, live=False) as destination:
        destination.send([Registration(cell_id="a", nominal_capacity_ah=1), samples])
        destination.flush()
        before = export("cycles"), export("samples")
        rigwatch("backup", "--store", store, "--out", tmp_path / "backups" / "monday.db")
    refused = rigwatch("backup", "--store", tmp_path / "backups" / "monday.db", "--out", store, check=False)
    assert refused.returncode and "lab.db" in refused.stderr
    (tmp_path / "lost").mkdir()
    for path in list(tmp_path.glob("lab.db*")):
        path.rename(tmp_path / "lost" / path.name)
    rigwatch("backup", "--store", tmp_path / "backups" / "monday.db", "--out", store)
    assert (export("cycles"), export("samples")) == before and (tmp_path / "lab.db-outbox").exists()
    rigwatch("cells", "set", "a", "nominal_capacity_ah=0.7", "--store", store)
    assert {round(soh, 2) for (soh,) in rows(store, "SELECT soh FROM cycles")} == {1.0}

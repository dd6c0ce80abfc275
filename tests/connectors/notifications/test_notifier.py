import io
import logging
import shutil
import sqlite3
import threading
import time
from contextlib import closing

import pytest
from msgspec.structs import replace

from btpf.errors import NewerFormatError, RigwatchError
from btpf.results import Alert
from connectors.notifications.notifier import Notifier
from connectors.notifications.settings import NotificationSettings
from tests.connectors.cyclers.spoofers import eventually
from tests.servers.recipients import Mailbox, Webhook
from tests.support import ROOT

FIRING = Alert(
    cell_id="c 7",
    time_s=1e9,
    number=0,
    cycle=412,
    rule="soh_critical",
    severity="critical",
    state="firing",
    message="SoH is 79.4 %, under 80 %",
    value=0.794,
    rig="A",
    channel="7",
)
RESOLVED = replace(FIRING, number=1, state="resolved", message="SoH is 82.0 %", value=0.82)
BOTH_TITLES = ["Critical: soh_critical on cell c 7", "Resolved: soh_critical on cell c 7"]


@pytest.fixture
def webhook():
    server = Webhook()
    yield server
    server.stop()


@pytest.fixture
def mailbox():
    server = Mailbox()
    yield server
    server.stop()


@pytest.fixture
def log(caplog):
    """All that reaches a process's log. caplog's own text also has what loggers keep to themselves."""
    caplog.set_level(logging.DEBUG)  # so that a secret would show at any level
    handler = logging.StreamHandler(io.StringIO())
    logging.getLogger().addHandler(handler)
    yield handler.stream
    logging.getLogger().removeHandler(handler)


@pytest.fixture
def notifier(tmp_path):
    def start(*urls, **changes):
        settings = NotificationSettings(**{"urls": urls, "group_wait_s": 0, "longest_retry_s": 0.2, **changes})
        return closing(Notifier(settings, tmp_path / "outbox.sqlite"))

    return start


def titles(inbox, count):
    return [title for title, _ in inbox.wait_for(count)]


def wait_for_log(log, text):
    deadline = time.monotonic() + 60
    while text not in log.getvalue():
        assert time.monotonic() < deadline, log.getvalue()
        time.sleep(0.02)


@pytest.mark.parametrize("down_at_first", [False, True])
def test_a_webhook_and_a_mailbox_get_an_alert_and_its_resolution(notifier, webhook, mailbox, log, down_at_first):
    with notifier(webhook.url, mailbox.url) as running:
        if down_at_first:
            running.submit([FIRING])
            wait_for_log(log, "could not notify URL 1 of notifications.urls")
            wait_for_log(log, "could not notify URL 2 of notifications.urls")
        webhook.start()
        mailbox.start()
        running.submit([FIRING, RESOLVED])
        for inbox in (webhook, mailbox):
            assert titles(inbox, 2) == BOTH_TITLES
            assert inbox.received[0][1].splitlines() == [
                "SoH is 79.4 %, under 80 %",
                "Cell: c 7, Rig: A, Channel: 7, Cycle: 412, Value: 0.794",
                "http://127.0.0.1:8750/?view=cell&cell=c%207",
            ]
    assert len(webhook.received) == len(mailbox.received) == 2
    assert "hook-secret" not in log.getvalue()


def test_what_waits_survives_a_restart_and_is_sent_once(notifier, webhook, tmp_path):
    with notifier(webhook.url) as first:
        first.submit([FIRING])
    webhook.start()
    with notifier(webhook.url):
        webhook.wait_for(1)
    with notifier(webhook.url) as third:
        third.submit([FIRING, RESOLVED])
        webhook.wait_for(2)
    assert titles(webhook, 2) == BOTH_TITLES
    assert b"hook-secret" not in (tmp_path / "outbox.sqlite").read_bytes()


def test_a_mended_url_gets_what_the_wrong_one_missed(notifier, webhook, mailbox):
    webhook.start()
    mailbox.start()
    with notifier(mailbox.url, Webhook().url) as first:
        first.submit([FIRING])
        mailbox.wait_for(1)
    with notifier(mailbox.url, webhook.url):
        webhook.wait_for(1)
    assert len(mailbox.received) == 1


def test_a_recipient_that_hangs_delays_neither_the_stream_nor_another(notifier, webhook, mailbox):
    asked, released = threading.Event(), threading.Event()
    webhook.status_for = lambda _: asked.set() or (released.wait(60) and 200)
    webhook.start()
    mailbox.start()
    with notifier(f"{webhook.url}?rto=60", mailbox.url) as running:
        running.submit([FIRING])
        assert asked.wait(60)
        running.submit([RESOLVED])
        assert titles(mailbox, 2) == BOTH_TITLES and not webhook.received
        released.set()
        assert titles(webhook, 2) == BOTH_TITLES


def test_a_refused_message_holds_back_only_its_own_cell(notifier, webhook):
    webhook.status_for = lambda title: 400 if title == BOTH_TITLES[0] else 200
    webhook.start()
    with notifier(webhook.url) as running:
        running.submit([FIRING, RESOLVED, replace(FIRING, cell_id="other")])
        assert titles(webhook, 1) == ["Critical: soh_critical on cell other"]


def test_no_alert_waits_behind_another_rules(notifier, webhook, log):
    webhook.status_for = lambda title: 400 if "soh_critical" in title else 200
    webhook.start()
    with notifier(webhook.url, longest_retry_s=300) as running:
        running.submit([FIRING])
        wait_for_log(log, "could not notify")
        running.submit([replace(FIRING, number=1, rule="temperature")])
        assert titles(webhook, 1) == ["Critical: temperature on cell c 7"]


@pytest.mark.parametrize("field", [",", "&cc=", "&bcc="])
def test_a_refused_address_harms_no_other_and_is_shown_until_it_is_mended(notifier, mailbox, log, field):
    mailbox.refused = {"left@example.org"}
    mailbox.start()
    with notifier(f"{mailbox.url}{field}left@example.org") as running:
        running.submit([replace(FIRING, rule="soh_warning", severity="warning")])
        (problem,) = eventually(running.problems)
        running.submit([replace(FIRING, number=1)])
        mailbox.wait_for(2)
    assert problem.startswith("URL 1 of notifications.urls (E-Mail to left@example.org)") and "550" in problem
    with notifier(f"{mailbox.url}{field}right@example.org") as running:
        mailbox.wait_for(4)
        assert running.problems() == []
    assert [mail["To"] for mail in mailbox.mails] == ["lab@example.org"] * 2 + ["right@example.org"] * 2


def test_a_whole_rig_failing_is_one_message(notifier, webhook):
    webhook.start()
    with notifier(webhook.url, group_wait_s=3600, grafana_url="http://127.0.0.1:3000/") as running:
        running.submit([replace(FIRING, cell_id=f"c{number}", severity="warning") for number in range(1000)])
        running.submit([FIRING, replace(FIRING, cell_id="elsewhere", rig="B")])
    messages = dict(webhook.wait_for(2))
    body = messages.pop("1001 alerts on rig A: 1 critical, 1000 warning")
    assert list(messages) == ["Critical: soh_critical on cell elsewhere"]
    assert body.startswith(BOTH_TITLES[0]) and "http://127.0.0.1:3000/d/rigwatch-cell?var-cell=c%207" in body
    assert body.endswith(
        f"And {1001 - body.count('var-cell')} more. All alerts: http://127.0.0.1:3000/d/rigwatch-alerts"
    )


def test_two_processes_on_one_outbox_send_each_alert_once(notifier, webhook):
    webhook.status_for = lambda _: time.sleep(0.6) or 200
    webhook.start()
    with notifier(webhook.url) as one, notifier(webhook.url):
        one.submit([FIRING, RESOLVED])
        webhook.wait_for(2)
    assert titles(webhook, 2) == BOTH_TITLES


def test_replayed_and_mild_alerts_reach_nobody(notifier, webhook):
    webhook.start()
    with notifier(webhook.url, min_severity="warning") as running:
        running.submit([replace(FIRING, notify=False), replace(FIRING, cell_id="mild", severity="info"), RESOLVED])
        webhook.wait_for(1)
    assert titles(webhook, 1) == BOTH_TITLES[1:]


@pytest.mark.parametrize("name", ["<script>", "a,b=c\\", "'; DROP", "=1+1", "x\u2028Bcc: other@example.org"])
@pytest.mark.parametrize("form", ["", "&format=html"])
def test_a_name_stays_plain_text_in_e_mail(notifier, mailbox, name, form):
    mailbox.start()
    with notifier(mailbox.url + form) as running:
        running.submit([replace(FIRING, cell_id=name)])
    ((title, body),) = mailbox.wait_for(1)
    assert title.endswith(" ".join(name.splitlines())) and " ".join(name.split()) in " ".join(body.split())
    assert mailbox.mails[0]["Bcc"] is None
    html = mailbox.mails[0].get_body(("html",))
    assert "<script>" not in html.get_content() if form else html is None


def test_with_nobody_to_tell_there_is_no_file_and_no_thread(notifier, tmp_path):
    with notifier() as running:
        running.submit([FIRING])
        assert "notifications" not in [thread.name for thread in threading.enumerate()]
    assert not list(tmp_path.iterdir())


def test_a_process_without_recipients_leaves_its_alerts_to_the_one_that_has_them(notifier, webhook):
    webhook.start()
    with notifier(webhook.url), notifier() as other:
        other.submit([FIRING])
        assert titles(webhook, 1) == BOTH_TITLES[:1]


def test_urls_come_from_one_text_or_a_file_and_a_bad_one_is_not_shown(notifier, webhook, mailbox, tmp_path, log):
    webhook.start()
    mailbox.start()
    with notifier(urls=f"{webhook.url} {mailbox.url}") as running:
        running.submit([FIRING])
        assert titles(webhook, 1) == titles(mailbox, 1)
    (tmp_path / "urls").write_text(f"# the lab\n{webhook.url}\n\nnonsense://my-secret\n", encoding="utf-16")
    with pytest.raises(RigwatchError, match=r"line 4 of .*urls is not a URL") as refusal:
        notifier(urls_file=tmp_path / "urls")
    assert "my-secret" not in f"{refusal.value} {log.getvalue()}"


def test_what_waits_in_an_outbox_of_version_1_is_sent(notifier, webhook, tmp_path):
    shutil.copy(ROOT / "tests/formats/v1/outbox.sqlite", tmp_path)
    webhook.start()
    with notifier(webhook.url):
        assert titles(webhook, 1) == ["Critical: soh_critical on cell sim-a-01"]


def test_an_outbox_of_a_later_release_is_refused(notifier, webhook, tmp_path):
    with closing(sqlite3.connect(tmp_path / "outbox.sqlite")) as connection:
        connection.execute("PRAGMA user_version = 2")
    with pytest.raises(NewerFormatError):
        notifier(webhook.url)

"""Notifications against stand-ins that follow each service's documentation."""

import json
import re
import time
from contextlib import ExitStack, closing
from email.utils import formatdate

import pytest
from msgspec.structs import replace
from pydantic import ValidationError

from btpf.errors import DeliveryError
from btpf.results import Alert
from connectors.notifications import mail, services
from connectors.notifications.messages import compose
from connectors.notifications.notifier import Notifier
from connectors.notifications.recipients import recipients_of
from connectors.notifications.settings import NotificationSettings
from tests.servers.providers import MailProvider, Slack, Teams, WebService
from tests.servers.recipients import Mailbox
from tests.support import free_port, rigwatch

ALERT = Alert(
    cell_id="Zelle_ä_7",
    time_s=1e9,
    number=0,
    cycle=412,
    rule="soh_critical",
    severity="critical",
    state="firing",
    message="SoH is 79.4 %",
    rig="A",
)
TITLE = "Critical: soh_critical on cell Zelle_ä_7"
LINK = "http://127.0.0.1:8750/?view=cell&cell=Zelle_%C3%A4_7"


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def started(stack):
    def start(server):
        server.start()
        stack.callback(server.stop)
        return server

    return start


@pytest.fixture
def slack(stack, monkeypatch):
    from apprise.plugins.slack import NotifySlack

    server = stack.enter_context(closing(Slack()))
    monkeypatch.setattr(NotifySlack, "webhook_url", f"http://127.0.0.1:{server.port}/services")
    monkeypatch.setattr(NotifySlack, "api_url", f"http://127.0.0.1:{server.port}/api/{{}}")
    server.url = "slack://T1/B2/secretsecret"
    return server


@pytest.fixture
def teams(stack, monkeypatch, tmp_path):
    server = stack.enter_context(closing(Teams(tmp_path)))
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(server.authority))
    return server


@pytest.fixture
def webhook(stack):
    server = stack.enter_context(closing(WebService()))
    server.url = f"json://127.0.0.1:{server.port}/secretsecret"
    return server


def send(alerts, **given):
    settings = NotificationSettings(**given)
    for recipient in recipients_of(settings):
        for message in compose(alerts, settings, recipient.channel.fits):
            recipient.send(message)


def many(count, **changes):
    return [replace(ALERT, cell_id=f"cell-{number:04}", **changes) for number in range(count)]


def account(provider, **changes):
    server = {"smtp_host": "127.0.0.1", "smtp_port": provider.port, "smtp_ca_file": str(provider.authority)}
    login = {"smtp_username": provider.login, "smtp_password": provider.password}
    return {"email_to": ["anna@lab.example"], **server, **login, **changes}


@pytest.mark.parametrize("method", ["LOGIN", "PLAIN"])
@pytest.mark.parametrize("implicit_tls", [False, True])
def test_plain_settings_reach_a_provider_over_tls(started, tmp_path, monkeypatch, implicit_tls, method):
    provider = started(MailProvider(tmp_path, implicit_tls, [method]))
    if implicit_tls:
        monkeypatch.setattr(mail, "IMPLICIT_TLS_PORT", provider.port)  # only root may listen on 465
    send([ALERT], **account(provider))
    ((title, body),) = provider.received
    assert (title, body.splitlines()[-1]) == (TITLE, LINK)
    assert (provider.mails[0]["From"], provider.mails[0]["To"]) == (provider.login, "anna@lab.example")


@pytest.mark.parametrize("implicit_tls", [False, True])
def test_a_url_sends_as_its_login_whatever_the_port_and_password(started, tmp_path, monkeypatch, implicit_tls):
    provider = started(MailProvider(tmp_path, implicit_tls))
    provider.password = "wh?t"
    monkeypatch.setenv("SSL_CERT_FILE", str(provider.authority))
    if implicit_tls:
        monkeypatch.setattr(services, "IMPLICIT_TLS_PORT", provider.port)
    send([ALERT], urls=f"mailtos://{provider.login}:wh?t@127.0.0.1:{provider.port}?to=anna@lab.example")
    assert [title for title, _ in provider.received] == [TITLE]


def test_a_relay_needs_no_login_and_no_sender(started):
    relay = started(Mailbox())
    send([ALERT], smtp_host="127.0.0.1", smtp_port=relay.port, email_to="anna@lab.example, ben@lab.example")
    send([ALERT], urls=f"mailto://127.0.0.1:{relay.port}?to=cleo@lab.example")
    assert [one["To"].partition("@")[0] for one in relay.mails] == ["anna", "ben", "cleo"]
    assert all("rigwatch@" in one["From"] for one in relay.mails)


def test_a_password_is_not_sent_without_tls(started):
    relay = started(Mailbox())
    login = {"smtp_username": "rig", "smtp_password": "secret"}
    with pytest.raises(DeliveryError, match="offers no STARTTLS"):
        send([ALERT], smtp_host="127.0.0.1", smtp_port=relay.port, email_to=["anna@lab.example"], **login)
    assert not relay.received


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"smtp_password": "wrong"}, r"refused the login .*\(535 .*smtp_password"),
        ({"smtp_ca_file": None}, "certificate is not trusted .*smtp_ca_file"),
        ({"smtp_port": free_port()}, "nothing listens on that port"),
        ({"smtp_security": "tls"}, "TLS could not be set up"),
        ({"email_from": "Lab <other@lab.example>"}, r"\(554 .*email_from"),
    ],
    ids=["password", "certificate", "port", "security", "sender"],
)
def test_each_mistake_in_the_mail_settings_has_its_own_message(started, tmp_path, change, cause):
    provider = started(MailProvider(tmp_path))
    with pytest.raises(DeliveryError, match=cause):
        send([ALERT], **account(provider, **change))
    assert provider.logins <= 1  # more attempts would lock the account sooner


def test_the_command_gives_each_cause_with_the_log_level_that_users_have(started, tmp_path):
    provider = started(MailProvider(tmp_path))
    (tmp_path / "other").mkdir()
    untrusted, closed = started(MailProvider(tmp_path / "other")), free_port()
    urls = [
        f"mailtos://{provider.login}:mistyped@127.0.0.1:{port}?to=anna@lab.example"
        for port in (provider.port, untrusted.port, closed)
    ]
    given = account(provider, email_to=["ben@lab.example"], urls=[*urls, f"json://127.0.0.1:{closed}/secretsecret"])
    lines = (f"{name} = {json.dumps(value)}\n" for name, value in given.items())
    (tmp_path / "rigwatch.toml").write_text(f"[notifications]\n{''.join(lines)}", encoding="utf-8")
    done = rigwatch("notifications", "test", cwd=tmp_path, env={"SSL_CERT_FILE": str(provider.authority)}, check=False)
    causes = ["^Sent to .*ben@lab", "535", "CERTIFICATE_VERIFY_FAILED", "[Rr]efused", "nothing listens", "4 of 5"]
    assert all(re.search(cause, line) for cause, line in zip(causes, done.stderr.splitlines(), strict=True)), (
        done.stderr
    )
    assert done.returncode and not re.search("mistyped|secretsecret", done.stderr)


@pytest.mark.parametrize(
    "given",
    [
        {"email_to": ["anna@lab.example"]},
        {"smtp_host": "mail", "email_to": ["anna"]},
        {"smtp_host": "mail:587"},
        {"smtp_host": "mail", "email_from": "a@lab.example\nBcc: b@lab.example"},
    ],
)
def test_mail_settings_that_cannot_work_are_refused_at_the_start(given):
    with pytest.raises(ValidationError):
        NotificationSettings(**given)


def test_slack_has_a_preview_a_link_and_a_name_as_plain_text(slack):
    send([ALERT, replace(ALERT, cell_id="<!channel> & co")], urls=slack.url)
    assert [title for title, _ in slack.received] == [TITLE, "Critical: soh_critical on cell <!channel> & co"]
    assert slack.controls[0] == LINK and len(slack.controls) == 2


def test_a_slack_bot_is_told_of_a_refusal_that_comes_with_200(slack):
    send([ALERT], urls="slack://xoxb-1-secret/#lab")
    assert slack.received[0][0] == TITLE
    with pytest.raises(DeliveryError, match="channel_not_found"):
        send([ALERT], urls="slack://xoxb-1-secret/#gone")


def test_teams_gets_lines_a_link_and_a_name_as_plain_text(teams):
    send([ALERT, replace(ALERT, cell_id="[x](y) *z*")], urls=teams.url)
    assert teams.received[0] == (TITLE, "SoH is 79.4 %\nCell: Zelle_ä_7, Rig: A, Cycle: 412\nOpen")
    assert "Cell: [x](y) *z*," in teams.received[1][1]
    assert teams.links[0] == LINK and len(teams.links) == 2


@pytest.mark.parametrize("route", ["", "/cu/12"])
def test_the_address_of_a_teams_workflow_is_used_as_it_was_copied(route):
    host = "default1.2.environment.api.powerplatform.com:443"
    copied = (
        f"https://{host}/powerautomate/automations/direct{route}/workflows/abc/triggers/manual/paths/invoke"
        "?api-version=1&sp=%2Ftriggers%2Fmanual%2Frun&sv=1.0&sig=S-g_1"
    )
    urls = [copied, *[f"workflows://{host}/abc/S-g_1"] * (not route)]
    assert {one.channel.address for one in recipients_of(NotificationSettings(urls=urls))} == {copied}


@pytest.mark.parametrize("count", [12, 100, 1000])
@pytest.mark.parametrize("service", ["slack", "teams", "webhook"])
def test_a_list_names_every_critical_alert_that_it_can_and_counts_the_rest(request, service, count):
    inbox = request.getfixturevalue(service)
    send(many(count), urls=inbox.url)
    ((title, body),) = inbox.received
    named = len(set(re.findall(r"cell-\d+", body)))
    assert title == f"{count} alerts on rig A: {count} critical" and "All alerts" in body
    assert named == count if count <= 100 else named > 100 and f"And {count - named} more." in body


def test_a_short_message_says_what_it_leaves_out():
    (recipient,) = recipients_of(NotificationSettings(urls=f"twilio://AC{'a' * 32}:{'b' * 32}@15550000001/15550000002"))
    digest = replace(ALERT, cell_id="", message="\n".join(["Today", *(f"problem {number}" for number in range(30))]))
    alerts = [digest, replace(ALERT, rig="B", message="long " * 100), *many(12)]
    messages = list(compose(alerts, NotificationSettings(), recipient.channel.fits))
    assert all(len(f"{one.title}\r\n{one.body}") <= 160 for one in messages)
    assert f"And {30 - messages[0].body.count('problem')} more lines." in messages[0].body
    assert messages[1].body.endswith("…")
    assert f"And {12 - messages[2].body.count('cell-')} more." in messages[2].body


@pytest.mark.parametrize(("service", "as_date"), [("slack", False), ("teams", False), ("webhook", True)])
def test_nothing_is_sent_until_retry_after_has_passed(request, tmp_path, service, as_date):
    inbox, until_s = request.getfixturevalue(service), int(time.time()) + 4
    inbox.refusals = [(429, {"Retry-After": formatdate(until_s, usegmt=True) if as_date else "2"}, "rate_limited")]
    settings = NotificationSettings(urls=inbox.url, group_wait_s=0, longest_retry_s=0.1)
    with closing(Notifier(settings, tmp_path / "outbox")) as notifier:
        notifier.submit(many(2))
        assert [title[-9:] for title, _ in inbox.wait_for(2)] == ["cell-0000", "cell-0001"]
    assert len(inbox.asked_s) == 3 and inbox.asked_s[1] >= (until_s if as_date else inbox.asked_s[0] + 2) - 0.1

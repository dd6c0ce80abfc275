from contextlib import closing

import pytest
from msgspec.structs import replace

from connectors.notifications.notifier import Notifier
from connectors.notifications.settings import NotificationSettings
from tests.connectors.cyclers.spoofers import eventually
from tests.connectors.notifications.test_notifier import FIRING
from tests.servers.recipients import Mailbox

OWNERS = {"Anna": ["anna@example.org"], "ben": "ben@example.org"}
CELLS = [replace(FIRING, cell_id=f"of-{owner}", owner=owner, rig=owner) for owner in ("anna", "Ben", "cleo", "")]
DIGESTS = [replace(FIRING, cell_id="", owner=one, message=f"digest-{one}") for one in ("anna", "cleo", "")]


@pytest.fixture
def mailbox():
    server = Mailbox()
    server.start()
    yield server
    server.stop()


def notifier(mailbox, folder, **changes):
    given = {"smtp_host": "127.0.0.1", "smtp_port": mailbox.port, "owners": OWNERS, "group_wait_s": 0, **changes}
    return closing(Notifier(NotificationSettings(**given), folder / "outbox"))


def told(mailbox, count):
    mailbox.wait_for(count)
    found = {}
    for mail in mailbox.mails:
        found.setdefault(mail["To"].partition("@")[0], []).append(mail["Subject"].split()[-1])
    return found


@pytest.mark.parametrize("owners_only", [False, True])
def test_an_owner_gets_the_alerts_and_the_digest_of_their_cells(mailbox, tmp_path, owners_only):
    lab = [*["of-anna", "of-Ben"] * (not owners_only), "of-cleo", "of-", "digest-"]
    with notifier(mailbox, tmp_path, email_to=["lab@example.org"], owners_only=owners_only) as running:
        running.submit([*CELLS, *DIGESTS])
        mailbox.wait_for(len(lab) + 3)
    assert told(mailbox, 0) == {"lab": lab, "anna": ["of-anna", "digest-anna"], "ben": ["of-Ben"]}


def test_with_no_recipient_of_the_lab_the_owners_get_what_is_nobodys(mailbox, tmp_path):
    with notifier(mailbox, tmp_path) as running:
        running.submit([CELLS[2], DIGESTS[2]])
        assert told(mailbox, 4) == {"anna": ["of-cleo", "digest-"], "ben": ["of-cleo", "digest-"]}


@pytest.mark.parametrize("owners_only", [False, True])
def test_an_owner_whom_alerts_cannot_reach_stops_the_outside_monitor(mailbox, tmp_path, owners_only):
    mailbox.refused = {"anna@example.org"}
    with notifier(mailbox, tmp_path, email_to=["lab@example.org"], owners_only=owners_only) as running:
        running.submit(CELLS[:1])
        assert "the owner Anna" in eventually(running.problems)[0]
        assert running.reaches_nobody() == owners_only

"""Sends alerts from the outbox in the background, and tries again until they arrive."""

import logging
import threading
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Final

from btpf.errors import DeliveryError, RigwatchError
from btpf.results import SEVERITIES, Alert
from connectors.notifications.channel import BusyError
from connectors.notifications.messages import compose
from connectors.notifications.outbox import Outbox, Waiting, failing_recipients
from connectors.notifications.recipients import Recipient, Routing, recipients_of
from connectors.notifications.settings import NotificationSettings

_LOG: Final = logging.getLogger(__name__)
_LOOK_EVERY_S: Final = 0.5
_OUTBOX_RETRY_S: Final = 10.0
_CLOSE_WITHIN_S: Final = 4.0  # a process has ten seconds to end


class Notifier:
    """Tells the recipients of alerts. Each has a thread of its own, so that one that hangs delays no other."""

    def __init__(self, settings: NotificationSettings, outbox: Path) -> None:
        recipients = recipients_of(settings)
        self._path = outbox
        self._severities = SEVERITIES[SEVERITIES.index(settings.min_severity) :]
        self._outbox = Outbox(outbox, {one.id: one.url_id for one in recipients}) if recipients else None
        self._routing = routing = Routing(recipients, settings.owners_only)
        self._senders = [_Sender(one, routing, self._outbox, settings) for one in recipients if self._outbox]
        for sender in self._senders:
            sender.start()

    def submit(self, alerts: Sequence[Alert]) -> None:
        """Return once the alerts are on disk, without waiting for the network. A repeat is not sent again."""
        wanted = [
            alert for alert in alerts if alert.notify and (alert.severity in self._severities or not alert.cell_id)
        ]
        if wanted and self._outbox:
            self._outbox.add(wanted)
        elif wanted and self._path.exists():  # another process has the recipients, and sends them
            with closing(Outbox(self._path, {})) as outbox:
                outbox.add(wanted)

    def problems(self) -> list[str]:
        """A sentence for each recipient who cannot be reached."""
        return failing_recipients(self._path) if self._outbox else []

    def reaches_nobody(self) -> bool:
        """Whether every recipient of the lab, or of one owner, fails, so that some alerts reach nobody."""
        try:
            return self._outbox is not None and self._routing.has_a_gap(self._outbox.failing())
        except DeliveryError:
            return True

    def close(self) -> None:
        """Try once more, briefly. What is still waiting is sent after the next start."""
        deadline_s = time.monotonic() + _CLOSE_WITHIN_S
        for sender in self._senders:
            sender.closing.set()
        for sender in self._senders:
            sender.join(max(0.0, deadline_s - time.monotonic()))
            sender.abandon()
        if self._outbox:
            self._outbox.close()


class _Sender(threading.Thread):
    def __init__(self, recipient: Recipient, routing: Routing, outbox: Outbox, settings: NotificationSettings) -> None:
        super().__init__(name="notifications", daemon=True)
        self.closing = threading.Event()
        self._recipient, self._routing = recipient, routing
        self._outbox = outbox
        self._settings = settings
        self._failed: set[tuple[str, str]] = set()
        """The cells and rules of the messages that failed. Only these wait for the next retry."""
        self._pause_s = self._retry_s = 0.0
        self._quiet_until_s = 0.0
        """Until then the service has asked to be sent nothing at all."""
        self._may_have_failed = True

    def run(self) -> None:
        while not self.closing.wait(_LOOK_EVERY_S):
            self._attempt(self._settings.group_wait_s, may_retry=time.monotonic() >= self._retry_s)
        had_failed = bool(self._failed)
        self._attempt(group_wait_s=0.0, may_retry=False)
        self._attempt(group_wait_s=0.0, may_retry=had_failed)

    def abandon(self) -> None:
        """Leave what is waiting to the next process."""
        with suppress(RigwatchError):
            self._outbox.end_turn(self._recipient.id)
            if waiting := self._waiting():
                _LOG.warning(
                    "%d alerts for %s wait in the outbox for the next start", len(waiting), self._recipient.name
                )

    def _attempt(self, group_wait_s: float, may_retry: bool) -> None:
        outbox, recipient = self._outbox, self._recipient
        if time.monotonic() < self._quiet_until_s:
            return
        try:
            waiting = self._waiting()
            self._failed &= {_subject(one.alert) for one in waiting}
            # The absolute value, so that a clock that was set back holds nothing up.
            new = self._among(waiting, failed=False)
            send_new = bool(new) and abs(time.time() - new[0].queued_s) >= group_wait_s
            if (send_new or (may_retry and self._failed)) and outbox.take_turn(recipient.id):
                try:
                    # New alerts go apart from those that failed, so that they share no message with them.
                    self._send(failed=not send_new)
                finally:
                    outbox.end_turn(recipient.id)
            elif not waiting and self._may_have_failed:
                outbox.clear_failure(recipient.id)
                self._may_have_failed, self._pause_s = False, 0.0
        except RigwatchError as error:
            _LOG.warning("could not notify %s, and will try again: %s", recipient.name, error)
            self.closing.wait(min(_OUTBOX_RETRY_S, self._settings.longest_retry_s))

    def _waiting(self) -> list[Waiting]:
        """The alerts that this recipient is still to get. Those that are for others are struck off its list."""
        waiting = self._outbox.waiting_for(self._recipient.id)
        if others := [one.alert for one in waiting if not self._routing.is_for(self._recipient, one.alert)]:
            self._outbox.mark_told(self._recipient.id, others)
        return [one for one in waiting if self._routing.is_for(self._recipient, one.alert)]

    def _among(self, waiting: Sequence[Waiting], failed: bool) -> list[Waiting]:
        return [one for one in waiting if (_subject(one.alert) in self._failed) == failed]

    def _send(self, failed: bool) -> None:
        """Send the new alerts, or the failed ones. A failure holds back only what follows for its cell and rule."""
        outbox, recipient = self._outbox, self._recipient
        waiting = self._waiting()
        held: set[tuple[str, str]] = set()
        failure: DeliveryError | None = None
        alerts = [one.alert for one in self._among(waiting, failed)]
        for message in compose(alerts, self._settings, recipient.channel.fits):
            subjects = set(map(_subject, message.alerts))
            if subjects & held or not outbox.take_turn(recipient.id):
                held |= subjects
                continue
            if failure and failed and self._among(self._waiting(), failed=False):
                break  # a new alert does not wait while old ones time out
            try:
                recipient.send(message)
            except BusyError as error:  # no fault of this message, so it stays first in line
                self._quiet_until_s, failure = time.monotonic() + error.wait_s, error
                break
            except DeliveryError as error:
                held |= subjects
                failure = error
            else:
                outbox.mark_told(recipient.id, message.alerts)
        self._failed |= held
        if failure:
            self._pause_s = min(2 * self._pause_s or 1.0, self._settings.longest_retry_s)
            self._retry_s, self._may_have_failed = time.monotonic() + self._pause_s, True
            _LOG.warning("could not notify %s, and will try again: %s", recipient.name, failure)
            outbox.note_failure(recipient.id, recipient.name, str(failure))
        else:
            self._retry_s = 0.0  # the recipient is back, so what failed earlier follows at once


def _subject(alert: Alert) -> tuple[str, str]:
    return alert.cell_id, alert.rule

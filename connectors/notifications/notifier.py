"""Sends alerts from the outbox in the background, and tries again until they arrive."""

import logging
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Final

from btpf.errors import DeliveryError, RigwatchError
from btpf.results import SEVERITIES, Alert
from connectors.notifications.messages import compose
from connectors.notifications.outbox import Outbox
from connectors.notifications.recipients import Recipient, recipients_of
from connectors.notifications.settings import NotificationSettings

_LOG: Final = logging.getLogger(__name__)
_LOOK_EVERY_S: Final = 0.5
_CLOSE_WITHIN_S: Final = 4.0  # a process has ten seconds to end


class Notifier:
    """Each recipient has a thread of its own, so that one that hangs delays no other."""

    def __init__(self, settings: NotificationSettings, outbox: Path) -> None:
        recipients = recipients_of(settings)
        self._severities = SEVERITIES[SEVERITIES.index(settings.min_severity) :]
        self._outbox = Outbox(outbox, [recipient.id for recipient in recipients]) if recipients else None
        self._senders = [_Sender(recipient, self._outbox, settings) for recipient in recipients if self._outbox]
        for sender in self._senders:
            sender.start()

    def submit(self, alerts: Sequence[Alert]) -> None:
        """Return once the alerts are on disk, without waiting for the network. A repeat is not sent again."""
        wanted = [alert for alert in alerts if alert.notify and alert.severity in self._severities]
        if wanted and self._outbox:
            self._outbox.add(wanted)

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
    def __init__(self, recipient: Recipient, outbox: Outbox, settings: NotificationSettings) -> None:
        super().__init__(name="notifications", daemon=True)
        self.closing = threading.Event()
        self._recipient = recipient
        self._outbox = outbox
        self._settings = settings

    def run(self) -> None:
        pause_s = 0.0
        while not self.closing.wait(pause_s or _LOOK_EVERY_S):
            failed = not self._attempt(self._settings.group_wait_s)
            pause_s = min(2 * pause_s or 1.0, self._settings.longest_retry_s) if failed else 0.0
        self._attempt(group_wait_s=0.0)

    def abandon(self) -> None:
        """Leave what is waiting to the next process."""
        with suppress(RigwatchError):
            self._outbox.end_turn(self._recipient.id)
            if waiting := self._outbox.waiting_for(self._recipient.id):
                _LOG.warning(
                    "%d alerts for %s wait in the outbox for the next start", len(waiting), self._recipient.name
                )

    def _attempt(self, group_wait_s: float) -> bool:
        try:
            waiting = self._outbox.waiting_for(self._recipient.id)
            # The absolute value, so that a clock that was set back holds nothing up.
            due = waiting and abs(time.time() - waiting[0].queued_s) >= group_wait_s
            if due and self._outbox.take_turn(self._recipient.id):
                try:
                    self._send_all()
                finally:
                    self._outbox.end_turn(self._recipient.id)
        except RigwatchError as error:
            _LOG.warning("could not notify %s, and will try again: %s", self._recipient.name, error)
            return False
        return True

    def _send_all(self) -> None:
        """A message that fails holds back its own cells' later ones, so no resolution overtakes its alert."""
        alerts = [waiting.alert for waiting in self._outbox.waiting_for(self._recipient.id)]
        held_cells: set[str] = set()
        failure = None
        for message in compose(alerts, self._settings, self._recipient.longest_body):
            cells = {alert.cell_id for alert in message.alerts}
            if cells & held_cells or not self._outbox.take_turn(self._recipient.id):
                held_cells |= cells
                continue
            try:
                self._recipient.send(message)
            except DeliveryError as error:
                held_cells |= cells
                failure = error
            else:
                self._outbox.mark_told(self._recipient.id, message.alerts)
        if failure:
            raise failure

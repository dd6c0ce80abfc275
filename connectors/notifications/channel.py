"""What every way of sending a message offers, and the plain words for why one failed."""

import socket
import ssl
from dataclasses import dataclass
from typing import Protocol

from btpf.errors import DeliveryError
from btpf.results import SEVERITIES, Alert, Severity


@dataclass(frozen=True)
class Message:
    """A notification in plain text. Each channel escapes it as its service needs."""

    title: str
    body: str
    alerts: tuple[Alert, ...]
    links: frozenset[str] = frozenset()
    """The addresses that rigwatch itself put at the end of a line of the body. No other text becomes a link."""

    @property
    def severity(self) -> Severity | None:
        """The severity of the worst alert that fires, or None if none does."""
        firing = [alert.severity for alert in self.alerts if alert.state == "firing"]
        return max(firing, key=SEVERITIES.index, default=None)

    def lines(self) -> list[tuple[str, str]]:
        """Each line of the body, as its text and the link that ends it, if any."""
        parted = [(line, line.rpartition(" ")[2]) for line in self.body.split("\n")]
        return [(line.removesuffix(last), last) if last in self.links else (line, "") for line, last in parted]


class Channel(Protocol):
    """One way to one recipient."""

    def fits(self, message: Message) -> bool:
        """Whether the service shows the whole of the message."""

    def send(self, message: Message) -> None:
        """Send the message, or raise DeliveryError with the cause."""


class BusyError(DeliveryError):
    """A service's refusal that says how long to stay away."""

    def __init__(self, reason: str, wait_s: float) -> None:
        super().__init__(f"{reason}, and asks to wait {wait_s:.0f} s")
        self.wait_s = wait_s


def explain_connection_error(error: BaseException) -> str:
    """Why a server was not reached. The words of HTTP libraries are left out, since they hold the secret address."""
    cause = _first_cause(error)
    if isinstance(cause, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({cause.verify_message})"
    if isinstance(cause, ssl.SSLError):
        return f"TLS could not be set up, so the port may not speak it ({cause.reason})"
    if isinstance(cause, ConnectionRefusedError):
        return "the connection was refused, so nothing listens on that port"
    if isinstance(cause, socket.gaierror):
        return "its name is not known"
    if isinstance(cause, TimeoutError):
        return "it did not answer in time"
    if isinstance(cause, ConnectionError):
        return "it closed the connection"
    return f"the connection failed ({getattr(cause, 'strerror', None) or type(cause).__name__})"


def _first_cause(error: BaseException) -> BaseException:
    while not isinstance(error, ssl.SSLError | TimeoutError) and (earlier := error.__cause__ or error.__context__):
        error = earlier
    return error

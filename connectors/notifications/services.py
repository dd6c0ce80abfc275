"""The services that are reached through apprise: reading their URLs, and sending."""

import logging
import re
import textwrap
from typing import Any, Final
from urllib.parse import quote, unquote

from apprise import Apprise

from btpf.errors import DeliveryError, RigwatchError
from connectors.notifications.answers import recording_failures
from connectors.notifications.channel import Message
from connectors.notifications.mail import IMPLICIT_TLS_PORT, default_sender
from connectors.notifications.settings import is_email_address

_KINDS: Final = {None: "success", "info": "info", "warning": "warning", "critical": "failure"}
_MOST_CHARACTERS: Final = {"NotifySlack": 2_800}  # where apprise's own limit is more than the service shows
_ROOM_FOR_ESCAPES: Final = 0.9
_WITH_LOGIN: Final = re.compile(r"(mailtos?://)([^:/?]+):(.+)(@[\w.-]+(?::\d+)?/?\?(?:.*&)?to=.*)")


def service_at(url: str, place: str) -> Any:
    """The apprise service that a URL names. `place` says where the URL stands, since no error may show it."""
    # These log whole URLs or their paths, and a webhook's path is its password.
    for logger in map(logging.getLogger, ("apprise", "urllib3.connectionpool")):
        logger.propagate = False
        logger.handlers = logger.handlers or [logging.NullHandler()]
    logging.getLogger("apprise").setLevel(logging.DEBUG)  # at any other level it keeps a failure's cause to itself
    is_mail = url.lower().startswith("mailto")
    if (service := _mail_service(url) if is_mail else Apprise.instantiate(url)) is None:
        remedy = "give the server as smtp_host under [notifications]" if is_mail else "check it"
        if is_email_address(url):
            remedy = "an e-mail address needs smtp_host under [notifications]"
        raise RigwatchError(
            f"{place} is not a URL that apprise knows (it is a secret, so it is not shown): {remedy}. "
            "docs/notifications.md has examples"
        )
    return service


def _mail_service(url: str) -> Any:
    """The service of a `mailto` URL, with what the URL leaves open filled in as mail servers expect it."""
    if parts := _WITH_LOGIN.fullmatch(url):  # apprise misreads a login or password that has a bare @ or ?
        login, password = (quote(unquote(part), safe="") for part in (parts[2], parts[3]))
        url = f"{parts[1]}{login}:{password}{parts[4]}"
    service: Any = Apprise.instantiate(url)
    given = set(re.findall(r"[?&](\w+)=", url.lower()))
    if service is None and "to" in given and "from" not in given:  # a relay, which has no login to send as
        service = Apprise.instantiate(f"{url}&from=rigwatch@example.org")
        if service is not None:
            service.from_addr = ("rigwatch", default_sender(service.user))
    elif service is not None and "from" not in given and is_email_address(service.user or ""):
        service.from_addr = (service.from_addr[0], service.user)
    if service is not None and service.port == IMPLICIT_TLS_PORT and "mode" not in given:
        service.secure_mode = "ssl"
    return service if service is not None and service.smtp_host else None


class AppriseChannel:
    """The channel to one target of any service that apprise knows."""

    def __init__(self, service: Any) -> None:
        self._service, self._apprise = service, Apprise(service)
        self._most = min(service.body_maxlen, _MOST_CHARACTERS.get(type(service).__name__, service.body_maxlen))

    def fits(self, message: Message) -> bool:
        # A service without titles gets the title as the body's first line.
        text = message.body if self._service.title_maxlen > 0 else f"{message.title}\r\n{message.body}"
        most_lines = self._service.body_max_line_count
        return len(text) <= self._most * _ROOM_FOR_ESCAPES and not 0 < most_lines <= text.count("\n")

    def send(self, message: Message) -> None:
        kind = _KINDS[message.severity]
        with (
            recording_failures() as failures,
            self._apprise.notify(
                message.body, message.title, kind, body_format="text", log_level=logging.DEBUG
            ) as sent,
        ):
            if sent:
                return
            reason = " ".join(entry.message for entry in sent.logs() if _tells_the_cause(entry))
        raise failures[-1] if failures else DeliveryError(textwrap.shorten(reason, 600) or "no reason was given")


def _tells_the_cause(entry: Any) -> bool:
    """Whether a line of apprise's log may be shown. Its other debugging lines may hold secrets."""
    return entry.level not in ("DEBUG", "INFO") or entry.message.startswith("Socket Exception")

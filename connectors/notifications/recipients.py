"""Who is told. A recipient's URL is a secret: nothing here shows or stores it."""

import re
from collections.abc import Iterator, Sequence, Set
from copy import copy
from dataclasses import dataclass, field, replace
from hashlib import sha256
from typing import Any
from urllib.parse import unquote

from pydantic import SecretStr

from btpf.errors import DeliveryError
from btpf.results import Alert
from connectors.notifications.channel import Channel, Message
from connectors.notifications.mail import Mailbox, MailServer
from connectors.notifications.settings import NotificationSettings, is_email_address
from connectors.text.decoding import read_text


@dataclass(frozen=True)
class Recipient:
    """One address, channel or webhook. Each is sent to by itself, so that one that is refused harms no other."""

    id: str
    url_id: str
    """What the first release knew the whole URL by."""
    name: str
    channel: Channel = field(repr=False)
    secrets: tuple[str, ...] = field(default=(), repr=False)
    owners: frozenset[str] = frozenset()
    """The owners whose alerts it gets, in lower case. The empty name stands for the whole lab."""

    def send(self, message: Message) -> None:
        """Send the message, or raise a DeliveryError that shows no secret."""
        try:
            self.channel.send(message)
        except DeliveryError as error:
            reason = str(error)
            for secret in self.secrets:
                # A short part, such as "api", is blanked only as a word, or the reason could not be read.
                reason = re.sub(
                    re.escape(secret) if len(secret) > 5 else rf"(?<!\w){re.escape(secret)}(?!\w)", "…", reason
                )
            error.args = (reason,)
            raise


class Routing:
    """Decides who gets an alert: the lab's recipients, those of its cell's owner, or both."""

    def __init__(self, recipients: Sequence[Recipient], owners_only: bool) -> None:
        self._recipients, self._owners_only = recipients, owners_only
        self._known = {owner for one in recipients for owner in one.owners}

    def is_for(self, recipient: Recipient, alert: Alert) -> bool:
        owner = alert.owner.strip().casefold()
        if not alert.cell_id:  # an owner's digest is theirs alone, and the rest is for the lab, if it has recipients
            return owner in recipient.owners or not (owner or "" in self._known)
        return recipient in self._told_of(owner)

    def has_a_gap(self, failing_ids: Set[str]) -> bool:
        """Whether all fail who would be told of some owner's cells, or of cells without an owner."""
        return any(all(one.id in failing_ids for one in self._told_of(owner)) for owner in self._known)

    def _told_of(self, owner: str) -> Sequence[Recipient]:
        """Who gets the alerts of this owner's cells. Where that would be nobody, it is everybody."""
        audience = {owner} if self._owners_only and owner in self._known else {owner, ""}
        return [one for one in self._recipients if one.owners & audience] or self._recipients


def recipients_of(settings: NotificationSettings) -> list[Recipient]:
    """Every recipient that the settings name, each once."""
    server = MailServer(settings) if settings.smtp_host else None
    found: dict[str, Recipient] = {}
    for owner, place, text in _entries(settings):
        for one in [_at_address(server, text, place)] if server and is_email_address(text) else _at_url(text, place):
            first = found.get(one.id, one)
            found[one.id] = replace(first, owners=first.owners | {owner.casefold()})
    return list(found.values())


def _entries(settings: NotificationSettings) -> Iterator[tuple[str, str, str]]:
    """Each URL or e-mail address, after its owner and the place where it stands."""
    for address in settings.email_to:
        yield "", "notifications.email_to", address
    for number, url in enumerate(_each_url(settings.urls), start=1):
        yield "", f"URL {number} of notifications.urls", url
    if settings.urls_file:
        for number, line in enumerate(map(str.strip, read_text(settings.urls_file).splitlines()), start=1):
            if line and not line.startswith("#"):
                yield "", f"line {number} of {settings.urls_file}", line
    for owner, given in settings.owners.items():
        for number, url in enumerate(_each_url(given), start=1):
            yield owner.strip(), f"recipient {number} of the owner {owner}", url


def _each_url(given: tuple[SecretStr, ...] | SecretStr) -> list[str]:
    texts = (given,) if isinstance(given, SecretStr) else given
    return [url for text in texts for url in re.split(r"\s+(?=[\w+]+://)", text.get_secret_value().strip()) if url]


def _at_address(server: MailServer, address: str, place: str) -> Recipient:
    identity = _mail_id(server.host, server.port, address)
    return Recipient(identity, identity, f"{place} (E-Mail to {address})", Mailbox(server, address))


def _at_url(url: str, place: str) -> list[Recipient]:
    # apprise is slow to import, and only needed when there is a URL.
    from connectors.notifications.chat import chat_channel
    from connectors.notifications.services import AppriseChannel, service_at

    service = service_at(url, place)
    is_mail = hasattr(service, "bcc")

    def recipient(narrowed: Any, place: str, target: str = "") -> Recipient:
        parts = re.findall(r"[^:/@?&=,]{3,}", url.partition("://")[2])
        parts = [part for part in [*parts, service.password] if part and not (is_mail and part in target.split("@"))]
        return Recipient(
            _mail_id(service.host, service.port, target) if is_mail else _digest(f"{url}{target}"),
            _digest(url),
            f"{place} ({service.service_name}{f' to {target}' if is_mail else ''})",
            chat_channel(narrowed) or AppriseChannel(narrowed),
            tuple(sorted({*parts, *map(unquote, parts)}, key=len, reverse=True)),
        )

    plural = "channels" if type(service).__name__ == "NotifySlack" else "targets"
    targets = getattr(service, plural, None)
    if is_mail and isinstance(targets, list):
        named = [*targets, *((False, address) for address in sorted(service.cc | service.bcc))]
        good = [recipient(_with(service, targets=[one], cc=set(), bcc=set()), place, one[1]) for one in named]
        # What is no address at all fails as a recipient of its own, and so is reported.
        bad = getattr(service, "invalid_targets", ())
        return [*good, *(recipient(_with(service, targets=[]), place, str(text)) for text in bad)]
    if isinstance(targets, list) and len(targets) > 1 and (plural == "channels" or len(targets) == len(service)):
        return [
            recipient(_with(service, **{plural: [target]}), f"target {number} of {place}", str(target))
            for number, target in enumerate(targets, start=1)
        ]
    return [recipient(service, place)]


def _with(service: Any, **changes: object) -> Any:
    narrowed = copy(service)
    for name, value in changes.items():
        setattr(narrowed, name, value)
    return narrowed


def _mail_id(host: str, port: int, address: str) -> str:
    """An id that stays when the login or another address is mended, and when a URL gives way to plain settings."""
    return _digest(f"{host} {port} {address}")


def _digest(text: str) -> str:
    return sha256(text.encode()).hexdigest()[:16]

"""The `[notifications]` table of the settings."""

import re
from email.utils import parseaddr
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, SecretStr, field_validator, model_validator
from pydantic_settings import NoDecode

from btpf.results import Severity
from btpf.settings_table import SettingsTable

Address = Annotated[str, Field(pattern=r"^https?://[^\s?#]+$")]


def is_email_address(text: str) -> bool:
    return re.fullmatch(r"[\w.!#$%&'*+=^`{|}~-]+@[\w-]+(\.[\w-]+)*", text) is not None


class NotificationSettings(SettingsTable):
    """Who is told of alerts."""

    email_to: Annotated[tuple[str, ...], NoDecode] = ()
    """The e-mail addresses to tell. They need smtp_host."""
    email_from: str | None = None
    """The sender. By default it is smtp_username, if that is an address."""
    smtp_host: str | None = Field(default=None, pattern=r"^[\w.-]+$")
    """The mail server's name, without a port."""
    smtp_port: int | None = Field(default=None, ge=1, le=65535)
    """By default 587 with a login, 25 without one, and 465 with smtp_security = "tls"."""
    smtp_username: str | None = None
    """The login. A relay needs none."""
    smtp_password: SecretStr | None = None
    """The login's password. It is better given as RIGWATCH_NOTIFICATIONS__SMTP_PASSWORD, or in a file."""
    smtp_password_file: Path | None = None
    """A file that holds the password."""
    smtp_security: Literal["auto", "starttls", "tls", "none"] = "auto"
    """With "auto" it is TLS from the start on port 465, and elsewhere STARTTLS, which only a relay may lack."""
    smtp_ca_file: Path | None = None
    """The certificate of the authority that signed the server's, if this computer does not trust it already."""
    urls: tuple[SecretStr, ...] | SecretStr = ()
    """One URL for each other recipient: Slack, Teams, a webhook, or any that apprise knows. They hold passwords, so
    they are better given as RIGWATCH_NOTIFICATIONS__URLS, with spaces between them, or in a file."""
    urls_file: Path | None = None
    """A file of more such URLs, one on each line. A line that starts with # is a comment."""
    owners: dict[str, tuple[SecretStr, ...] | SecretStr] = Field(default_factory=dict)
    """The recipients of each owner in the cell list, as e-mail addresses or URLs: {anna = ["anna@example.org"]}."""
    owners_only: bool = False
    """Whether the alerts of such an owner's cells go to that owner alone, and not also to the lab's recipients."""
    min_severity: Severity = "info"
    """Milder alerts are stored and shown, and nobody is told of them."""
    grafana_url: Address | None = None
    """Grafana's address as the recipients reach it. If it is set, links lead there."""
    page_url: Address = "http://127.0.0.1:8750"
    """The built-in page's address as the recipients reach it."""
    group_wait_s: float = Field(default=10.0, ge=0)
    """How long an alert waits for others of its rig."""
    group_from: int = Field(default=5, ge=2)
    """This many waiting alerts of one rig, or more, go as one message."""
    longest_retry_s: float = Field(default=300.0, gt=0)
    """The pause before trying a recipient again doubles from one second up to this."""

    @field_validator("email_to", mode="before")
    @classmethod
    def _split_addresses(cls, given: object) -> object:
        """Take one text of several addresses too, as an environment variable gives them, with or without JSON."""
        return re.findall(r'[^\s,;"\[\]]+', given) if isinstance(given, str) else given

    @model_validator(mode="after")
    def _check_mail(self) -> Self:
        sender = [parseaddr(self.email_from)[1] or self.email_from] if self.email_from else []
        for address in (*self.email_to, *sender):
            if not is_email_address(address):
                raise ValueError(f"{address!r} is not an e-mail address")
        if self.email_from and not self.email_from.isprintable():
            raise ValueError("email_from must be one line")
        if self.email_to and not self.smtp_host:
            raise ValueError("email_to needs smtp_host, the mail server's name")
        if any(not owner.strip() for owner in self.owners):
            raise ValueError("an owner needs a name")
        return self

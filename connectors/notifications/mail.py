"""E-mail through the SMTP server that the settings name."""

import smtplib
import socket
import ssl
from base64 import b64encode
from contextlib import closing, suppress
from email.message import EmailMessage
from email.policy import SMTP
from email.utils import formatdate, make_msgid, parseaddr
from typing import Final

from btpf.errors import DeliveryError, RigwatchError
from connectors.notifications.channel import Message, explain_connection_error
from connectors.notifications.settings import NotificationSettings, is_email_address
from connectors.secrets import read_secret

IMPLICIT_TLS_PORT: Final = 465
_LONGEST_BODY: Final = 200_000
_TIMEOUT_S: Final = 15.0


def default_sender(login: str | None) -> str:
    """The login if it is an address, since providers refuse any other sender. Else one at this computer."""
    return login if login and is_email_address(login) else f"rigwatch@{socket.gethostname()}"


class MailServer:
    """An SMTP server, with the login and the sender to use on it."""

    def __init__(self, settings: NotificationSettings) -> None:
        assert settings.smtp_host
        self.host, self._login, self._security = settings.smtp_host, settings.smtp_username, settings.smtp_security
        usual_port = IMPLICIT_TLS_PORT if self._security == "tls" else 587 if self._login else 25
        self.port = settings.smtp_port or usual_port
        if self._security == "auto" and self.port == IMPLICIT_TLS_PORT:
            self._security = "tls"
        self._sender = settings.email_from or default_sender(self._login)
        self._password = read_secret(settings.smtp_password, settings.smtp_password_file, "notifications.smtp_password")
        if bool(self._login) != bool(self._password):
            raise RigwatchError("set notifications.smtp_username and smtp_password together, or neither for a relay")
        self._tls = ssl.create_default_context()
        try:
            if settings.smtp_ca_file:
                self._tls.load_verify_locations(settings.smtp_ca_file)
        except OSError as error:
            raise RigwatchError(
                f"notifications.smtp_ca_file: cannot read certificates from {settings.smtp_ca_file}: {error.strerror}"
            ) from None

    def send(self, message: Message, address: str) -> None:
        """Send the message to one address, or raise DeliveryError with the cause and the setting to check."""
        try:
            with closing(self._connect()) as connection:
                self._secure(connection)
                if self._login:
                    self._log_in(connection, self._login)
                connection.send_message(self._mail(message, address))
                with suppress(OSError):  # the message has been taken, so it must not be sent again
                    connection.quit()
        except (OSError, UnicodeError) as error:
            raise DeliveryError(f"{self.host}:{self.port}: {self._explain(error)}") from None

    def _connect(self) -> smtplib.SMTP:
        if self._security == "tls":
            return smtplib.SMTP_SSL(self.host, self.port, timeout=_TIMEOUT_S, context=self._tls)
        return smtplib.SMTP(self.host, self.port, timeout=_TIMEOUT_S)

    def _secure(self, connection: smtplib.SMTP) -> None:
        connection.ehlo_or_helo_if_needed()
        if self._security in ("tls", "none"):
            return
        if connection.has_extn("starttls"):
            connection.starttls(context=self._tls)
            connection.ehlo_or_helo_if_needed()
        elif self._login or self._security == "starttls":
            raise smtplib.SMTPNotSupportedError(
                'it offers no STARTTLS, so nothing was sent: check smtp_port, or set smtp_security = "none"'
            )

    def _log_in(self, connection: smtplib.SMTP, login: str) -> None:
        """Log in with one attempt. smtplib's own `login` makes one for each method, and takes only ASCII."""
        methods = connection.esmtp_features.get("auth", "").upper().split()
        if "PLAIN" in methods:
            answer = _authenticate(connection, "PLAIN", [f"\0{login}\0{self._password}"])
        elif "LOGIN" in methods:
            answer = _authenticate(connection, "LOGIN", [login, self._password])
        else:
            answer = connection.login(login, self._password)
        if answer[0] != 235:
            raise smtplib.SMTPAuthenticationError(*answer)

    def _mail(self, message: Message, address: str) -> EmailMessage:
        mail = EmailMessage(policy=SMTP.clone(cte_type="7bit"))
        mail["From"], mail["To"], mail["Subject"] = self._sender, address, message.title
        mail["Date"] = formatdate(localtime=True)
        mail["Message-ID"] = make_msgid(domain=parseaddr(self._sender)[1].rpartition("@")[2])
        mail["Auto-Submitted"] = "auto-generated"  # no out-of-office replies
        mail.set_content(message.body)
        return mail

    def _explain(self, error: Exception) -> str:
        if isinstance(error, smtplib.SMTPAuthenticationError):
            words = _words(error.smtp_code, error.smtp_error)
            return f"it refused the login of {self._login} ({words}): check smtp_username and smtp_password"
        if isinstance(error, smtplib.SMTPRecipientsRefused):
            return f"it refused the address ({_words(*next(iter(error.recipients.values())))})"
        if isinstance(error, smtplib.SMTPSenderRefused | smtplib.SMTPDataError):
            words = _words(error.smtp_code, error.smtp_error)
            return f"it refused a message from {self._sender} ({words}): check email_from and smtp_username"
        if isinstance(error, smtplib.SMTPResponseException):
            return f"it answered {_words(error.smtp_code, error.smtp_error)}"
        if isinstance(error, smtplib.SMTPException) and not error.__context__:
            return str(error)
        remedy = "check smtp_host, smtp_port and smtp_security"
        if isinstance(error, ssl.SSLCertVerificationError):
            remedy = "check smtp_host, or name the certificate's authority in smtp_ca_file"
        return f"{explain_connection_error(error)}: {remedy}"


class Mailbox:
    """The channel to one e-mail address."""

    def __init__(self, server: MailServer, address: str) -> None:
        self._server, self._address = server, address

    def fits(self, message: Message) -> bool:
        return len(message.body) <= _LONGEST_BODY

    def send(self, message: Message) -> None:
        self._server.send(message, self._address)


def _authenticate(connection: smtplib.SMTP, method: str, responses: list[str]) -> tuple[int, bytes]:
    answer = connection.docmd("AUTH", method)
    for response in responses:
        if answer[0] == 334:
            answer = connection.docmd(b64encode(response.encode()).decode())
    return answer


def _words(code: int, text: bytes | str) -> str:
    return " ".join([str(code), *(text if isinstance(text, str) else text.decode(errors="replace")).split()])[:300]

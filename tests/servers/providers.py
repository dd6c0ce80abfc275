"""Stand-ins on loopback for a mail provider, Slack and Teams. Each does what its service documents, and no more."""

import html
import json
import re
import ssl
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import trustme
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from tests.servers.recipients import Inbox, Mailbox


def server_tls(authority_file):
    """A server's TLS context for 127.0.0.1. The certificate of its authority is written to the file."""
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(authority_file)
    return context


class MailProvider(Mailbox):
    """Submission as in RFC 8314: TLS, then a login. Like Microsoft 365, it refuses a sender other than the login."""

    login, password = "rig@lab.example", "wh@t?s/up#ü"

    def __init__(self, folder, implicit_tls=False, methods=("LOGIN", "PLAIN")):
        super().__init__()
        self.authority = folder / "authority.pem"
        tls = server_tls(self.authority)
        # aiosmtpd knows of TLS only where it has set it up itself.
        secure = {"tls_context": tls, "require_starttls": True, "auth_required": True}
        self._options = {"ssl_context": tls, "auth_require_tls": False} if implicit_tls else secure
        self._options["auth_exclude_mechanism"] = {"LOGIN", "PLAIN"} - set(methods)
        self.logins = 0

    def start(self):
        self._controller = Controller(
            self,
            "127.0.0.1",
            self.port,
            server_hostname="127.0.0.1",
            ready_timeout=60,
            authenticator=self._authenticate,
            **self._options,
        )
        self._controller.start()

    def _authenticate(self, server, session, envelope, mechanism, given):
        self.logins += 1
        return AuthResult(success=tuple(given) == (self.login.encode(), self.password.encode()), handled=False)

    async def handle_DATA(self, server, session, envelope):
        if not session.authenticated:
            return "530 5.7.57 Client not authenticated to send mail"
        if envelope.mail_from != self.login:
            return "554 5.2.252 SendAsDenied"
        return await super().handle_DATA(server, session, envelope)


class WebService(Inbox):
    """Answers each POST with `answer`, after it has given out the `refusals`."""

    def __init__(self, tls=None):
        super().__init__()
        self.refusals = []
        """The status, headers and text of each."""
        self.asked_s = []
        self._server = ThreadingHTTPServer(("127.0.0.1", self.port), _Handler)
        self._server.service = self
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()

    def answer(self, path, headers, content):
        payload = json.loads(content)
        self.received.append((payload["title"], payload["message"]))
        return 200, {}, ""


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        service, content = self.server.service, self.rfile.read(int(self.headers["Content-Length"]))
        service.asked_s.append(time.time())
        status, headers, text = (
            service.refusals.pop(0) if service.refusals else service.answer(self.path, self.headers, content)
        )
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *_):
        pass


class Slack(WebService):
    """It keeps the preview and the text as a reader sees them. An attachment is cut at 8,000 characters."""

    def __init__(self):
        super().__init__()
        self.controls = []
        """What stood in angle brackets: links and mentions."""

    def answer(self, path, headers, content):
        payload, is_bot = json.loads(content), path == "/api/chat.postMessage"
        if is_bot and (headers["Authorization"], payload["channel"]) != ("Bearer xoxb-1-secret", "#lab"):
            return 200, {}, '{"ok":false,"error":"channel_not_found"}'
        if not is_bot and path != "/services/T1/B2/secretsecret":
            return 404, {}, "no_service"
        (attachment,) = payload["attachments"]
        texts = payload.get("text") or attachment.get("fallback", ""), attachment["text"][:8000]
        self.controls += [html.unescape(found) for text in texts for found in re.findall("<(.*?)>", text)]
        self.received.append(tuple(html.unescape(re.sub("<(.*?)>", r"\1", text)) for text in texts))
        return 200, {}, '{"ok":true}' if is_bot else "ok"


class Teams(WebService):
    """A workflow of the Power Platform. A TextBlock is Markdown, a TextRun is not, and 28 KB is the most."""

    def __init__(self, folder):
        self.authority = folder / "teams.pem"
        super().__init__(server_tls(self.authority))
        self.url = f"workflows://127.0.0.1:{self.port}/flow1/secretsignature?pa=yes"
        self.links = []

    def answer(self, path, headers, content):
        address = urlsplit(path)
        if address.path != "/powerautomate/automations/direct/workflows/flow1/triggers/manual/paths/invoke":
            return 404, {}, ""
        if parse_qs(address.query)["sig"] != ["secretsignature"]:
            return 401, {}, ""
        if len(content) <= 28_000:  # a larger card fails in the workflow, after the request has been accepted
            (attachment,) = json.loads(content)["attachments"]
            assert attachment["contentType"] == "application/vnd.microsoft.card.adaptive"
            title, *lines = map(self._shown, attachment["content"]["body"])
            self.received.append((title, "\n".join(lines)))
        return 202, {}, ""

    def _shown(self, block):
        if block["type"] == "RichTextBlock":
            return "".join(run["text"] for run in block["inlines"])
        self.links += re.findall(r"\[.*?\]\((.*?)\)", block["text"])
        return re.sub(r"\[(.*?)\]\(.*?\)|[*_]", r"\1", block["text"]).replace("\n", " ")

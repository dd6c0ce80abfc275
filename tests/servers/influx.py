"""A real InfluxDB on loopback, and a forwarder that gives it the write path of newer versions, TLS and faults."""

import base64
import http.client
import itertools
import json
import re
import shutil
import ssl
import subprocess
import threading
import time
from contextlib import closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlencode, urlsplit

import pytest

from tests.support import free_port, unavailable

CONFIGURATION = """
reporting-enabled = false
reporting-disabled = true
bind-address = "127.0.0.1:{backup_port}"
[meta]
dir = '{folder}/meta'
[data]
dir = '{folder}/data'
wal-dir = '{folder}/wal'
query-log-enabled = false
[monitor]
store-enabled = false
[http]
bind-address = "127.0.0.1:{port}"
log-enabled = false
"""


class InfluxServer:
    """`url` is the server itself, which on Debian is too old for /api/v2/write."""

    def __init__(self, folder):
        self.folder = folder
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self._process = None
        self._bucket_numbers = itertools.count()

    def start(self):
        """Start, or start again on the same port and data."""
        if self._process:
            return
        configuration = self.folder / "influxdb.conf"
        text = CONFIGURATION.format(folder=self.folder, port=self.port, backup_port=free_port())
        configuration.write_text(text, encoding="utf-8")
        log = self.folder / "influxd.log"
        with log.open("ab") as output:
            self._process = subprocess.Popen(["influxd", "-config", configuration], stdout=output, stderr=output)
        deadline = time.monotonic() + 120
        while self._process.poll() is None and time.monotonic() < deadline:
            with suppress(OSError):
                self.request("GET", "/ping")
                return
            time.sleep(0.05)
        self.stop()
        pytest.fail(f"InfluxDB did not start:\n{log.read_text(encoding='utf-8')[-2000:]}")

    def stop(self):
        if self._process:
            self._process.kill()
            self._process.wait()
            self._process = None

    def new_bucket(self):
        """A name that no other test uses. The writer creates the database."""
        return f"bucket_{next(self._bucket_numbers)}"

    def request(self, method, path, body=None, headers=None):
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=120)) as connection:
            connection.request(method, path, body, headers or {})
            response = connection.getresponse()
            return response.status, response.read()

    def query(self, bucket, influxql):
        """Rows as dicts of tags and columns, with `time` in nanoseconds; none while the database does not exist."""
        form = urlencode({"db": bucket, "q": influxql, "epoch": "ns"})
        status, body = self.request("POST", "/query", form, {"Content-Type": "application/x-www-form-urlencoded"})
        assert status == 200, f"{influxql}: {body}"
        (result,) = json.loads(body)["results"]
        if "error" in result:
            assert "database not found" in result["error"], f"{influxql}: {result['error']}"
        return [
            {**series.get("tags", {}), **dict(zip(series["columns"], values, strict=True))}
            for series in result.get("series", [])
            for values in series.get("values", [])
        ]

    def dump(self, bucket):
        """Every row of every measurement, less what the wall clock decides. Two runs can be compared with ==."""
        names = sorted({row["name"] for row in self.query(bucket, "SHOW MEASUREMENTS")} - {"pipeline", "heartbeat"})
        return {
            name: [
                {column: value for column, value in row.items() if column != "set_aside_s"}
                for row in self.query(bucket, f'SELECT * FROM "{name}" GROUP BY *')
            ]
            for name in names
        }

    @contextmanager
    def forwarder(self, token=None, tls=False, reader=None):
        forwarder = Forwarder(self, token, tls, reader)
        threading.Thread(target=forwarder.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield forwarder
        finally:
            forwarder.shutdown()
            forwarder.server_close()


class Forwarder(ThreadingHTTPServer):
    """Answers as InfluxDB 2.9.1 does, and passes the work on. Set an attribute at any time to bring on its fault.

    `reader` is a login, `user:password`. It counts only as basic authentication, and only for queries that read.
    """

    version = "v2.9.1"
    down = False
    """Connections are dropped unanswered."""
    delay_s = 0.0
    """The answer to a write comes this long after the write has happened."""
    refuse = None
    """A batch in which this text occurs is refused whole, as InfluxDB 3 does, with InfluxDB 2's status."""
    answer = None
    """A status and a message to give to every write."""

    def __init__(self, influx, token, tls, reader):
        super().__init__(("127.0.0.1", 0), ForwardingHandler)
        self.influx = influx
        self.token, self.reader = token, reader
        self.paths = []
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}"
        self.ca_file = None
        if tls:
            import trustme

            authority = trustme.CA()
            self.ca_file = influx.folder / f"authority-{self.server_port}.pem"
            authority.cert_pem.write_to_path(self.ca_file)
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            authority.issue_cert("127.0.0.1").configure_cert(context)
            self.socket = context.wrap_socket(self.socket, server_side=True)

    def forward(self, target, body, authorization):
        path, parameters = urlsplit(target).path, dict(parse_qsl(urlsplit(target).query))
        self.paths.append(path)
        if path == "/ping":
            return 204, b""
        statement = {**parameters, **dict(parse_qsl(body.decode()))}.get("q", "") if path == "/query" else ""
        may_read = self.reader and authorization == f"Basic {base64.b64encode(self.reader.encode()).decode()}"
        is_reading = may_read and statement.startswith(("SELECT", "SHOW"))
        if self.token and authorization != f"Token {self.token}" and not is_reading:
            return 401, b'{"code":"unauthorized","message":"Unauthorized"}'
        if statement.startswith(("DROP SERIES", "SHOW DIAGNOSTICS")):
            return 200, b'{"results":[{"statement_id":0,"error":"not implemented"}]}'
        if path != "/api/v2/write":
            return self.influx.request("POST", target, body)
        if self.answer:
            return _error(*self.answer)
        if self.refuse and self.refuse.encode() in body:
            return _error(422, "failure writing points to database")
        assert parameters["org"] and parameters["precision"] == "ns"
        answer = self.influx.request("POST", f"/write?{urlencode({'db': parameters['bucket']})}", body)
        time.sleep(self.delay_s)
        if old := re.search(rb"beyond retention policy dropped=(\d+)", answer[1]):
            dropped = f"dropped {int(old[1])} points outside retention policy of duration 720h0m0s"
            return _error(422, f"failure writing points to database: partial write: {dropped}")
        return answer


class ForwardingHandler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.server.down:
            return
        with suppress(OSError, http.client.HTTPException):  # the server is stopped, or the client gave up
            status, answer = self.server.forward(self.path, body, self.headers.get("Authorization"))
            self.send_response(status)
            self.send_header("X-Influxdb-Version", self.server.version)
            self.send_header("Content-Length", str(len(answer)))
            self.end_headers()
            self.wfile.write(answer)

    do_GET = do_POST

    def log_message(self, *_):
        pass


def _error(status, message):
    return status, json.dumps({"code": "error", "message": message}).encode()


@contextmanager
def running_influx(folder):
    if not shutil.which("influxd"):
        unavailable("InfluxDB (influxd) is not installed")
    server = InfluxServer(folder)
    server.start()
    try:
        yield server
    finally:
        server.stop()


@pytest.fixture(scope="session")
def influx_server(tmp_path_factory):
    with running_influx(tmp_path_factory.mktemp("influx")) as server:
        yield server


@pytest.fixture
def influx(influx_server):
    """The session's server, running. Keep to a bucket of your own: `influx.new_bucket()`."""
    yield influx_server
    influx_server.start()

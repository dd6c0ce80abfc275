"""Serving an application from a background thread."""

import errno
import socket
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Final

import uvicorn
from starlette.types import ASGIApp

from btpf.errors import RigwatchError
from connectors.web.guard import guarded, token_for
from connectors.web.settings import WebSettings

_SHUTDOWN_GRACE_S: Final = 6  # longer than a stopping destination waits for its broker, so that the client gets its 503


@contextmanager
def serving(
    app: ASGIApp,
    host: str,
    port: int,
    settings: WebSettings,
    write_token: str | None = None,
    projects: Mapping[str, str] | None = None,
) -> Iterator[str]:
    """Serve the application behind the guard, and give its URL. Port 0 picks a free one.

    `projects` has the tokens that are limited to a project. Only an application that obeys the limit may take them.
    """
    config = uvicorn.Config(
        guarded(app, token_for(host, settings), write_token, projects),
        log_config=None,
        log_level="error",
        access_log=False,  # a browser's first request has the token in its URL
        lifespan="off",
        ws="none",
        server_header=False,
        timeout_graceful_shutdown=_SHUTDOWN_GRACE_S,
    )
    server = uvicorn.Server(config)
    # The socket listens before the thread starts, so an early request waits in its queue instead of failing.
    with _listen(host, port) as listener:
        url = _url(host, listener.getsockname()[1])
        thread = threading.Thread(target=server.run, args=([listener],), name="web", daemon=True)
        thread.start()
        try:
            yield url
        finally:
            server.should_exit = True
            thread.join(_SHUTDOWN_GRACE_S + 1)


def _listen(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, OverflowError) as error:
        if isinstance(error, OSError) and error.errno == errno.EADDRINUSE:
            raise RigwatchError(
                f"port {port} of {host} is taken, perhaps by another rigwatch: stop that, or choose another with --port"
            ) from None
        raise RigwatchError(f"cannot listen on port {port} of {host}: {error}; check --host and --port") from None
    # asyncio sets this only on sockets that it made itself; without it every answer waits 40 ms for an ACK.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _url(host: str, port: int) -> str:
    name = socket.gethostname() if host in ("", "0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    return f"http://{name}:{port}"

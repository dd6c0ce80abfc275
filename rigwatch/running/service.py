"""What the worker and the sink share as processes: logs, the metrics port, and how they end."""

import logging
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Final, NoReturn

from connectors.observability.logs import start_logging
from connectors.observability.monitor import Monitor
from connectors.secrets import read_secret
from rigwatch.settings.tables import Settings

_GRACE_S: Final = 8.0
_RESTART_PAUSE_S: Final = 1.0

_log = logging.getLogger(__name__)


@contextmanager
def monitored(
    process: str, settings: Settings, stop: threading.Event, host: str, port: int | None, log_format: str
) -> Iterator[Monitor]:
    kafka, influx = settings.kafka_client, settings.influx_client
    secrets = [
        read_secret(kafka.password, kafka.password_file, "kafka_client.password"),
        read_secret(influx.token, influx.token_file, "influx_client.token") if process == "sink" else "",
    ]
    start_logging(log_format == "json", secrets)
    threading.Thread(target=_end_in_time, args=(stop,), name="deadline", daemon=True).start()
    monitor = Monitor(process)
    with ExitStack() as stack:
        if port is not None:
            from connectors.web.server import serving

            url = stack.enter_context(serving(monitor.application(), host, port, settings.web))
            _log.info("serving /health and /metrics", extra={"url": url})
        yield monitor


def start_afresh(cause: Exception, stop: threading.Event) -> NoReturn:
    """Become a new run of the same command, under the same process id. That is as safe as a kill and a start."""
    _log.error("starting afresh from the last checkpoint: %s", cause)
    if stop.wait(_RESTART_PAUSE_S):
        end_now()
    os.execv(sys.executable, sys.orig_argv)


def end_now() -> NoReturn:
    """Without waiting for clients' threads that still hope for a server."""
    _log.info("stopped")
    os._exit(0)


def _end_in_time(stop: threading.Event) -> None:
    stop.wait()
    time.sleep(_GRACE_S)
    _log.warning("a server does not answer: what is not committed will be done again at the next start")
    end_now()

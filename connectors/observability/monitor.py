"""The health and the Prometheus metrics of one process."""

import logging
import threading
import time
from collections.abc import Callable
from typing import Final, TypeVar

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Counter, Gauge, ProcessCollector, generate_latest
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from btpf.errors import DeliveryError

_STALLED_AFTER_S: Final = 60.0
_LONGEST_PAUSE_S: Final = 5.0

_log = logging.getLogger(__name__)
Answer = TypeVar("Answer")


class StoppedError(Exception):
    """The process was told to stop while it waited."""


class Monitor:
    """Healthy when no part has trouble and the main loop has shown a sign of life lately."""

    def __init__(self, process: str) -> None:
        self._process = process
        self._registry = CollectorRegistry()
        self._troubles = {process: "starting"}
        self._alive_s = time.monotonic()
        ProcessCollector(registry=self._registry)
        self.gauge("healthy", "1 while /health answers 200").set_function(lambda: not self.troubles())

    def counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"rigwatch_{self._process}_{name}", meaning, labels, registry=self._registry)

    def gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"rigwatch_{self._process}_{name}", meaning, labels, registry=self._registry)

    def report(self, part: str, trouble: str = "") -> None:
        """Say what keeps a part from working, or that nothing does."""
        if part == self._process:
            self._alive_s = time.monotonic()
        self._troubles[part] = trouble

    def troubles(self) -> dict[str, str]:
        found = {part: trouble for part, trouble in self._troubles.copy().items() if trouble}
        if not found and (quiet_s := time.monotonic() - self._alive_s) > _STALLED_AFTER_S:
            return {self._process: f"stalled for {quiet_s:.0f} s"}
        return found

    def persist(self, part: str, attempt: Callable[[], Answer], stop: threading.Event) -> Answer:
        """Try until it works, as an unhealthy process meanwhile. Raises StoppedError."""
        pause_s = 0.25
        while True:
            try:
                answer = attempt()
            except DeliveryError as error:
                if self._troubles.get(part) != str(error):
                    _log.warning("waiting: %s", error, extra={"part": part})
                self.report(part, str(error))
                if stop.wait(pause_s):
                    raise StoppedError from None
                pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)
            else:
                if self._troubles.get(part):
                    _log.info("working again", extra={"part": part})
                self.report(part)
                return answer

    def application(self) -> Starlette:
        async def health(_: Request) -> Response:
            troubles = self.troubles()
            return JSONResponse({"healthy": not troubles, "troubles": troubles}, 503 if troubles else 200)

        async def metrics(_: Request) -> Response:
            return Response(generate_latest(self._registry), media_type=CONTENT_TYPE_LATEST)

        return Starlette(routes=[Route("/health", health), Route("/metrics", metrics)])

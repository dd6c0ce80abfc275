"""What runs beside every long-running command: its heartbeat, the outside ping, the digest and checks of the lab."""

import logging
import socket
import threading
import time
import urllib.request
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPException
from pathlib import Path
from typing import Final

from btpf.errors import RigwatchError
from btpf.results import Alert, Heartbeat
from connectors.notifications.notifier import Notifier
from connectors.store import open_store
from connectors.store.queries.cells import statuses
from connectors.store.writer import StoreWriter
from rigwatch.running.digest import digest_day, digests
from rigwatch.running.disk_space import DiskWatch
from rigwatch.running.wiring import open_destination
from rigwatch.settings.tables import Settings
from stream_app.alerts.groups import GroupComparer

_STALLED_AFTER_S: Final = 900.0
_COMPARE_EVERY_BEATS: Final = 30
_PING_TIMEOUT_S: Final = 10.0
_END_WITHIN_S: Final = 2.0

_log = logging.getLogger(__name__)


class Supervisor:
    """Each job may fail without harm to the others or to the command. Its failure is then one of the problems."""

    def __init__(
        self,
        process: str,
        settings: Settings,
        store: Path | None,
        kafka: str | None,
        notifier: Notifier | None,
        send_beat: Callable[[Heartbeat], None],
    ) -> None:
        self._process, self._settings, self._store, self._kafka = process, settings, store, kafka
        self._notifier, self._send_beat = notifier, send_beat
        self._disk = DiskWatch(store.absolute().parent, settings.monitoring.least_free_disk_gb) if store else None
        self._groups = GroupComparer(settings.rules)
        self._reported: tuple[str, ...] = ()
        self._alive_s: float | None = None
        self._failures: dict[str, str] = {}
        self._digest_day: int | None = None

    def alive(self, problems: Sequence[str] = ()) -> None:
        """The command has done another round of its work. These things stand in its way now."""
        self._reported, self._alive_s = tuple(problems), time.monotonic()

    def problems(self) -> tuple[str, ...]:
        recipients = self._notifier.problems() if self._notifier else []
        disk = [self._disk.problem] if self._disk and self._disk.problem else []
        return *self._hindrances(), *recipients, *disk, *self._failures.copy().values()

    def beat(self, stopped: bool = False) -> None:
        beat = Heartbeat(
            process=self._process,
            host=socket.gethostname(),
            time_s=time.time(),
            interval_s=self._settings.monitoring.heartbeat_interval_s,
            stopped=stopped,
            problems=() if stopped else tuple(one for one in self.problems() if one != self._failures.get("heartbeat")),
        )
        self._send_beat(beat)

    def ping(self) -> None:
        """Only while data can flow and somebody can be told, so that the outside monitor speaks up otherwise."""
        url = self._settings.monitoring.ping_url
        if not url or self._hindrances() or "heartbeat" in self._failures:
            return
        if self._notifier and self._notifier.reaches_nobody():
            return
        try:
            urllib.request.urlopen(url.get_secret_value(), timeout=_PING_TIMEOUT_S).close()
        except (OSError, HTTPException, ValueError) as error:  # whose text may hold the URL, which is a secret
            cause = getattr(error, "reason", None) if isinstance(error, OSError) else None
            raise RigwatchError(f"monitoring.ping_url does not answer ({cause or type(error).__name__})") from None

    def check_disk(self) -> None:
        if self._disk and self._store and (alerts := self._disk.check(time.time())):
            _log.warning("%s", alerts[0].message.replace("\n", ". "))
            self._tell(alerts)
            write_to_store(self._store, alerts)

    def send_digest(self) -> None:
        at = self._settings.monitoring.digest_at
        if at is None or (day := digest_day(at, time.time())) in (None, self._digest_day):
            return
        assert day is not None
        cells = None
        if self._store:
            with closing(open_store(self._store)) as connection:
                cells = statuses(connection)
        self._tell(digests(day, self._process, self.problems(), cells))
        self._digest_day = day

    def compare_groups(self) -> None:
        if not (self._store and self._groups.labels):
            return
        with closing(open_store(self._store)) as connection:
            events = self._groups.comparisons(connection)
        if events:
            try:
                store = None if self._kafka else self._store
                with open_destination(self._settings, store=store, kafka=self._kafka, live=False) as destination:
                    destination.send(events)
            except RigwatchError:
                self._groups.forget()
                raise

    def attempt(self, name: str, job: Callable[[], None]) -> None:
        try:
            job()
        except Exception as error:
            text = f"The {name} failed: {error}"
            if name not in self._failures:
                _log.warning("%s", text, exc_info=not isinstance(error, RigwatchError | OSError))
            self._failures[name] = text
        else:
            self._failures.pop(name, None)

    def _hindrances(self) -> tuple[str, ...]:
        idle_s = 0.0 if self._alive_s is None else time.monotonic() - self._alive_s
        stalled = [f"It has not finished a round of its work for {idle_s / 60:.0f} min"] * (idle_s > _STALLED_AFTER_S)
        return *self._reported, *stalled

    def _tell(self, alerts: Sequence[Alert]) -> None:
        if self._notifier:
            self._notifier.submit(alerts)


def write_to_store(store: Path, results: Sequence[Alert | Heartbeat]) -> None:
    with closing(StoreWriter(store)) as writer, writer.transaction():
        writer.write({}, results)


@contextmanager
def heartbeat_sender(
    settings: Settings, store: Path | None, kafka: str | None, stop: threading.Event | None = None
) -> Iterator[Callable[[Heartbeat], None]]:
    """By a way of its own, so that a heartbeat never waits behind the data."""
    if kafka is None:
        assert store is not None
        yield lambda beat: write_to_store(store, [beat])
        return
    from connectors.kafka.destination import KafkaDestination

    destination = KafkaDestination(kafka, settings.kafka_client, stop)

    def send(beat: Heartbeat) -> None:
        destination.report(beat)
        destination.flush()

    yield send


@contextmanager
def supervised(
    process: str, settings: Settings, *, store: Path | None, kafka: str | None, outbox: Path | None = None
) -> Iterator[Supervisor]:
    """Leaving the block without an error says that the process was stopped on purpose."""
    outbox = outbox or (Path(f"{store}-outbox") if store else None)
    monitoring, stop, finished = settings.monitoring, threading.Event(), threading.Event()
    with ExitStack() as stack:
        notifier = stack.enter_context(closing(Notifier(settings.notifications, outbox))) if outbox else None
        send_beat = stack.enter_context(heartbeat_sender(settings, store, kafka, stop))
        supervisor = Supervisor(process, settings, store, kafka, notifier, send_beat)

        def repeat(interval_s: float, jobs: dict[str, Callable[[], None]]) -> None:
            while True:
                for name, job in jobs.items():
                    supervisor.attempt(name, job)
                if stop.wait(interval_s):
                    break
            if "heartbeat" in jobs and finished.is_set():
                supervisor.attempt("heartbeat", lambda: supervisor.beat(stopped=True))

        beat_s = monitoring.heartbeat_interval_s
        schedule = [
            (
                beat_s,
                {
                    "check of the disk": supervisor.check_disk,
                    "heartbeat": supervisor.beat,
                    "digest": supervisor.send_digest,
                },
            ),
            (monitoring.ping_interval_s, {"ping": supervisor.ping}),
            (_COMPARE_EVERY_BEATS * beat_s, {"comparison of groups": supervisor.compare_groups}),
        ]
        threads = [threading.Thread(target=repeat, args=jobs, name="supervision", daemon=True) for jobs in schedule]
        for thread in threads:
            thread.start()
        try:
            yield supervisor
            finished.set()
        finally:
            stop.set()
            deadline_s = time.monotonic() + _END_WITHIN_S
            for thread in threads:
                thread.join(max(0.0, deadline_s - time.monotonic()))

"""The checks of `rigwatch doctor`. They change nothing, but for marking the InfluxDB bucket with its version."""

import shlex
import sqlite3
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Final, Literal, NamedTuple

from msgspec.structs import replace

from btpf.cell import Cell
from btpf.definition import Definitions
from btpf.errors import RigwatchError, suggest
from btpf.results import CellStatus, Heartbeat
from connectors.delivery.dead_letters import LetterBox, copies_by_id
from connectors.heartbeats import is_late
from connectors.influx.checks import heartbeats, version_warning
from connectors.influx.writer import InfluxWriter
from connectors.kafka.cluster import Cluster
from connectors.kafka.dead_letters import TopicLetters
from connectors.kafka.definitions import DefinitionLog, scope_of
from connectors.kafka.reading import Reader
from connectors.kafka.topics import Topics, require_same_partitions
from connectors.notifications.outbox import failing_recipients
from connectors.notifications.recipients import recipients_of
from connectors.store.connection import open_store
from connectors.store.dead_letters import StoreLetters
from connectors.store.queries.cells import statuses
from connectors.store.queries.rows import select
from connectors.store.writer import StoreWriter
from dashboards.grafana.check import query_as_grafana
from rigwatch.running.disk_space import DiskWatch
from rigwatch.running.supervision import heartbeat_sender
from rigwatch.settings.tables import Settings

_OLDEST_SQLITE: Final = (3, 34)
_CONNECT_S: Final = 5.0


class Finding(NamedTuple):
    verdict: Literal["ok", "note", "FIX"]
    part: str
    text: str


def diagnose(
    load_settings: Callable[[], Settings], kafka: str | None, influx: str | None, bucket: str, store: Path | None
) -> Iterator[Finding]:
    try:
        settings = load_settings()
    except RigwatchError as error:
        yield Finding("FIX", "settings", str(error))
        return
    yield Finding("ok", "settings", f"valid, with {len(settings.rules)} alert rules")
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        remedy = f"rigwatch needs {'.'.join(map(str, _OLDEST_SQLITE))} or later, so install a newer Python"
        yield Finding("FIX", "sqlite", f"this Python has SQLite {sqlite3.sqlite_version}: {remedy}")
    yield from _or_fault("notifications", _check_notifications(settings))
    if kafka is not None:
        yield from _or_fault("kafka", _check_kafka(kafka, settings))
    if influx is not None:
        database = list(_or_fault("database", _check_influx(influx, bucket, settings)))
        yield from database
        if database[0].verdict == "ok":
            yield from _or_fault("grafana", _check_grafana(influx, bucket, settings))
    if store is not None:
        yield from _or_fault("store", _check_store(store, settings))
    if kafka is None and influx is None and store is None:
        yield Finding("note", "servers", "not checked: give --kafka and --influx, or --store")


def _or_fault(part: str, check: Iterator[Finding]) -> Iterator[Finding]:
    try:
        yield from check
    except (RigwatchError, sqlite3.DatabaseError) as error:
        yield Finding("FIX", part, str(error))


def _check_notifications(settings: Settings) -> Iterator[Finding]:
    if recipients := recipients_of(settings.notifications):
        yield Finding("ok", "notifications", f"{len(recipients)} recipients: `rigwatch notifications test` tries them")
    else:
        yield Finding("note", "notifications", "nobody is told of alerts: set email_to or urls under [notifications]")


def _check_kafka(bootstrap: str, settings: Settings) -> Iterator[Finding]:
    client = settings.kafka_client
    cluster = Cluster(bootstrap, client)
    topics = Topics(cluster)
    found = topics.partitions(min(_CONNECT_S, client.timeout_s))
    yield Finding("ok", "broker", f"{cluster} answers")
    if client.username and not client.tls:
        yield Finding("note", "broker", "the login travels unencrypted: set tls = true under [kafka_client]")
    if missing := [name for name in topics.names if name not in found]:
        yield Finding("FIX", "topics", f"missing {', '.join(missing)}: `rigwatch worker` makes them")
        return
    yield from [Finding("FIX", "topics", fault) for fault in topics.faults()] or [
        Finding("ok", "topics", f"all there, with {found[cluster.events]} partitions")
    ]
    if lack := topics.lack_of_transactions():
        yield Finding("note", "broker", f"a frozen worker cannot be shut out, since {lack}")
    with closing(Reader(cluster, cluster.worker_group)) as reader:
        log = DefinitionLog(cluster, reader)
    require_same_partitions(cluster, found, log.first_partitions)
    yield from (Finding("note", "definitions", f"passed over: {text}") for text in log.unreadable)
    yield from _check_definitions(log.latest)
    for name, group, topic in (
        ("worker", cluster.worker_group, cluster.events),
        ("sink", cluster.sink_group, cluster.results),
    ):
        with closing(Reader(cluster, group)) as reader:
            behind = f"{reader.lag(topic, found[topic])} messages are not yet committed"
        if members := topics.members(group):
            yield Finding("ok", name, f"{members} running; {behind}")
        else:
            yield Finding("note", name, f"none is running, and {behind}: start `rigwatch {name}`")
    yield _check_letters(TopicLetters(cluster))


def _check_influx(url: str, bucket: str, settings: Settings) -> Iterator[Finding]:
    with closing(InfluxWriter(url, bucket, settings.influx_client)) as writer:
        writer.check()
    yield Finding("ok", "database", f"bucket {bucket!r} can be written")
    if warning := version_warning(url, bucket, settings.influx_client):
        yield Finding("FIX", "database", warning)
    yield from _check_heartbeats(heartbeats(url, bucket, settings.influx_client), cells_run=False)


def _check_grafana(url: str, bucket: str, settings: Settings) -> Iterator[Finding]:
    verdict = query_as_grafana(url, bucket, settings.grafana_client, settings.influx_client)
    yield Finding("note" if "not checked" in verdict else "ok", "grafana", verdict)


def _check_store(path: Path, settings: Settings) -> Iterator[Finding]:
    with closing(open_store(path)) as connection:
        (verdict,) = connection.execute("PRAGMA integrity_check(1)").fetchone()
    if verdict != "ok":
        raise RigwatchError(f"{path} is damaged ({verdict}): restore it from a backup, or replay into a new store")
    yield Finding("ok", "store", f"{path} is sound")
    with closing(open_store(path)) as connection:
        cells = statuses(connection)
    (disk := DiskWatch(path.absolute().parent, settings.monitoring.least_free_disk_gb)).check(time.time())
    own = [*failing_recipients(Path(f"{path}-outbox")), *filter(None, [disk.problem])]
    yield from (Finding("FIX", "disk" if problem == disk.problem else "notifications", problem) for problem in own)
    running = [cell for cell in cells if not cell.replayed and cell.activity != "ended"]
    yield from _check_heartbeats(stored_heartbeats(path), bool(running), known=own)
    yield from _check_rules(cells, running, settings)
    with closing(StoreWriter(path)) as writer:
        yield from _check_definitions(writer.published())
    yield _check_letters(StoreLetters(path))


def _check_heartbeats(beats: Sequence[Heartbeat], cells_run: bool, known: Sequence[str] = ()) -> Iterator[Finding]:
    now_s = time.time()
    for beat in beats:
        who, when = f"`{beat.process}` on {beat.host}", time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(beat.time_s))
        if is_late(beat, now_s):
            remedy = f"start it again, or if it is no longer needed, add --forget {shlex.quote(beat.process)}"
            yield Finding("FIX", "processes", f"{who} has died or is cut off: it was last heard at {when}; {remedy}")
        elif beat.stopped:
            is_missed = cells_run and all(other.stopped for other in beats)
            text = f"{who} was stopped at {when}{', and nothing follows the cells that still run' * is_missed}"
            yield Finding("FIX" if is_missed else "note", "processes", text)
        else:
            yield Finding("ok", "processes", f"{who} is running")
            yield from (Finding("FIX", "processes", f"{who}: {text}") for text in beat.problems if text not in known)


def _check_rules(cells: Sequence[CellStatus], running: Sequence[CellStatus], settings: Settings) -> Iterator[Finding]:
    known = [Cell(cell.cell_id, cell.rig, chemistry=cell.chemistry) for cell in cells]
    for name, tables in (("rules", settings.rules), ("protocols", settings.protocols)):
        for number, table in enumerate(tables, start=1):
            if known and not any(map(table.matches, known)):
                yield Finding(
                    "note", name, f"table {number} of [[{name}]] matches no cell: check its rig, chemistry and cell"
                )
    for reason, count in Counter(reason for cell in running for reason in cell.unchecked).most_common(10):
        yield Finding("note", "rules", f"for {count} cell{'s' * (count > 1)}, {reason}")


def forget_process(
    process: str, settings: Settings, kafka: str | None, beats: Sequence[Heartbeat], store: Path | None
) -> None:
    """Mark a process that has died as stopped on purpose."""
    late = [beat for beat in beats if is_late(beat, time.time())]
    if not (chosen := [beat for beat in late if beat.process == process]):
        hint = suggest(process, {beat.process for beat in late}) if late else "none has"
        raise RigwatchError(f"no process called {process!r} has died: {hint}")
    with heartbeat_sender(settings, store, kafka) as send:
        for beat in chosen:
            send(replace(beat, stopped=True, problems=()))


def stored_heartbeats(store: Path) -> list[Heartbeat]:
    with closing(open_store(store)) as connection:
        return select(connection, Heartbeat, "SELECT * FROM heartbeats ORDER BY process, host")


def _check_definitions(definitions: Definitions) -> Iterator[Finding]:
    if not definitions.published:
        yield Finding(
            "note",
            "definitions",
            "none, so no cell gets a two-point prediction: `rigwatch learn` makes one once cells have finished",
        )
    for item in definitions.published:
        yield Finding("ok", "definitions", f"{item.definition.id} for {scope_of(item)}")


def _check_letters(box: LetterBox) -> Finding:
    if count := len(copies_by_id(box)):
        return Finding("note", "dead letters", f"{count}: see why with `rigwatch dead-letters list`")
    return Finding("ok", "dead letters", "none")

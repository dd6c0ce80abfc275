"""Where a partition goes on. Kafka may have lost its offsets, its state, or the end of any of its logs."""

from collections.abc import Mapping, Sequence

from btpf.errors import RigwatchError
from connectors.kafka.reading import Reader, origin, time_of
from stream_app.worker.context import WorkerContext
from stream_app.worker.partition import Partition
from stream_app.worker.record import Position


def resume(worker: WorkerContext, partitions: Sequence[Partition], accept_lost_state: bool) -> None:
    """Let each partition `begin`, and report what is lost. Raises RigwatchError before changing anything."""
    cluster, reader = worker.cluster, worker.reader
    committed = reader.committed_or_none(cluster.events, [partition.number for partition in partitions])
    bounds = {partition.number: reader.bounds(cluster.events, partition.number) for partition in partitions}
    stateless = [partition.number for partition in partitions if _has_lost_its_state(worker, partition)]
    if stateless == [0] and not committed[0]:  # it also has the results of `publish` and of the sources
        stateless = []
    if not accept_lost_state and (hopeless := [number for number in stateless if bounds[number][0]]):
        raise RigwatchError(
            f"topic {cluster.state} has lost the cells of partition {', '.join(map(str, hopeless))}, and their first "
            "events have run out of retention, so worn cells would start again as new. Start a worker with the "
            "--state folder that it last used, which puts them back, or restore Kafka from a backup. If there is "
            "neither, start once with --accept-lost-state"
        )
    cuts = find_cuts(reader, cluster.events, {one.number: one.last for one in partitions if one.last}, bounds)
    for partition in partitions:
        number, last = partition.number, partition.last
        (first, end), where = bounds[number], origin(cluster.events, number)
        offset = partition.next_offset
        if partition.checkpoint is None:  # the first release kept its place with the consumer group alone
            has_expired = committed[number] is None and partition.cells.count
            offset = first if has_expired else committed[number] or 0
        if number in stateless:
            outcome = "start again as new" if first else "are worked out again from their events"
            reason = f"topic {cluster.state} has lost the cells of this partition, which {outcome}"
            worker.report_loss(reason, where)
            offset = first
        if number in cuts or offset > end:
            offset, last = min(offset, cuts.get(number, end)), None
            worker.report_loss(
                "the broker has lost the end of its log of events, as after a power cut. The worker has gone back to "
                "where the log now goes on. `watch` sends again what was lost; for any other source, check for a gap",
                origin(cluster.events, number, cuts.get(number, end)),
            )
        if first > offset:
            report_expired(worker, number, offset, first)
        _check_results(worker, partition)
        partition.begin(max(offset, first), last)


def find_cuts(
    reader: Reader, topic: str, last: Mapping[int, Position], bounds: Mapping[int, tuple[int, int]] | None = None
) -> dict[int, int]:
    """The partitions that no longer have their `last` message, each with the offset from which all is new."""
    bounds = bounds or {number: reader.bounds(topic, number) for number in last}
    kept = {number: position for number, position in last.items() if position.offset >= bounds[number][0]}
    starts = {number: position.offset for number, position in kept.items() if position.offset < bounds[number][1]}
    found = {number: message for number, message in reader.first_messages(topic, starts).items() if message is not None}
    return {
        number: min(position.offset, reader.first_after(topic, number, position.time_s))
        for number, position in kept.items()
        if number not in found or abs(time_of(found[number]) - position.time_s) > 0.0005
    }


def report_expired(worker: WorkerContext, number: int, expected: int, oldest: int) -> None:
    reason = f"{oldest - expected} messages ran out of retention before a worker read them: send the data again"
    worker.report_loss(reason, origin(worker.cluster.events, number, expected))


def _has_lost_its_state(worker: WorkerContext, partition: Partition) -> bool:
    """Whether the partition has no saved cells although it has written results."""
    if partition.checkpoint is not None or partition.cells.count or partition.number >= worker.partitions:
        return False
    return worker.reader.bounds(worker.cluster.results, partition.number)[1] > 0


def _check_results(worker: WorkerContext, partition: Partition) -> None:
    cluster, number, checkpoint = worker.cluster, partition.number, partition.checkpoint
    if checkpoint is None or not checkpoint.results_end:
        return
    if (end := worker.reader.bounds(cluster.results, number)[1]) < checkpoint.results_end:
        worker.producer.ends[cluster.results, number] = end
        worker.report_loss(
            f"the broker has lost its last {checkpoint.results_end - end} messages of results, as after a power cut. "
            "If the sink had not stored them yet, `rigwatch cells rebuild` brings them back",
            origin(cluster.results, number, end),
        )

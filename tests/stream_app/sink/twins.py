"""A Kafka installation with a store, and an embedded store that is given the same, to compare it with."""

from contextlib import closing

from btpf import edits
from btpf.definition import Published
from connectors.definitions import load_definition
from connectors.influx.settings import InfluxSettings
from connectors.influx.writer import InfluxWriter
from connectors.kafka import definitions
from connectors.store import open_store
from connectors.store.results import stored_results
from rigwatch.running.editing import apply_edits, publish_to_store
from rigwatch.running.wiring import open_destination
from rigwatch.settings.tables import Settings
from tests.servers.stack import wait_until

# Notices and alerts record what happened when, which differs.
COMPARED = ("cycle", "prediction", "live_error", "life_error", "reading", "label", "curve_point")
STATUS = ("cell_id", "cycle", "soh", "life", "voltage_v", "activity", "level", "labels", "nominal_capacity_ah")


class Twins:
    def __init__(self, stack):
        self.stack, self.settings = stack, Settings(kafka_client=stack.cluster.settings)
        self.store, self.embedded = stack.folder / "sink.db", stack.folder / "embedded.db"

    def start_sink(self, **options):
        database = ["--influx", self.stack.influx.url, "--bucket", self.stack.bucket, "--store", self.store]
        return self.stack.start("sink", *database, "--metrics-port", 0, "--log-format", "json", **options)

    def send(self, events):
        self.stack.send(events := list(events))
        self.send_embedded(events)

    def send_embedded(self, events):
        with open_destination(self.settings, store=self.embedded, kafka=None, live=False) as destination:
            destination.send(events)

    def edit(self, action, *arguments):
        edit = getattr(edits, action)(*arguments)
        definitions.log_edits(self.stack.cluster, [edit])
        apply_edits(self.settings, [edit], store=self.embedded)
        return edit

    def publish(self, folder, withdraw=False):
        published = [Published(load_definition(folder))]
        (definitions.withdraw if withdraw else definitions.publish)(self.stack.cluster, published)
        publish_to_store(self.settings, published, self.embedded, withdraw)

    def rows(self, query, store=None):
        with closing(open_store(store or self.store)) as connection:
            return connection.execute(query).fetchall()

    def wait_for_rest(self):
        """Until nothing is left to archive, rebuild or copy."""
        stack, cluster = self.stack, self.stack.cluster
        busy = """SELECT cell_id FROM cells WHERE stale != '' AND whole UNION ALL SELECT sent_id FROM kafka_handovers
            UNION ALL SELECT sent_id FROM kafka_unchecked_ids UNION ALL SELECT cell_id FROM kafka_older_results
            UNION ALL SELECT cell_id FROM kafka_replaced WHERE NOT copied"""
        logged = len(definitions.read_log(cluster).edits)
        stack._wait_for_group(cluster.archive_group, [cluster.events], 180)
        wait_until(lambda: len(self.rows("SELECT 1 FROM edits")) >= logged and not self.rows(busy), self._why(busy))
        stack.settle()
        stack._wait_for_group(cluster.store_group, [cluster.results], 180)

    def assert_equal(self, measurements=COMPARED):
        """InfluxDB and the sink's store both end up with what the embedded store has."""
        expected, problems = self._as_in_influx(self.embedded), []

        def are_equal():
            self.wait_for_rest()
            found = {"InfluxDB": self.stack.influx.dump(self.stack.bucket), "store": self._as_in_influx(self.store)}
            problems[:] = [
                f"{place}, {problem}"
                for place, dump in found.items()
                for problem in _differences(dump, expected, measurements)
            ]
            return not problems

        wait_until(are_equal, lambda: "\n".join([*problems, self.stack.logs()]), patience_s=30)
        return expected

    def _as_in_influx(self, store):
        influx = self.stack.influx
        with (
            closing(open_store(store)) as connection,
            closing(InfluxWriter(influx.url, bucket := influx.new_bucket(), InfluxSettings())) as writer,
        ):
            for (cell_id,) in connection.execute("SELECT cell_id FROM statuses UNION SELECT cell_id FROM cycles"):
                assert not writer.write(list(stored_results(connection, cell_id)))
        dump = influx.dump(bucket)
        influx.query(bucket, f"DROP DATABASE {bucket}")
        return dump

    def _why(self, busy):
        return lambda: f"rest, with {self.rows(busy)}\n{self.stack.logs()}"


def _standing(row):
    """A point that was written again keeps its old fields, and `absent` names those that no longer hold."""
    absent = (row.get("absent") or "").split()
    return ((key, value) for key, value in row.items() if value is not None and key not in absent)


def _differences(found, expected, measurements):
    for name in (*measurements, "status"):
        ours, theirs = (
            [
                {key: value for key, value in _standing(row) if name != "status" or key in STATUS}
                for row in dump.get(name, [])
            ]
            for dump in (found, expected)
        )
        if ours != theirs:
            pair = next(((one, other) for one, other in zip(ours, theirs, strict=False) if one != other), ({}, {}))
            yield f"{name}: {len(ours)} rows for {len(theirs)}; first {set(pair[0].items()) ^ set(pair[1].items())}"

"""A campaign gives the same forecasts on Kafka as it does embedded."""

from contextlib import closing

from tests.campaign_support import stepped
from tests.servers.stack import Stack, wait_until
from tests.stream_app.sink.twins import Twins
from tests.support import rigwatch


def test_both_runtimes_learn_the_same_snapshot_and_forecast_alike(kafka, influx, topic_prefix, tmp_path):
    with closing(Stack(kafka.address, influx, topic_prefix, tmp_path, partitions=2)) as stack:
        twins = Twins(stack)
        stack.start_worker(), twins.start_sink()

        def exported(store):
            return [rigwatch("export", table, "--store", store).stdout for table in ("summary", "forecasts")]

        def assert_alike():
            expected = exported(twins.embedded)
            assert expected[0].count(",forecast,") == 8
            wait_until(lambda: twins.wait_for_rest() or exported(twins.store) == expected, stack.logs, patience_s=90)

        twins.send(event for cell in stepped(75) for event in cell)
        twins.wait_for_rest()
        said = [
            rigwatch("learn", "--store", store, "--end-of-life", 0.82, env=stack.environment).stderr.splitlines()[0]
            for store in (twins.store, twins.embedded)
        ]
        assert said[0] == said[1] and "now published" in said[0]
        assert_alike()
        twins.send(event for cell in stepped(90, start=75) for event in cell)
        assert_alike()

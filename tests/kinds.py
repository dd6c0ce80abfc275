"""Marks each test by what its fixtures need, so that `-m "not server and not real_data"` chooses the light ones."""

import pytest

_FIXTURES = {
    "server": {"kafka", "apache_kafka", "topic_prefix", "influx_server", "compose", "browser"},
    "real_data": {"shared"},
}


def pytest_configure(config):
    config.addinivalue_line("markers", "server: needs Kafka, InfluxDB or a browser")
    config.addinivalue_line("markers", "real_data: reads ../shared")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        for mark, names in _FIXTURES.items():
            if not names.isdisjoint(item.fixturenames):
                item.add_marker(mark)

import pytest
from hypothesis import settings

from tests.support import SHARED, unavailable

pytest_plugins = ["tests.servers.kafka", "tests.servers.influx"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The reference data beside the checkout, read in place."""
    if not (SHARED / "data").is_dir():
        unavailable("../shared, which holds the real datasets and cycler files, is not there")
    return SHARED

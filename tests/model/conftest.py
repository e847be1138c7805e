import pytest

from daskrecon.job.cluster import ClusterConfig, connect


@pytest.fixture(scope="module")
def client():
    with connect(ClusterConfig(workers=1)) as started:
        yield started

import pytest

from tests.cluster.harness import Processes, wait_for_joining


@pytest.fixture(autouse=True)
def no_outside_scheduler(monkeypatch):
    monkeypatch.delenv("DASK_SCHEDULER_ADDRESS", raising=False)


@pytest.fixture
def processes(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("processes")) as started:
        yield started


@pytest.fixture(scope="package")
def theirs(tmp_path_factory):
    """Someone else's scheduler and worker. Every test that joins them must leave them running."""
    with Processes(tmp_path_factory.mktemp("theirs")) as started:
        scheduler = started.scheduler()
        scheduler.worker = wait_for_joining(started.worker(scheduler.address))
        yield scheduler
        assert scheduler.poll() is None and scheduler.worker.poll() is None

import pytest

from daskrecon.job.cluster import ClusterConfig, connect
from tests.job.helpers import GATE, Job, simulate


@pytest.fixture(scope="session")
def client():
    """Two worker processes."""
    config = ClusterConfig(kind="local", workers=2, options={"preload": [GATE]})
    with connect(config) as client:
        yield client


@pytest.fixture
def new_job(tmp_path, client):
    return lambda name, **keys: Job(tmp_path / name, client, **keys)


@pytest.fixture
def job(new_job):
    """Fourteen simulated days in four blocks, not yet run."""
    forecasts, actuals = simulate()
    return new_job("job", forecasts=forecasts, actuals=actuals)


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory, client):
    """The store that `job` should end with, made in one go."""
    job = Job(tmp_path_factory.mktemp("undisturbed"), client)
    forecasts, actuals = simulate()
    job.run(forecasts=forecasts, actuals=actuals)
    return job.output

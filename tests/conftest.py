import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from daskrecon.cluster import ClusterConfig, connect
from tests.job.helpers import GATE, Job, simulate

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
gc.set_threshold(50_000)  # with so many libraries loaded, frequent collections are slow

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of real data with reference answers."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("DASKRECON_DATA", default))
    if not folder.is_dir():
        if os.environ.get("CI"):
            pytest.fail(f"CI needs the reference data in {folder}; or set DASKRECON_DATA")
        pytest.skip("no reference data; set DASKRECON_DATA")
    return folder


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

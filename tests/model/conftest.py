import logging

import pytest

from daskrecon.cluster import ClusterConfig, connect


@pytest.fixture(scope="module")
def client():
    with connect(ClusterConfig(workers=1)) as started:
        yield started


@pytest.fixture
def log(caplog, monkeypatch):
    """Our log, even after the command line has sent it elsewhere."""
    logger = logging.getLogger("daskrecon")
    monkeypatch.setattr(logger, "handlers", [caplog.handler])
    monkeypatch.setattr(logger, "propagate", False)
    caplog.set_level(logging.INFO, "daskrecon")
    return caplog

import pickle

import pytest


@pytest.fixture
def tasks_here(monkeypatch):
    """Run each block's task in this process, so that a test can count what it does."""

    def map_tasks(client, function, items, describe):
        sent = pickle.loads(pickle.dumps(function))
        return ((item, sent(item)) for item in items)

    monkeypatch.setattr("daskrecon.job.compute.map_tasks", map_tasks)

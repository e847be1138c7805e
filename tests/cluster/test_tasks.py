import os
import signal
import warnings
from itertools import count, islice

import pytest

from daskrecon.cluster import ClusterConfig, connect, map_tasks
from daskrecon.cluster.tasks import ATTEMPTS, _Task, _Window
from daskrecon.core.errors import InputError, JobError
from tests.cluster.harness import wait_until


@pytest.fixture(scope="module")
def client():
    with connect(ClusterConfig(workers=2)) as connected:
        yield connected


def tasks(client, function, items):
    return map_tasks(client, function, items, describe=lambda item: f"block {item}")


def until_failure(results):
    kept = {}
    with pytest.raises(JobError) as failure:
        for item, result in results:
            kept[item] = result
    return kept, str(failure.value)


def test_each_item_comes_back_once_with_its_result(client):
    assert sorted(tasks(client, lambda x: x * x, range(60))) == [(x, x * x) for x in range(60)]
    assert list(tasks(client, str, [])) == []


def test_items_are_drawn_as_needed_and_closing_leaves_no_task(client):
    endless = count()
    results = tasks(client, abs, endless)
    assert len(list(islice(results, 30))) == 30
    results.close()
    assert next(endless) < 60
    wait_until(
        lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
    )


def test_a_second_run_is_not_given_the_first_runs_result(client, tmp_path):
    path = tmp_path / "input"
    for text in ("old", "new"):
        path.write_text(text)
        assert list(tasks(client, type(path).read_text, [path])) == [(path, text)]


def test_a_large_function_reaches_every_worker(client):
    table = os.urandom(2_000_000)
    assert dict(tasks(client, lambda at: table[at], range(40))) == dict(enumerate(table[:40]))


def test_a_task_that_carries_a_large_function_draws_no_warning(client):
    table = os.urandom(12_000_000)
    window = _Window(client, lambda at: table[at], str)
    with warnings.catch_warnings(action="error"):
        window._submit(_Task(7, resubmissions=2))
    assert list(window.run(iter([]))) == [(7, table[7])]


def test_a_passing_failure_is_retried(client, tmp_path):
    def fail_once(item):
        if not (tmp_path / str(item)).exists():
            (tmp_path / str(item)).touch()
            raise OSError("the network disk blinked")
        return item

    assert dict(tasks(client, fail_once, range(5))) == {item: item for item in range(5)}


def test_a_lasting_failure_is_named_with_its_cause_and_the_rest_is_kept(client, tmp_path):
    def fail_on_three(item):
        if item == 3:
            with (tmp_path / "attempts").open("a") as attempts:
                attempts.write("x")
            raise OSError(28, "No space left on device")

    kept, message = until_failure(tasks(client, fail_on_three, range(20)))
    assert set(kept) == set(range(20)) - {3}
    assert "block 3: OSError: [Errno 28] No space left on device" in message
    assert (tmp_path / "attempts").read_text() == "x" * ATTEMPTS


def test_a_cause_common_to_all_blocks_stops_the_run(client, monkeypatch):
    monkeypatch.setattr("daskrecon.cluster.tasks.FAILURES_IN_A_ROW", 12)
    _, message = until_failure(tasks(client, lambda item: 1 / 0, count()))
    assert "12 task(s) kept failing, so the run stopped" in message
    assert len(message.splitlines()) < 10


def test_bad_input_is_raised_as_it_is(client):
    def refuse(item):
        raise InputError("forecasts.csv: mu is negative")

    with pytest.raises(InputError, match=r"^forecasts\.csv: mu is negative$"):
        list(tasks(client, refuse, count()))


def test_only_the_block_that_kills_its_workers_is_blamed(client):
    def die_on_two(item):
        if item == 2:
            os.kill(os.getpid(), signal.SIGKILL)

    kept, message = until_failure(tasks(client, die_on_two, range(12)))
    assert set(kept) == set(range(12)) - {2}
    assert "1 task(s)" in message and "block 2: it kills its worker" in message

"""One writer at a time, and no manual step after a crash."""

import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from daskrecon import InputError, JobError
from daskrecon.store import lock
from daskrecon.store.folder import open_folder
from tests.job.helpers import wait_until


@pytest.fixture
def folder(tmp_path):
    return open_folder(tmp_path / "store.zarr")


def claim(folder, seconds_ago, **changes):
    """Leave a claim as another run would have."""
    with lock.hold(folder) as own:
        written = json.loads(folder.get(f"{lock.LOCKS}/{own.run}.json"))
    written |= {"run": "other", "since": time.time() - seconds_ago, **changes}
    folder.put({f"{lock.LOCKS}/other.json": json.dumps(written).encode()})
    return lock.Lock(folder, "other")


def test_another_hosts_lock_holds_while_it_is_renewed(folder, monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 3600)
    other = claim(folder, 9000, host="node7", machine="node7", pid=123)
    folder.put({f"{lock.LOCKS}/other.renewed": str(time.time()).encode()})
    refusal = pytest.raises(InputError, match=r"process 123 on node7.* after 3600 s")
    with refusal, lock.hold(folder):
        pass
    other.check()

    folder.put({f"{lock.LOCKS}/other.renewed": str(time.time() - 3601).encode()})
    with lock.hold(folder) as own:
        assert lock.holder(folder).run == own.run
        with pytest.raises(JobError, match="lock is gone"):
            other.check()
    assert folder.names(lock.LOCKS) == []


def test_a_live_process_on_this_host_keeps_its_lock_past_the_lease(folder):
    claim(folder, 9000)
    assert lock.holder(folder).run == "other"


def test_a_process_number_that_was_used_again_holds_nothing(folder):
    claim(folder, 9000, process_start=1.0)
    assert lock.holder(folder) is None


def test_a_claim_that_a_power_cut_emptied_holds_nothing(folder):
    folder.put({f"{lock.LOCKS}/other.json": b""})
    with lock.hold(folder) as own:
        assert folder.names(lock.LOCKS) == [f"{own.run}.json"]


def test_the_lease_is_renewed(folder, monkeypatch):
    monkeypatch.setattr(lock, "RENEW_SECONDS", 0.01)
    with lock.hold(folder) as own:
        key = f"{lock.LOCKS}/{own.run}.renewed"
        first = float(wait_until(lambda: folder.get(key)))
        wait_until(lambda: float(folder.get(key)) > first)
    assert folder.names(lock.LOCKS) == []


def test_runs_that_start_together_never_hold_it_together(folder):
    together, inside = threading.Barrier(4), threading.Lock()

    def contend(_):
        together.wait()
        try:
            with lock.hold(folder):
                assert inside.acquire(blocking=False)
                time.sleep(0.02)
                inside.release()
        except InputError:
            return False
        return True

    with ThreadPoolExecutor(4) as pool:
        assert any(list(pool.map(contend, range(16))))


def test_a_claim_that_could_not_be_removed_does_not_block_its_own_process(folder, monkeypatch):
    def expired(keys):
        raise PermissionError("the token has expired")

    with monkeypatch.context() as patch, lock.hold(folder) as first:
        patch.setattr(folder, "delete", expired)
    assert first.is_held()
    with lock.hold(folder) as second:
        assert second.is_held() and not first.is_held()

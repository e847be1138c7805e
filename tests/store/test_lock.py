"""One writer at a time, and no manual step after a crash."""

import errno
import json
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import pytest

from daskrecon import InputError, JobError
from daskrecon.runtime import watch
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


def renew(folder, seconds_ago=0):
    folder.put({f"{lock.LOCKS}/other.renewed": str(time.time() - seconds_ago).encode()})


def test_another_hosts_lock_holds_while_it_is_renewed(folder, monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 3600)
    other = claim(folder, 9000, host="node7", machine="node7", pid=123)
    renew(folder)
    with monkeypatch.context() as patch:
        patch.setattr(lock.time, "sleep", lambda _: renew(folder))
        refusal = pytest.raises(InputError, match=r"process 123 on node7.* after 3600 s")
        with refusal, lock.hold(folder):
            pass
    other.check()

    renew(folder, 3601)
    with lock.hold(folder) as own:
        assert lock.holder(folder).run == own.run
        with pytest.raises(JobError, match="lock is gone"):
            other.check()
    assert folder.names(lock.LOCKS) == []


@pytest.mark.parametrize("clock_ahead", [0, 9000])
def test_a_killed_pods_lease_is_waited_out(folder, monkeypatch, clock_ahead):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 0.5)
    monkeypatch.setattr(lock, "POLL_SECONDS", 0.02)
    other = claim(folder, 9000, host="pod-1", machine="pod-1")
    killed = time.time()
    renew(folder, -clock_ahead)
    with lock.hold(folder) as own:
        written = json.loads(folder.get(f"{lock.LOCKS}/{own.run}.json"))
        assert written["since"] >= killed + 0.5  # its own lease starts after the wait
        assert not other.is_held()


def test_a_full_disk_is_a_failure_and_a_read_only_one_is_bad_input(folder, monkeypatch):
    for code, kind in ((errno.ENOSPC, JobError), (errno.EROFS, InputError)):
        monkeypatch.setattr(folder, "put", Mock(side_effect=OSError(code, os.strerror(code))))
        with pytest.raises(kind, match=os.strerror(code)), lock.hold(folder):
            pass


def test_a_short_outage_is_reported_and_survived(folder, monkeypatch):
    monkeypatch.setattr(lock, "RENEW_SECONDS", 0.01)
    monkeypatch.setattr(lock, "POLL_SECONDS", 0.05)
    said = []
    monkeypatch.setattr(lock.log, "warning", said.append)
    with lock.hold(folder):
        with monkeypatch.context() as patch:
            patch.setattr(folder, "put", Mock(side_effect=OSError(errno.EIO, "link down")))
            wait_until(lambda: said)
        wait_until(lambda: len(said) > 1)
        watch.poll()
    assert "cannot be written (link down)" in said[0] and "can be written again" in said[1]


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

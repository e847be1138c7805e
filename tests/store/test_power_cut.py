"""What a durable write has flushed, and when. A real power cut cannot be had in a test."""

import os
import sys
from pathlib import Path

import pytest

from daskrecon.store import journal, lock
from daskrecon.store.folder import open_folder

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@pytest.fixture
def flushes(monkeypatch):
    """Each directory that is flushed, with the names that it holds at that moment."""
    seen = []

    def fsync(descriptor):
        path = Path(f"/proc/self/fd/{descriptor}").readlink()
        if path.is_dir():
            seen.append((path, {each.name for each in path.iterdir()}))

    monkeypatch.setattr(os, "fsync", fsync)
    return seen


def test_a_step_is_on_the_disk_before_the_next_one_appears(tmp_path, flushes):
    root = tmp_path / "store"
    open_folder(root).put({"a/b/first": b"1"}, {"a/b/second": b"2"}, durable=True)
    assert flushes[-1] == (root / "a/b", {"first", "second"})
    assert dict(flushes[:-1]) == {
        tmp_path: {"store"},
        root: {"_job", "a"},
        root / "a": {"b"},
        root / "a/b": {"first"},
    }


def test_an_ordinary_write_does_not_wait(tmp_path, flushes):
    open_folder(tmp_path).put({"a/first": b"1"})
    assert not flushes


def test_the_journal_is_gone_for_good_before_its_staged_keys_are(tmp_path, flushes):
    with lock.hold(open_folder(tmp_path)) as held:
        transaction = journal.Transaction(held)
        transaction.stage([("base/mu/c.0", b"1")])
        transaction.commit()
    directory, names = flushes[-1]
    assert directory == tmp_path / "_job" and "staged" in names and "journal.json" not in names

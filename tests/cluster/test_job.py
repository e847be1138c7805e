"""The real command, against a scheduler and workers in other working directories."""

import json
import shutil
import sys

import pytest
from click.testing import CliRunner

from daskrecon.cli import main
from tests.cluster.harness import (
    LOOPBACK,
    ROOT,
    assert_reconciled,
    free_port,
    localised,
    run,
    wait_for_joining,
    write_job,
)


def daskrecon(*arguments):
    return CliRunner().invoke(main, [str(each) for each in arguments], catch_exceptions=False)


def test_relative_paths_reach_workers_that_run_elsewhere(theirs, tmp_path):
    write_job(tmp_path)
    command = (sys.executable, "-m", "daskrecon", "run", "job.yaml", "--scheduler", theirs.address)
    finished = run(*command, cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    assert f"Dashboard: http://{LOOPBACK}:" in finished.stderr
    assert_reconciled(tmp_path / "result.zarr")
    assert not list(theirs.worker.cwd.glob("*.zarr"))


def test_the_daskjobs_config_finds_the_scheduler_that_the_operator_names(
    theirs, tmp_path, monkeypatch
):
    config = write_job(tmp_path)
    config.write_text(localised((ROOT / "configs/daskjob.yaml").read_text(), {"/data": tmp_path}))
    monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", theirs.address)
    assert daskrecon("run", config).exit_code == 0
    assert_reconciled(tmp_path / "result.zarr")


def test_an_unreachable_scheduler_is_one_line_and_exit_1(tmp_path):
    config = write_job(tmp_path, cluster={"address": f"{LOOPBACK}:{free_port()}", "timeout": 0.3})
    finished = daskrecon("run", config)
    assert finished.exit_code == 1
    assert finished.stderr.splitlines()[-1].startswith("error: Cannot connect to a Dask scheduler")


def test_a_block_that_keeps_failing_is_named_and_the_others_are_kept(theirs, tmp_path):
    assert (
        daskrecon("run", write_job(tmp_path, days=3), "--scheduler", theirs.address).exit_code == 0
    )
    obstacle = tmp_path / "result.zarr/forecast_mean/c.0.1.0"  # where the next block must write
    (obstacle / "in the way").mkdir(parents=True)
    config = write_job(tmp_path, cluster={"address": theirs.address})

    failed = daskrecon("run", config)
    assert failed.exit_code == 1
    assert "the block of time 3 to 5: IsADirectoryError" in failed.stderr
    status = json.loads(daskrecon("status", tmp_path / "result.zarr", "--json").stdout)
    assert (status["blocks_done"], status["blocks_total"]) == (3, 4)

    shutil.rmtree(obstacle)
    assert daskrecon("run", config).exit_code == 0
    assert_reconciled(tmp_path / "result.zarr")


def test_a_disk_that_a_worker_does_not_share(processes, tmp_path):
    if not shutil.which("unshare") or run("unshare", "-rm", "true").returncode:
        pytest.skip("needs a mount namespace")
    scheduler = processes.scheduler()
    own_disk = ("unshare", "-rm", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', tmp_path)
    worker = wait_for_joining(processes.worker(scheduler.address, under=own_disk))
    finished = daskrecon("run", write_job(tmp_path), "--scheduler", scheduler.address)
    assert finished.exit_code == 1
    assert "1 of 1 workers cannot see" in finished.stderr
    assert str(tmp_path / "result.zarr") in finished.stderr
    assert worker.poll() is None

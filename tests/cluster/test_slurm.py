"""kind: slurm. The opt-in tests need root and Debian's slurm-wlm and munge.

They start daemons of their own, from a temporary folder and on loopback.
"""

import getpass
import os
import socket
import tempfile
from pathlib import Path

import dask_jobqueue  # noqa: F401  (its first import writes to the home directory)
import pytest

from daskrecon.cluster import ClusterConfig, connect, map_tasks
from daskrecon.cluster.local import ADAPTIVE
from daskrecon.core.errors import InputError, JobError
from tests.cluster.harness import (
    LOOPBACK,
    ROOT,
    Processes,
    assert_reconciled,
    free_port,
    listening_hosts,
    localised,
    opt_in,
    run,
    wait_until,
    write_job,
)

SLURM_CONF = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=16 RealMemory=64000
PartitionName=main Nodes=ALL Default=YES State=UP
"""


def queue():
    listed = run("squeue", "--noheader", "--format=%i")
    assert listed.returncode == 0, listed.stderr
    return listed.stdout.split()


@pytest.fixture(scope="module")
def slurm():
    host = socket.gethostname()
    if not socket.gethostbyname(host).startswith("127."):
        pytest.fail(f"SLURM listens where the host name points. Point {host} at loopback.")
    with (
        tempfile.TemporaryDirectory() as name,  # munged wants a short path that all may enter
        Processes(Path(name)) as daemons,
        pytest.MonkeyPatch.context() as patch,
    ):
        folder, ports = Path(name), (free_port(), free_port())
        folder.chmod(0o755)
        values = {"host": host.partition(".")[0], "user": getpass.getuser()}
        (folder / "slurm.conf").write_text(SLURM_CONF.format(folder=folder, ports=ports, **values))
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        patch.setenv("HOME", name)
        assert run("mungekey", "--create", "--keyfile", folder / "munge.key").returncode == 0
        files = [f"--{role}-file={folder}/munge.{role}" for role in ("key", "pid", "seed")]
        daemons.start("munged", "--foreground", f"--socket={folder}/munge.socket", *files)
        wait_until((folder / "munge.socket").exists)
        pids = [daemons.start(daemon, "-D").pid for daemon in ("slurmctld", "slurmd")]
        wait_until(lambda: run("sinfo", "--noheader", "--format=%t").stdout.strip() == "idle")
        assert all(address.startswith("127.") for address in listening_hosts(pids))
        yield
        for job in queue():
            run("scancel", job)
        wait_until(lambda: not queue())


def config(folder, workers=1, **options):
    sizes = {"cores": 1, "memory": "2GB", "log_directory": str(folder)}
    return ClusterConfig(kind="slurm", workers=workers, timeout=240, options={**sizes, **options})


@opt_in("slurm")
def test_the_shipped_script_runs_the_job_and_leaves_the_queue_empty(slurm, tmp_path):
    job = write_job(tmp_path)
    text = (ROOT / "configs/slurm.yaml").read_text()
    job.write_text(localised(text, {"/scratch/backtest": tmp_path}))
    smaller = ("--set", "cluster.workers={min: 2, max: 4}", "--set", "cluster.options.cores=2")
    script = ROOT / "deploy/slurm/daskrecon.sbatch"
    finished = run("sbatch", "--wait", script, job, *smaller, cwd=tmp_path)
    log = next(tmp_path.glob("daskrecon-*.log")).read_text()
    assert finished.returncode == 0, log
    assert "Traceback" not in log
    assert_reconciled(tmp_path / "result.zarr")
    assert any("Registered to:" in each.read_text() for each in tmp_path.glob("logs/*.err"))
    wait_until(lambda: not queue())


@opt_in("slurm")
def test_a_job_that_ends_midway_is_replaced(slurm, tmp_path, monkeypatch):
    monkeypatch.setitem(ADAPTIVE, "interval", "15s")  # so it joins and ends between two looks

    def job_id(_):
        return os.environ["SLURM_JOB_ID"]

    with connect(config(tmp_path, workers=1, cores=2)) as client:
        assert client.scheduler.address.startswith("tls://")
        results = map_tasks(client, job_id, range(100), describe=str)
        done = [next(results)]
        assert queue() == [done[0][1]]
        run("scancel", done[0][1])  # as at its wall time
        wait_until(lambda: done[0][1] not in queue())
        done += results
    assert sorted(item for item, _ in done) == list(range(100))
    assert len({job for _, job in done}) == 2
    wait_until(lambda: not queue())


@opt_in("slurm")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"queue": "nowhere"}, "invalid partition specified: nowhere"),
        ({"python": "/no/such/python"}, "ended before a worker joined. Read their logs"),
    ],
)
def test_jobs_that_cannot_work_are_reported_before_the_timeout(slurm, tmp_path, options, message):
    with pytest.raises(JobError, match=message), connect(config(tmp_path, **options)):
        pass
    assert not queue()


@opt_in("slurm")
def test_an_array_that_waits_too_long_is_cancelled(slurm, tmp_path):
    held = config(tmp_path, job_extra_directives=["--hold", "--array=0-3"])
    held = held.model_copy(update={"timeout": 15})
    with pytest.raises(JobError, match="No workers joined"), connect(held):
        pass
    assert not queue()


@pytest.mark.parametrize(
    ("options", "expected", "message"),
    [
        ({}, JobError, "No such file or directory: 'sbatch'"),
        ({"memory": None}, InputError, "cores and memory"),
        ({"wall_time": "hunter2"}, InputError, "wall_time"),
    ],
)
def test_mistakes_that_need_no_slurm(tmp_path, monkeypatch, options, expected, message):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("HOME", str(tmp_path))
    mistaken = config(tmp_path, scheduler_options={"host": LOOPBACK}, **options)
    with pytest.raises(expected, match=message) as error, connect(mistaken):
        pass
    assert "hunter2" not in str(error.value)
    assert not list(tmp_path.iterdir())  # no private key stays in the home directory

"""kind: sge, on a real Grid Engine. It needs root and Debian's gridengine-{master,exec,client}.

Its daemons listen on every interface, so the test runs only in a network namespace of its own:
    unshare --net sh -c 'ip link set lo up && python -m pytest tests/cluster/test_sge.py'
"""

import os
import socket
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

from daskrecon.cluster import ClusterConfig, connect, map_tasks
from tests.cluster.harness import (
    ROOT,
    Processes,
    assert_reconciled,
    opt_in,
    run,
    wait_until,
    write_job,
)

pytestmark = opt_in("sge")

DEBIAN = Path("/usr/share/gridengine")


def succeed(*command):
    finished = run(*command)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    return finished.stdout


def queue():
    return [line.split()[0] for line in succeed("qstat").splitlines()[2:]]


def configure(folder, name, text, flag, **changes):
    lines = text.replace("\\\n", "").strip().splitlines()
    values = dict(line.split(maxsplit=1) for line in lines)
    (folder / name).write_text("".join(f"{k} {v}\n" for k, v in (values | changes).items()))
    succeed("qconf", flag, folder / name)


@pytest.fixture(scope="module")
def sge():
    if any(stats.isup for name, stats in psutil.net_if_stats().items() if name != "lo"):
        pytest.fail("Run this under `unshare --net`, as the module's docstring shows.")
    host = socket.gethostname()
    with (
        tempfile.TemporaryDirectory() as name,
        Processes(Path(name)) as daemons,
        pytest.MonkeyPatch.context() as patch,
    ):
        root, common = Path(name), Path(name, "default/common")
        for folder in (common, root / "spool/spooldb", root / "spool/qmaster"):
            folder.mkdir(parents=True)
        for part in Path("/var/lib/gridengine").iterdir():
            if part.name != "default":
                (root / part.name).symlink_to(part)
        bootstrap = (DEBIAN / "default-bootstrap").read_text().replace("sgeadmin", "root")
        (common / "bootstrap").write_text(
            bootstrap.replace("/var/spool/gridengine", f"{root}/spool")
        )
        (common / "act_qmaster").write_text(f"{host}\n")
        (common / "host_aliases").write_text(f"{host} localhost\n")
        for key, value in {"SGE_ROOT": name, "SGE_CELL": "default", "HOME": name}.items():
            patch.setenv(key, value)
        succeed(DEBIAN / "scripts/init_cluster", root, "default", root / "spool/spooldb", "root")

        daemons.start("sge_qmaster", SGE_ND="1")  # in the foreground
        wait_until(lambda: run("qconf", "-sh").returncode == 0)
        succeed("qconf", "-as", host)
        settings = succeed("qconf", "-sconf").partition("\n")[2]
        own = {"min_uid": 0, "min_gid": 0, "execd_spool_dir": root / "spool", "mailer": "/bin/true"}
        configure(root, "global", settings, "-Mconf", **own)
        configure(
            root, "scheduler", succeed("qconf", "-ssconf"), "-Msconf", schedule_interval="0:0:1"
        )
        main = {"qname": "main", "hostlist": host, "slots": 8, "load_thresholds": "NONE"}
        configure(
            root, "main", succeed("qconf", "-sq"), "-Aq", **main, pe_list="NONE", shell="/bin/sh"
        )
        daemons.start("sge_execd", SGE_ND="1")
        yield
        run("qdel", "-u", "root")
        wait_until(lambda: not queue())


def keys(folder):
    options = {"cores": 1, "memory": "2GB", "log_directory": str(folder)}
    return {"kind": "sge", "timeout": 120, "options": options | {"job_extra_directives": ["-V"]}}


def test_the_job_runs_and_leaves_the_queue_empty(sge, tmp_path):
    job = write_job(tmp_path, cluster=keys(tmp_path))
    succeed(sys.executable, "-m", "daskrecon", "run", job)
    assert_reconciled(tmp_path / "result.zarr")
    wait_until(lambda: not queue())


def test_a_job_that_ends_midway_is_replaced(sge, tmp_path, monkeypatch):
    def job_id(client):
        return dict(map_tasks(client, lambda _: os.environ["JOB_ID"], [0], describe=str))[0]

    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    with connect(ClusterConfig(**keys(tmp_path))) as client:
        first = job_id(client)
        assert queue() == [first]
        succeed("qdel", first)
        wait_until(lambda: first not in queue())
        assert job_id(client) != first
    wait_until(lambda: not queue())

"""Real Dask processes on loopback, and a small job whose answer is known."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr
import yaml
from scipy.stats import poisson

ROOT = Path(__file__).resolve().parents[2]
LOOPBACK = "127.0.0.1"
DEADLINE = 240
DAYS = 12


def opt_in(name):
    wanted = name in os.environ.get("DASKRECON_TEST_CLUSTERS", "").split(",")
    return pytest.mark.skipif(not wanted, reason=f"add {name} to DASKRECON_TEST_CLUSTERS")


def wait_until(condition):
    deadline = time.monotonic() + DEADLINE
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
    return found


def free_port():
    with socket.create_server((LOOPBACK, 0)) as listener:
        return listener.getsockname()[1]


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def listening_hosts(pids):
    connections = [each for pid in pids for each in psutil.Process(pid).net_connections("tcp")]
    return {each.laddr.ip for each in connections if each.status == psutil.CONN_LISTEN}


def environment(**extra):
    """Ours, with this checkout and this Python first, and no scheduler of the caller's."""
    inherited = {key: value for key, value in os.environ.items() if key != "DASK_SCHEDULER_ADDRESS"}
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return {**inherited, "PATH": path, "PYTHONPATH": str(ROOT), **extra}


def run(*command, cwd=None, timeout=2 * DEADLINE, **variables):
    return subprocess.run(
        [str(part) for part in command],
        cwd=cwd,
        env=environment(**variables),
        capture_output=True,
        text=True,
        timeout=timeout,
    )


class Processes:
    """Starts each process in a working directory of its own, and kills them all at the end."""

    def __init__(self, folder):
        self.folder, self.started = folder, []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.started:
            self.kill(process)

    def start(self, *command, **variables):
        cwd = self.folder / f"process-{len(self.started)}"
        cwd.mkdir()
        with (cwd / "log").open("w") as log:
            process = subprocess.Popen(
                [str(part) for part in command],
                cwd=cwd,
                env=environment(**variables),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        process.cwd, process.log = cwd, cwd / "log"
        self.started.append(process)
        return process

    def kill(self, process):
        if process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    def scheduler(self, *flags, **variables):
        process = self.start(
            *("dask", "scheduler", "--host", LOOPBACK, "--port", 0, "--no-dashboard"),
            *("--dashboard-address", f"{LOOPBACK}:0", "--scheduler-file", "scheduler.json", *flags),
            **variables,
        )
        process.file = process.cwd / "scheduler.json"
        wait_until(lambda: process.file.exists() and process.file.read_text().endswith("}"))
        process.address = yaml.safe_load(process.file.read_text())["address"]
        return process

    def worker(self, address, *flags, under=(), **variables):
        """It has no nanny, so one that a task takes down stays down."""
        return self.start(
            *(*under, "dask", "worker", address, "--host", LOOPBACK, "--nthreads", 1, "--no-nanny"),
            *("--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0", *flags),
            **variables,
        )


def wait_for_line(process, text):
    wait_until(lambda: text in process.log.read_text() or process.poll() is not None)
    assert process.poll() is None, process.log.read_text()
    return process


def wait_for_joining(worker):
    return wait_for_line(worker, "Registered to")


def _means(day):
    return {"total": 9.0 - day / 3, "north": 1.0 + day / 4, "south": 2.5}


def write_job(folder, days=DAYS, **keys):
    """Simulated Poisson forecasts of two series and their total."""
    rows = [(day, name, mu) for day in range(days) for name, mu in _means(day).items()]
    (folder / "forecasts.csv").write_text(
        "time,series,family,mu\n"
        + "".join(f"{day},{name},poisson,{mu}\n" for day, name, mu in rows)
    )
    (folder / "actuals.csv").write_text(
        "time,series,actual\n"
        + "".join(f"{day},north,{day % 4}\n{day},south,2\n" for day in range(days))
    )
    (folder / "hierarchy.csv").write_text("parent,child\ntotal,north\ntotal,south\n")
    tables = {name: f"{name}.csv" for name in ("forecasts", "actuals", "hierarchy")}
    config = folder / "job.yaml"
    config.write_text(yaml.safe_dump({**tables, "output": "result.zarr", "chunk": 3, **keys}))
    return config


def assert_reconciled(store):
    """The total's pmf is the product of its own and that of the bottoms' sum, both Poisson."""
    result = xr.open_zarr(store, chunks=None).sel(reconciler="importance", series="total")
    assert result.attrs["complete"]
    counts = np.arange(80)
    for day in range(DAYS):
        mu, found = _means(day), result.sel(time=day)
        pmf = poisson.pmf(counts, mu["total"]) * poisson.pmf(counts, mu["north"] + mu["south"])
        mean = np.average(counts, weights=pmf)
        error = np.sqrt(np.average((counts - mean) ** 2, weights=pmf) / float(found.ess))
        assert abs(float(found.forecast_mean) - mean) < 5 * error


def localised(text, replacements):
    """A deployment's file or command, with its paths and hosts moved to where a test has them."""
    for theirs, ours in replacements.items():
        text = text.replace(theirs, str(ours))
    return text

"""Simulated tables, and ways to run the job on them and to compare stores."""

import json
import os
import subprocess
import sys
import time
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import yaml
from click.testing import CliRunner

import daskrecon as dr
from daskrecon.cli import main

EDGES = [("all", "a"), ("all", "b")]
GATE = str(Path(__file__).with_name("gate.py"))
REPOSITORY = Path(__file__).resolve().parents[2]


def simulate(days=14, seed=0, **extra):
    """Long tables of negative binomial forecasts and of actuals, from 2024-01-01."""
    rng = np.random.default_rng(seed)
    times = pd.date_range("2024-01-01", periods=days)

    def rows(**labels):
        return pd.MultiIndex.from_product(labels.values(), names=labels).to_frame(index=False)

    forecasts = rows(time=times, **extra, series=["all", "a", "b"])
    scale = np.where(forecasts["series"] == "all", 2.2, 1)
    forecasts = forecasts.assign(family="nbinom", mu=rng.uniform(1, 3, len(scale)) * scale, size=4)
    actuals = rows(time=times, series=["a", "b"])
    return forecasts, actuals.assign(actual=rng.poisson(2, len(actuals)))


def on_days(table, *days):
    """The rows of these days, counted from 0."""
    return table[(table["time"] - pd.Timestamp("2024-01-01")).dt.days.isin(days)]


class Job:
    """A folder with a config, whose tables a test replaces from run to run."""

    def __init__(self, folder, client, **keys):
        self.folder, self.client = Path(folder), client
        self.folder.mkdir(parents=True, exist_ok=True)
        self.output, self.config = self.folder / "result.zarr", self.folder / "job.yaml"
        self.keys = {"output": "result.zarr", "samples": 4000, "energy_samples": 50, "chunk": 4}
        self.set(**{"hierarchy": pd.DataFrame(EDGES, columns=["parent", "child"]), **keys})

    def set(self, **keys):
        """A frame is saved as a table, and a dataset as a base store."""
        for key, value in keys.items():
            if isinstance(value, pd.DataFrame):
                value.to_csv(self.folder / f"{key}.csv", index=False)
                value = f"{key}.csv"
            elif isinstance(value, xr.Dataset):
                value.to_zarr(self.folder / "base.zarr", mode="w", consolidated=False)
                value = "base.zarr"
            self.keys[key] = value
        self.config.write_text(yaml.safe_dump(self.keys))
        return self

    def run(self, overwrite=False, **keys):
        self.set(**keys)
        return dr.run(self.config, client=self.client, overwrite=overwrite)

    def cli(self, *arguments):
        return cli("run", self.config, "--scheduler", self.client.scheduler.address, *arguments)

    def status(self):
        result = cli("status", self.output, "--json")
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout)

    @property
    def computed(self):
        return self.status()["blocks_computed_last_run"]

    def close_gate(self):
        """Workers wait before they write any block from the third on. See gate.py."""
        Path(f"{self.output}.gate").touch()

    def open_gate(self):
        Path(f"{self.output}.gate").unlink()

    def waiting_workers(self):
        return [int(path.suffix[1:]) for path in self.folder.glob("*.waiting.*")]


def cli(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def start(*arguments, module="daskrecon", env=None, **options):
    """The command line as a process of its own."""
    return subprocess.Popen(
        [sys.executable, "-m", module, *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": str(REPOSITORY), **(env or {})},
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **options},
    )


def wait_until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return found


def files(folder):
    paths = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def load(store, group=None, **options):
    """As a user without daskrecon would."""
    return xr.open_zarr(store, group=group, chunks=None, **options).load()


def assert_same_arrays(found, expected):
    assert set(found.variables) == set(expected.variables)
    for name, variable in expected.variables.items():
        ours, theirs = found[name].values, variable.values
        assert found[name].dims == variable.dims, name
        np.testing.assert_array_equal(ours, theirs, err_msg=name)
        if theirs.dtype.kind == "f":
            assert ours.tobytes() == theirs.tobytes(), name


def assert_same_store(found, expected, **options):
    """The root to the bit, and the summary to rounding."""
    root = load(found, **options)
    assert root.attrs["complete"]
    files = sorted(path for path in Path(expected).rglob("*") if path.is_file())
    results, summary = _loaded_once(expected, hash(tuple((p, p.read_bytes()) for p in files)))
    assert_same_arrays(root, results)
    xr.testing.assert_allclose(load(found, "summary", **options), summary, rtol=1e-12, atol=1e-12)


@lru_cache(maxsize=4)
def _loaded_once(store, hash_of_files):
    """Many tests expect the same store, and reading it is much of their time."""
    return load(store), load(store, "summary")


def assert_only_true_numbers(store, *truths):
    """Each time is pending and NaN, or is as one of these finished results has it."""
    names = ["forecast_mean", "crps", "covered", "actual"]
    # All of the store is loaded, since every variable must still be readable.
    found, truths = load(store)[["status", *names]], [truth[names] for truth in truths]
    assert found.indexes["time"].is_monotonic_increasing and found.indexes["time"].is_unique
    for time_ in found["time"].values:
        row = found.sel(time=time_)
        known = [truth.sel(time=time_) for truth in truths if time_ in truth["time"].values]
        pending = (row["status"] == 0).all()
        for name in names:
            values = row[name].values
            blank = pending and np.isnan(values).all()
            assert blank or any(np.array_equal(values, k[name], equal_nan=True) for k in known)
        assert not (pending and found.attrs["complete"])

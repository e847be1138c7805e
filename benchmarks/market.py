"""Time the paper's backtest (3,508 days, 100,000 samples a day) beside a plain sampler.

The plain sampler draws, weights and resamples with NumPy and SciPy, and takes each series' mean
and quantiles. It scores and writes nothing. Our "job" is `daskrecon.run` from the CSV files to a
finished store, and our "command" is a fresh process that also starts its own cluster.
"""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from common import best_time, one_core, parser
from distributed import Client
from scipy import stats

import daskrecon as dr

SAMPLES = 100_000


def plain_sampler(base: xr.Dataset) -> np.ndarray:
    """Each day's reconciled means. The first series is the total."""
    rng, means = np.random.default_rng(0), []
    for mu, size in zip(base.mu.values, base["size"].values, strict=True):
        chance = size / (size + mu)
        bottoms = np.array(
            [rng.negative_binomial(*p, SAMPLES) for p in zip(size[1:], chance[1:], strict=True)]
        )
        weights = stats.nbinom.pmf(bottoms.sum(axis=0), size[0], chance[0])
        kept = bottoms[:, rng.choice(SAMPLES, SAMPLES, p=weights / weights.sum())]
        draws = np.vstack([kept.sum(axis=0), kept])
        np.quantile(draws, [0.05, 0.5, 0.95], axis=1)
        means.append(draws.mean(axis=1))
    return np.array(means)


def command(*arguments: object) -> None:
    program = [sys.executable, "-m", "daskrecon", *map(str, arguments)]
    subprocess.run(program, check=True, capture_output=True)


def main() -> None:
    options = parser(__doc__, data=True)
    options.add_argument(
        "--every", type=int, default=1, help="run the plain sampler on every n-th day"
    )
    arguments = options.parse_args()
    folder, repeats = arguments.data / "market", arguments.repeats
    files = {name: str(folder / f"{name}.csv") for name in ("forecasts", "actuals", "hierarchy")}
    hierarchy = dr.Hierarchy.from_edges(pd.read_csv(files["hierarchy"]))
    base = dr.read_forecasts(files["forecasts"], files["actuals"]).sel(
        series=list(hierarchy.series)
    )
    days, some = base.sizes["time"], base.isel(time=slice(None, None, arguments.every))

    with one_core():
        means: list[np.ndarray] = []
        plain = best_time(lambda: means.append(plain_sampler(some)), 1) / some.sizes["time"] * days
    exact = dr.reconcile(some, hierarchy, methods=["exact"]).isel(reconciler=1)
    gap = float((abs(means[0] - exact.forecast_mean) / exact.forecast_variance**0.5).max())
    print(f"plain: {plain:.0f} s, {1e3 * plain / days:.1f} ms a day; within {gap:.3f} sd of exact")

    def show(name: str, seconds: float) -> None:
        each = f"{1e3 * seconds / days:.3f} ms a day"
        print(f"{name}: {seconds:.2f} s, {each}, {plain / seconds:,.0f} times")

    with tempfile.TemporaryDirectory() as scratch:
        stores = (Path(scratch) / f"{number}.zarr" for number in range(10**6))
        in_process = {"processes": False, "threads_per_worker": 1, "dashboard_address": None}
        with (
            one_core(),
            Client(
                n_workers=1,
                host="127.0.0.1",
                protocol="tcp://",
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                **in_process,
            ) as client,
        ):
            for method, betas in (("importance", [1, 2]), ("exact", [2])):
                settings = {"methods": [method], "energy_betas": betas}
                in_memory = partial(dr.reconcile, base, hierarchy, **settings)
                show(f"{method} {betas}, one core, in memory", best_time(in_memory, repeats + 1))

                def job(settings: dict = settings) -> None:
                    dr.run(files | settings, client=client, output=next(stores))

                show(f"{method} {betas}, one core, job", best_time(job, repeats + 1))

        run = partial(command, "run", folder / "job.yaml", "--workers", 2, "--output")
        show("importance [1, 2], two cores, command", best_time(lambda: run(next(stores)), repeats))
        run(done := next(stores))
        print(f"the command with nothing to do: {best_time(partial(run, done), repeats):.2f} s")
    print(f"--help: {best_time(partial(command, '--help'), repeats):.2f} s")


if __name__ == "__main__":
    main()

"""A simulated year of days, weeks and months for many series under a total, by gaussian.

Each size runs in a process of its own on one core, from a frame to scored results, so that its
peak memory is its own. The baseline of each size is the one before it.
"""

import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from common import one_core, parser, peak_megabytes

import daskrecon as dr

PERIODS = ["day", "week", "month"]


def simulate(n_series: int) -> tuple[pd.DataFrame, pd.DataFrame, dr.Hierarchy]:
    """Forecasts of 2024 from its eve, with the actuals of every day."""
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", "2024-12-31")
    names = pd.Categorical(["total", *(f"item {number}" for number in range(n_series))])
    size = np.append(n_series, np.ones(n_series))
    months = days[days.is_month_start]
    spans = {"day": (days, 1), "week": (days[:364:7], 7), "month": (months, months.days_in_month)}
    tables = []
    for period, (starts, length) in spans.items():
        rows = pd.MultiIndex.from_product([starts, names], names=["time", "series"])
        terms = np.outer(np.broadcast_to(length, len(starts)), size).ravel()
        sigma = 3 * np.sqrt(terms)
        numbers = {"period": period, "mu": rng.normal(20 * terms, sigma), "sigma": sigma}
        tables.append(pd.DataFrame(numbers, rows).reset_index())
    rows = pd.MultiIndex.from_product([days, names[1:]], names=["time", "series"])
    actuals = pd.DataFrame({"actual": rng.normal(20, 3, len(rows))}, rows).reset_index()
    forecasts = pd.concat(tables, ignore_index=True).assign(origin=pd.Timestamp("2023-12-31"))
    return forecasts, actuals, dr.Hierarchy.from_edges([("total", name) for name in names[1:]])


def measure(n_series: int) -> tuple[float, float]:
    warnings.simplefilter("error", dr.DaskreconWarning)
    warnings.filterwarnings("ignore", "the data is never negative")  # one in millions is, by chance
    with one_core():
        for size in (3, n_series):  # the first loads the kernels
            forecasts, actuals, hierarchy = simulate(size)
            start = time.perf_counter()
            base = dr.read_forecasts(forecasts, actuals, periods=PERIODS)
            result = dr.reconcile(base, hierarchy, methods=["gaussian"])
            seconds = time.perf_counter() - start
    assert np.isfinite(result["crps"]).all()
    return seconds, peak_megabytes()


def main() -> None:
    options = parser(__doc__, repeats=False)
    options.add_argument("--series", type=int, nargs="+", default=[100, 1000, 10_000])
    before = None
    for n_series in options.parse_args().series:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            seconds, megabytes = process.submit(measure, n_series).result()
        ratio = f", {seconds / before:.1f} times the last" if before else ""
        print(f"{n_series:7,} series {seconds:7.2f} s {megabytes:7,.0f} MB{ratio}", flush=True)
        before = seconds


if __name__ == "__main__":
    main()

"""A simulated year of days, weeks and months for many series under a total, by gaussian.

Each size runs in a process of its own on one core, from a frame to scored results, so that its
peak memory is its own. The baseline of each size is the one before it.

Nights: the whole command, for one more origin of 28 days and their weeks, after a history of
origins and after one ten times as long. The forecasts are tables, or a base store that grows.
"""

import json
import multiprocessing
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from common import one_core, parser, peak_megabytes
from scaling import measure as measure_job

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


def simulate_origins(origins: range, n_series: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Forecasts from these days, and the actuals of the week up to each."""
    names = ["total", *(f"item {number}" for number in range(n_series))]
    monday, size = pd.Timestamp("2015-01-05"), np.append(n_series, np.ones(n_series))
    steps = []
    for origin in origins:
        steps += [(origin, "day", day, 1) for day in range(origin + 1, origin + 29)]
        steps += [(origin, "week", day, 7) for day in range((origin + 1) // 7 * 7, origin + 23, 7)]
    rows = pd.DataFrame(steps, columns=["origin", "period", "time", "terms"])
    rows = rows.merge(pd.DataFrame({"series": pd.Categorical(names), "size": size}), how="cross")
    terms = rows.pop("terms") * rows.pop("size")
    wobble = np.sin(rows["origin"] + 3.0 * rows["time"] + rows["series"].cat.codes)
    rows = rows.assign(mu=20 * terms + 3 * np.sqrt(terms) * wobble, sigma=3 * np.sqrt(terms))
    days = pd.MultiIndex.from_product([range(origins.start - 6, origins.stop), names[1:]])
    actuals = days.to_frame(index=False, name=["time", "series"])
    actuals["actual"] = 20 + 4 * np.sin(actuals["time"] * (1.0 + days.codes[1]))
    for table, column in ((rows, "origin"), (rows, "time"), (actuals, "time")):
        table[column] = monday + pd.to_timedelta(table[column], "D")
    return rows, actuals


def night(folder: Path, history: int, n_series: int, in_store: bool) -> float:
    """The best of two nights' seconds."""
    periods, job = PERIODS[:2], folder / "job.yaml"
    tables = {"forecasts": "forecasts.parquet", "actuals": "actuals.parquet"}
    keys = {"hierarchy": "edges.csv", "periods": periods, "methods": ["gaussian"], "chunk": 8}
    keys |= {"forecasts": "base.zarr"} if in_store else tables
    job.write_text(json.dumps(keys | {"output": "result.zarr", "energy_samples": 20}))
    edges = {"parent": "total", "child": [f"item {number}" for number in range(n_series)]}
    pd.DataFrame(edges).to_csv(folder / "edges.csv", index=False)
    seconds = []
    for first, stop in ((0, history), (history, history + 1), (history + 1, history + 2)):
        frames = simulate_origins(range(0 if in_store else first, stop), n_series)
        if in_store:
            base = dr.read_forecasts(*frames, periods=periods)
            base.to_zarr(folder / "base.zarr", mode="w", consolidated=False)
        for frame, name in zip(frames, tables.values(), strict=True) if not in_store else ():
            frame.to_parquet(folder / name)
        seconds.append(measure_job(job, 2).seconds)
    return min(seconds[1:])


def nights(history: int, n_series: int) -> None:
    for name, in_store in (("tables", False), ("a base store", True)):
        seconds = []
        for length in (history, 10 * history):
            with tempfile.TemporaryDirectory() as folder:
                seconds.append(night(Path(folder), length, n_series, in_store))
        print(
            f"A night with {name}: {seconds[0]:.2f} s after {history:,} origins, {seconds[1]:.2f} s"
            f" after ten times as many, or {seconds[1] / seconds[0]:.2f} times (at most 1.25)",
            flush=True,
        )


def main() -> None:
    options = parser(__doc__, repeats=False)
    options.add_argument("--series", type=int, nargs="*", default=[100, 1000, 10_000])
    options.add_argument("--origins", type=int, default=64, help="the shorter history; 0 for none")
    given, before = options.parse_args(), None
    for n_series in given.series:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            seconds, megabytes = process.submit(measure, n_series).result()
        ratio = f", {seconds / before:.1f} times the last" if before else ""
        print(f"{n_series:7,} series {seconds:7.2f} s {megabytes:7,.0f} MB{ratio}", flush=True)
        before = seconds
    if given.origins:
        nights(given.origins, 50)


if __name__ == "__main__":
    main()

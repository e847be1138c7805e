"""How often `daskrecon check` stops a night of a backtest, and how many broken nights it catches.

Give it finished stores: python benchmarks/checking.py STORE...

Every origin is checked as it is, or 500 evenly spaced ones if there are more. Then, at about ten
origins, one series' stored base mean and σ are multiplied, and the gap should stop the night.
"""

import sys
import time
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.clock.zones import time_labels
from daskrecon.report.check import check_origin
from daskrecon.report.results import ResultView, open_results

MOST_ORIGINS, BROKEN_ORIGINS = 500, 10


def spaced(labels: list[str], count: int) -> list[str]:
    return [labels[at] for at in np.unique(np.linspace(0, len(labels) - 1, count).astype(int))]


def caught(results: ResultView, origins: list[str]) -> Counter[str]:
    """In the first model. Under calendar periods a series has many places, so they are left out."""
    results = next(results.of_each_model())[1]
    results = replace(results, dataset=results.dataset.copy(deep=True))
    mean, variance = (results.dataset[n].values[0] for n in ("forecast_mean", "forecast_variance"))
    n_uppers, rng = len(results.hierarchy.uppers), np.random.default_rng(0)
    size = np.nanmean(mean.reshape(-1, mean.shape[-1]), axis=0)
    found = Counter[str]()
    for origin in origins:
        cells = results.origins_or_times() == results.origins_named(origin).values[0]
        for name, series, factor in (
            ("total x10", results.dataset["level"].values.argmin(), 10),
            ("largest bottom x100", n_uppers + np.nanargmax(size[n_uppers:]), 100),
            ("any bottom x100", rng.integers(n_uppers, size.size), 100),
        ):
            before = mean[cells, series], variance[cells, series]
            mean[cells, series], variance[cells, series] = factor * before[0], factor**2 * before[1]
            found[name] += any(one.reason == "gap" for one in check_origin(results, origin).faults)
            mean[cells, series], variance[cells, series] = before
    return found


def measure(path: str) -> None:
    start = time.process_time()
    check_origin(results := open_results(path))
    seconds = time.process_time() - start
    origins = results.all_origins
    results = replace(
        results,
        dataset=results.dataset.compute(),
        all_origins=None if origins is None else origins.compute(),
    )
    times, known = results.dataset["time"], results.origins_or_times()
    known = np.unique(known[~pd.isna(known)]).astype(times.dtype)
    labels = spaced(time_labels(xr.DataArray(known, attrs=times.attrs)), MOST_ORIGINS)
    reasons = [{one.reason for one in check_origin(results, label).faults} for label in labels]
    print(f"{path}: one check takes {seconds:.2f} s")
    counts = Counter(reason for own in reasons for reason in own)
    print(f"  stopped {sum(map(bool, reasons))} of {len(labels)} origins {dict(counts)}")
    if not results.by_period:
        broken = spaced(labels, BROKEN_ORIGINS)
        print(f"  caught, of {len(broken)}: {dict(caught(results, broken))}", flush=True)


if __name__ == "__main__":
    for store in sys.argv[1:] or sys.exit(__doc__):
        measure(store)

"""Time non-negative MinT with 90% intervals beside hierarchicalforecast's `nonnegative=True`.

The hierarchy and the residuals are those of mint.py: the shape of an M5 store, simulated. Here the
uppers' forecasts are 30% under the sums of their bottoms', which pushes small items below 0. Each
side gets its own input in memory and one core, and is timed in CPU seconds. Ours also scores the
result. The peer's shrinkage is defined differently, so the means are compared with `ols` weights.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from common import one_core, parser
from mint import peer, simulate

import daskrecon as dr

PEER_METHODS = {"ols": "ols", "shrink": "mint_shrink"}


def with_low_uppers(items: int, horizons: int) -> tuple[xr.Dataset, dr.Hierarchy]:
    base, hierarchy = simulate(items, 7, horizons)
    base["mu"][:, : len(hierarchy.uppers)] *= 0.7
    return base, hierarchy


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def compare(covariance: str, items: int, horizons: int, repeats: int) -> None:
    base, hierarchy = with_low_uppers(items, horizons)
    method = {"name": "gaussian", "covariance": covariance}
    work = partial(dr.reconcile, base, hierarchy, methods=[method], energy_betas=[2])
    runs = [timed(partial(work, nonnegative=True)) for _ in range(repeats + 1)]
    ours, means = min(seconds for seconds, _ in runs), runs[0][1].forecast_mean[1]

    options = {"method": PEER_METHODS[covariance], "nonnegative": True}
    peer(*with_low_uppers(30, 2), **options)()  # so that it is warm too
    theirs, frame = timed(peer(base, hierarchy, **options))
    column = next(name for name in frame if "MinTrace" in name and "-90" not in name)
    their_means = frame.pivot(index="ds", columns="unique_id", values=column)
    gap = np.abs(their_means[list(hierarchy.series)].to_numpy() - means.values).max()
    print(
        f"{covariance}: hierarchicalforecast {theirs:.1f} s, daskrecon {ours:.2f} s: "
        f"{theirs / ours:.0f} times. {float((means == 0).mean()):.0%} of our means are 0, "
        f"and the two differ by up to {gap:.1e}."
    )


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--items", type=int, default=3049)
    options.add_argument("--horizons", type=int, default=2)
    given = options.parse_args()
    with one_core(), warnings.catch_warnings(action="ignore"):
        for covariance in PEER_METHODS:
            compare(covariance, given.items, given.horizons, given.repeats)


if __name__ == "__main__":
    main()

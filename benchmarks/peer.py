"""Time the paper's backtest beside BayesReconPy 0.5.0, the Python port of bayesRecon.

Both reconcile the same days by importance sampling with 100,000 draws, on one core. The peer only
draws and takes the means, while daskrecon also scores. Errors are against the method `exact`.

The peer needs Python 3.12 and an old PuLP, so uv runs it in an environment of its own.
"""

import json
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import best_time, one_core, parser

import daskrecon as dr

SAMPLES = 100_000
ENVIRONMENT = ["--python", "3.12", "--with", "bayesreconpy==0.5.0", "--with", "pulp<3"]
PEER = """
import json, sys, time
import numpy as np
from bayesreconpy.reconc_buis import reconc_buis

days, samples = json.load(sys.stdin)
total, means, start = np.ones((1, len(days[0]) - 1)), [], time.perf_counter()
for seed, day in enumerate(days):
    forecasts = [{"mu": mu, "size": size} for mu, size in day]
    found = reconc_buis(total, forecasts, "params", "nbinom", samples, True, seed)
    means.append(found["reconciled_samples"].mean(axis=1).tolist())
print(json.dumps([time.perf_counter() - start, means]))
"""


def run_peer(python: str | None, days: list) -> tuple[float, np.ndarray]:
    uv = [str(Path(sys.executable).with_name("uv")), "run", "--no-project", *ENVIRONMENT, "python"]
    command, given = [*([python] if python else uv), "-I", "-c", PEER], json.dumps([days, SAMPLES])
    done = subprocess.run(command, input=given, stdout=subprocess.PIPE, text=True, check=True)
    seconds, means = json.loads(done.stdout.splitlines()[-1])
    return seconds, np.array(means)


def main() -> None:
    options = parser(__doc__, data=True)
    options.add_argument("--every", type=int, default=10, help="reconcile every n-th day")
    options.add_argument("--python", help="an interpreter that has the peer already")
    arguments = options.parse_args()
    folder = arguments.data / "market"
    hierarchy = dr.Hierarchy.from_edges(pd.read_csv(folder / "hierarchy.csv"))
    base = dr.read_forecasts(folder / "forecasts.csv", folder / "actuals.csv")
    base = base.sel(series=list(hierarchy.series)).isel(time=slice(None, None, arguments.every))
    reconcile = partial(dr.reconcile, base, hierarchy, samples=SAMPLES)
    exact, days = reconcile(methods=["exact"]).sel(reconciler="exact"), base.sizes["time"]

    def show(name: str, seconds: float, means: np.ndarray, peer: float) -> None:
        errors = abs(means - exact.forecast_mean.values) / exact.forecast_variance.values**0.5
        print(
            f"{name:14}{1e3 * seconds / days:8.3f} ms a day, {peer / seconds:6,.0f} times as fast; "
            f"means off by {errors.mean():.4f} sd on average, {errors.max():.3f} at most"
        )

    with one_core():
        peer, means = run_peer(arguments.python, np.dstack([base.mu, base["size"]]).tolist())
        show("BayesReconPy", peer, means, peer)
        for method, betas in (("importance", [1, 2]), ("exact", [2])):
            ours = partial(reconcile, methods=[method], energy_betas=betas)
            means = ours().forecast_mean.sel(reconciler=method).values
            show(method, best_time(ours, arguments.repeats), means, peer)


if __name__ == "__main__":
    main()

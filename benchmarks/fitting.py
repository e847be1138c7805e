"""Time the five-sector fit on the market data, beside a plain fit with numerical gradients.

The baseline is SciPy's BFGS on the same compiled filter, with scipy.stats for the likelihood.
Times are CPU seconds on one core, once compiled.
"""

import time

import numpy as np
import pandas as pd
from common import parser
from scipy.optimize import minimize
from scipy.stats import nbinom
from threadpoolctl import threadpool_limits

from daskrecon.model.fitting import fit
from daskrecon.model.options import ModelOptions
from daskrecon.model.recursion import Parameters, compile_kernels, run_filter


def ours(counts: np.ndarray, scaling: str) -> float:
    return fit(counts, ModelOptions(name="score_driven", scaling=scaling)).log_likelihood.sum()


def baseline(counts: np.ndarray, scaling: str) -> float:
    width = counts.shape[1]

    def loss(point: np.ndarray) -> float:
        intercept, persistence, log_alpha, *response = point.reshape(-1, width)
        alpha = np.exp(log_alpha)
        parameters = Parameters(intercept, np.diag(persistence), np.array(response), alpha)
        mu = run_filter(counts, len(counts), parameters, scaling == "shared").mean[:-1]
        return -nbinom.logpmf(counts, 1 / alpha, 1 / (1 + alpha * mu)).mean()

    ones = np.ones(width)
    start = np.vstack([0.1 * np.log(counts.mean(axis=0)), 0.9 * ones, -ones, 0.1 * np.eye(width)])
    return -minimize(loss, start.ravel(), method="BFGS").fun * counts.size


def main() -> None:
    folder = parser(__doc__, data=True, repeats=False).parse_args().data
    table = pd.read_csv(folder / "market" / "actuals.csv")
    wide = table.pivot(index="time", columns="series", values="actual")
    counts = wide.drop(columns="ALL").to_numpy(float)
    compile_kernels()
    for scaling in ("per_series", "shared"):
        seconds = []
        for method in (ours, baseline):
            started = time.process_time()
            with threadpool_limits(1):
                log_likelihood = method(counts, scaling)
            seconds.append(time.process_time() - started)
            print(f"{scaling:11}{method.__name__:9}{seconds[-1]:7.2f} s  {log_likelihood:.1f}")
        print(f"{scaling:11}{seconds[1] / seconds[0]:.0f} times as fast")


if __name__ == "__main__":
    main()

"""Time one day of the M5 store CA_1 (3,049 item pmfs, 11 Gaussian uppers) on one core.

The baseline is mixed conditioning in plain NumPy and SciPy: draw every item, weight by the
uppers' joint density, resample, and take means. It scores nothing. Ours includes the scores.
"""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from common import best_time, one_core, parser
from scipy import stats

import daskrecon as dr

SAMPLES = 100_000


def plain_sampler(items: pd.DataFrame, uppers: xr.Dataset, hierarchy: dr.Hierarchy) -> np.ndarray:
    rng, by_item = np.random.default_rng(0), items.groupby("series")
    draws = np.empty((len(hierarchy.bottoms), SAMPLES), np.int32)
    for row, name in zip(draws, hierarchy.bottoms, strict=True):
        pmf = by_item.get_group(name)
        row[:] = rng.choice(pmf["count"], SAMPLES, p=pmf.probability / pmf.probability.sum())
    errors = uppers.residual.values
    law = stats.multivariate_normal(uppers.mu.values[0], errors.T @ errors / len(errors))
    weights = law.pdf((hierarchy.matrix.astype(np.int32) @ draws).T)
    return draws[:, rng.choice(SAMPLES, SAMPLES, p=weights / weights.sum())].mean(axis=1)


def main() -> None:
    arguments = parser(__doc__, data=True).parse_args()
    folder = arguments.data / "m5"
    files = [folder / "forecasts_upper.csv", folder / "forecasts_items.csv.gz"]
    base = dr.read_forecasts(files, folder / "actuals.csv", folder / "residuals.csv.gz")
    hierarchy = dr.Hierarchy.from_edges(pd.read_csv(folder / "hierarchy.csv"))
    uppers = base.sel(series=list(hierarchy.uppers))
    with one_core():
        plain = best_time(partial(plain_sampler, pd.read_csv(files[1]), uppers, hierarchy), 1)
        print(f"plain sampler: {plain:.1f} s")
        for name in ("importance", "top_down"):
            for betas in ([1, 2], [2]):
                methods = [{"name": name, "scale": "residuals"}]
                work = partial(dr.reconcile, base, hierarchy, methods=methods, energy_betas=betas)
                seconds = best_time(work, arguments.repeats + 1)
                print(f"{name}, energy_betas {betas}: {seconds:.2f} s, {plain / seconds:.0f} times")


if __name__ == "__main__":
    main()

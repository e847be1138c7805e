"""Small base datasets, written as a user would, and answers that do not come from daskrecon."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import daskrecon as dr

# For tests that give a forecast an extreme spread on purpose.
extreme = pytest.mark.filterwarnings("ignore:some forecasts are far wider")

PAIR = dr.Hierarchy.from_edges([("U", "B1"), ("U", "B2")])
TREE = dr.Hierarchy.from_edges(
    [("T", "L"), ("T", "R"), ("T", "e"), ("L", "a"), ("L", "b"), ("R", "c"), ("R", "d")]
)


def poisson(mu):
    return "poisson", {"mu": mu}


def nbinom(mu, size):
    return "nbinom", {"mu": mu, "size": size}


def bernoulli(mu):
    return "bernoulli", {"mu": mu}


def gaussian(mu, sigma):
    return "gaussian", {"mu": mu, "sigma": sigma}


def pmf(*probabilities):
    return "pmf", {"probability": probabilities}


def samples(values):
    return "samples", {"sample_value": values}


def quantiles(levels, values):
    return "quantiles", {"quantile_value": xr.DataArray(list(values), {"quantile_level": levels})}


def dataset(forecasts, actual=None, times=1):
    """The same forecasts, {series: (family, parameters)}, at each time."""
    dims = {"probability": "count", "sample_value": "sample"}
    columns = {}
    for series, (_, parameters) in forecasts.items():
        for name, value in parameters.items():
            if name in dims:
                value = xr.DataArray(np.array(value, float), {dims[name]: np.arange(len(value))})
            columns.setdefault(name, []).append(xr.DataArray(value).expand_dims(series=[series]))
    base = xr.merge(
        [xr.concat(parts, "series", join="outer").rename(name) for name, parts in columns.items()],
        join="outer",
    ).reindex(series=list(forecasts))
    base = base.assign_coords(
        time=np.arange(times), family=("series", [family for family, _ in forecasts.values()])
    )
    if actual is not None:
        base["actual"] = "series", [actual.get(series, np.nan) for series in forecasts]
    return base


def reconciled(forecasts, hierarchy, method, actual=None, **settings):
    """One method's result at one time."""
    base = dataset(forecasts, actual)
    return dr.reconcile(base, hierarchy, methods=[method], **settings).isel(reconciler=1, time=0)


def density(forecast, values):
    family, given = forecast
    if family == "pmf":
        table = np.append(given["probability"], 0.0)
        return table[np.minimum(values, table.size - 1)]
    if family == "gaussian":
        return stats.norm.pdf(values, given["mu"], given["sigma"])
    if family == "nbinom":
        size = given["size"]
        return stats.nbinom.pmf(values, size, size / (size + given["mu"]))
    return getattr(stats, family).pmf(values, given["mu"])


class Enumerated(NamedTuple):
    outcomes: np.ndarray  # outcome × series
    chances: np.ndarray
    coherence: float

    @property
    def mean(self):
        return self.chances @ self.outcomes

    @property
    def variance(self):
        return self.chances @ (self.outcomes - self.mean) ** 2

    def pmfs(self, size):
        return np.array([np.bincount(c, self.chances, size)[:size] for c in self.outcomes.T])


def enumerate_outcomes(forecasts, hierarchy, most):
    """The reconciled distribution by brute force, over bottoms from 0 to `most`."""
    bottoms = np.array(list(itertools.product(range(most + 1), repeat=len(hierarchy.bottoms))))
    outcomes = np.hstack([bottoms @ hierarchy.matrix.toarray().T.astype(int), bottoms])
    weights = np.ones(len(outcomes))
    for series, values in zip(hierarchy.series, outcomes.T, strict=True):
        if series in forecasts:
            weights *= density(forecasts[series], values)
    coherence = weights.sum()
    return Enumerated(outcomes, weights / (coherence or 1), coherence)


def assert_adds_up(draws, hierarchy):
    values = draws.transpose(..., "series").values
    sums = values[..., len(hierarchy.uppers) :] @ hierarchy.matrix.toarray().T
    assert np.isfinite(values).all()
    np.testing.assert_allclose(values[..., : len(hierarchy.uppers)], sums, rtol=1e-12, atol=1e-9)


def assert_within_errors(estimates, truth, z=4.5, slack=1e-9):
    """Independent estimates along the first axis centre on the truth."""
    estimates = np.asarray(estimates)
    error = estimates.std(axis=0, ddof=1) / np.sqrt(len(estimates))
    gap = np.abs(estimates.mean(axis=0) - truth)
    assert (gap <= z * error + slack).all(), f"{np.max(gap / (error + slack)):.1f} standard errors"


def load(folder, forecasts="forecasts.csv", actuals="actuals.csv", **more):
    """A base dataset and its hierarchy from a folder of real data."""
    files = [folder / name for name in ([forecasts] if isinstance(forecasts, str) else forecasts)]
    base = dr.read_forecasts(files, actuals=actuals and folder / actuals, **more)
    return base, dr.Hierarchy.from_edges(pd.read_csv(folder / "hierarchy.csv", dtype=str))

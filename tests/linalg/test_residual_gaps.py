import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import daskrecon as dr
from daskrecon.linalg.covariance import fill_gaps
from tests.builders import PAIR


def correlations(residuals):
    scaled = residuals / np.sqrt((residuals**2).sum(axis=0))
    return scaled.T @ scaled


def one_factor(n_times, n_series, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n_times, n_series)) + 1.5 * rng.normal(size=(n_times, 1)), rng


def test_a_young_series_moves_like_its_older_twin():
    rng = np.random.default_rng(0)
    half = rng.normal(size=(12, 3)) + rng.normal(size=(12, 1))
    half[:, 0] += half[:, 1:].sum(axis=1)
    residuals = np.tile(np.vstack([half, half[:, [0, 2, 1]]]), (10, 1))  # alike in every 24 times
    residuals[:-24, 2] = np.nan
    base = xr.Dataset(
        {
            "mu": ("series", [30, 10, 14]),
            "sigma": ("series", [5, 2, 2]),
            "residual": (("residual_time", "series"), residuals),
        },
        {"time": [0], "series": list(PAIR.series), "family": "gaussian"},
    )
    result = dr.reconcile(base, PAIR, methods=["gaussian"]).isel(reconciler=1, time=0)
    moves, variance = (result.forecast_mean - base.mu).values, result.forecast_variance.values
    assert moves[2] == pytest.approx(moves[1], abs=0.25)
    assert variance[2] == pytest.approx(variance[1], rel=0.05)


def test_late_starts_give_the_maximum_likelihood_correlations():
    residuals, _ = one_factor(2000, 4)
    residuals[:1500, 2:] = np.nan
    old, young = residuals[:, :2], residuals[1500:, 2:]
    slopes = np.linalg.lstsq(old[1500:], young)[0]
    rest, among_old = young - old[1500:] @ slopes, old.T @ old / 2000
    among_young = slopes.T @ among_old @ slopes + rest.T @ rest / 500
    expected = np.block([[among_old, among_old @ slopes], [slopes.T @ among_old, among_young]])
    sigma = np.sqrt(expected.diagonal())
    found = correlations(fill_gaps(residuals))
    np.testing.assert_allclose(found, expected / np.outer(sigma, sigma), atol=0.003)


@pytest.mark.parametrize(("n_times", "n_series"), [(400, 12), (100, 300)])
@pytest.mark.parametrize("pattern", ["scattered", "late starts"])
def test_gaps_hardly_weaken_the_correlations(n_times, n_series, pattern):
    whole, rng = one_factor(n_times, n_series)
    gaps = rng.random(whole.shape) < 0.3
    if pattern == "late starts":
        gaps = np.arange(n_times)[:, None] < rng.uniform(-0.2, 0.8, n_series) * n_times
    others = ~np.eye(n_series, dtype=bool)
    found = correlations(fill_gaps(np.where(gaps, np.nan, whole)))[others].mean()
    zeros = correlations(np.where(gaps, 0.0, whole))[others].mean()
    truth = correlations(whole)[others].mean()
    assert abs(found - truth) < 0.35 * abs(zeros - truth)


@given(st.integers(0, 2**32), st.integers(1, 30), st.integers(1, 40), st.floats(0, 1))
def test_any_gaps_keep_each_mean_square(seed, n_times, n_series, share):
    residuals, rng = one_factor(n_times, n_series, seed)
    residuals *= rng.choice([0, 1e-6, 1, 1e9], n_series)
    residuals[rng.random(residuals.shape) < share] = np.nan
    filled, known = fill_gaps(residuals), ~np.isnan(residuals).all(axis=0)
    assert np.isnan(filled[:, ~known]).all()
    if known.any():
        expected = np.nanmean(residuals[:, known] ** 2, axis=0)
        np.testing.assert_allclose((filled[:, known] ** 2).mean(axis=0), expected, rtol=1e-9)

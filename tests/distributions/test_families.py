"""Each family as a base forecast, against SciPy and scoringrules."""

import numpy as np
import pytest
import scoringrules
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import daskrecon as dr
from daskrecon.distributions import forecasts
from tests.builders import (
    PAIR,
    assert_within_errors,
    bernoulli,
    dataset,
    gaussian,
    nbinom,
    pmf,
    poisson,
    quantiles,
    reconciled,
    samples,
)

LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]


def scored(forecast, actual=0.0, **settings):
    base = dataset({"B1": forecast, "B2": poisson(0)}, {"B1": actual, "B2": 0})
    result = dr.reconcile(base, PAIR, methods=[], **{"quantiles": LEVELS, **settings})
    return result.sel(series="B1").isel(reconciler=0, time=0)


@given(st.floats(0.01, 500), st.floats(0.05, 200), st.integers(0, 700))
def test_nbinom(mu, size, actual):
    law, result = stats.nbinom(size, size / (size + mu)), scored(nbinom(mu, size), actual)
    np.testing.assert_array_equal(result.forecast_quantile, law.ppf(LEVELS))
    assert result.forecast_variance == pytest.approx(law.var())
    counts = np.arange(max(law.isf(1e-13), actual) + 1)
    assert result.crps == pytest.approx(
        ((law.cdf(counts) - (counts >= actual)) ** 2).sum(), rel=1e-9
    )
    lower, upper = law.interval(0.9)
    expected = scoringrules.interval_score(actual, lower, upper, 0.1, backend="numpy")
    assert result.interval_score[0] == pytest.approx(expected)
    assert result.covered[0] == (lower <= actual <= upper)
    assert result.absolute_error == abs(actual - law.median())
    assert result.squared_error == pytest.approx((actual - mu) ** 2)


@pytest.mark.parametrize(
    "forecast",
    [poisson(400), nbinom(400, 1e15), nbinom(400, np.inf), ("nbinom", {"mu": 400, "alpha": 0})],
)
def test_the_poisson_limit_with_an_actual_far_out(forecast):
    counts = np.arange(2000)
    expected = ((stats.poisson.cdf(counts, 400) - (counts >= 1000)) ** 2).sum()
    assert scored(forecast, 1000).crps == pytest.approx(expected, rel=1e-10)


def test_gaussian():
    result = scored(gaussian(3, 2), 7.5)
    assert result.crps == pytest.approx(scoringrules.crps_normal(7.5, 3, 2, backend="numpy"))
    np.testing.assert_allclose(result.forecast_quantile, stats.norm.ppf(LEVELS, 3, 2))


def test_a_counts_quantile_is_not_moved_by_rounding():
    assert scored(
        pmf(0.7, 0.1, 0.1, 0.1), quantiles=[0.8, 0.9]
    ).forecast_quantile.values.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("forecast", "value"),
    [
        (poisson(0), 0),
        (nbinom(0, 2), 0),
        (bernoulli(1), 1),
        (gaussian(2.5, 0), 2.5),
        (samples([4, 4, 4]), 4),
        (samples([0.5, 0.5]), 0.5),
        (quantiles(LEVELS, [7] * 5), 7),
        (quantiles(LEVELS, [-1.5] * 5), -1.5),
    ],
)
def test_point_masses(forecast, value):
    result = scored(forecast, 10)
    assert (result.forecast_mean, result.forecast_variance) == (value, 0)
    assert (result.forecast_quantile == value).all()
    assert result.crps == pytest.approx(10 - value)


@pytest.mark.parametrize("whole", [True, False])
def test_samples_are_scored_as_they_are(whole):
    draws = np.random.default_rng(0).gamma(2, 3, 40)
    draws = draws.round() if whole else draws
    result = scored(samples(draws), 5.0)
    expected = scoringrules.crps_ensemble(5.0, draws, estimator="nrg", backend="numpy")
    assert result.crps == pytest.approx(expected)
    assert (result.forecast_mean, result.forecast_variance) == pytest.approx(
        (draws.mean(), draws.var())
    )
    np.testing.assert_allclose(
        result.forecast_quantile, np.quantile(draws, LEVELS, method="inverted_cdf")
    )


@given(st.lists(st.integers(0, 60), min_size=5, max_size=5), st.sampled_from([1, 1, 0.37, -2.5]))
def test_given_quantiles_are_reproduced_ties_included(values, scale):
    values = np.sort(np.array(values) * scale)
    np.testing.assert_array_equal(scored(quantiles(LEVELS, values)).forecast_quantile, values)


@pytest.mark.parametrize("actual", [-30, 0.2, 3.3, 40])
def test_continuous_quantiles_are_linear_with_exponential_tails(actual):
    values = [-2.5, 0.5, 1, 4, 9]

    def quantile(p):
        if p < 0.05:
            return -2.5 + 3 / np.log(5) * np.log(p / 0.05)
        return np.interp(p, LEVELS, values) + 5 / np.log(5) * max(np.log(0.05 / (1 - p)), 0)

    def over_levels(function):
        return integrate.quad(function, 0, 1, points=[1e-9, 1e-5, *LEVELS, 1 - 1e-5], limit=200)[0]

    result = scored(quantiles(LEVELS, values), actual, quantiles=[0.001, 0.6, 0.99])
    np.testing.assert_allclose(result.forecast_quantile, [quantile(p) for p in (0.001, 0.6, 0.99)])
    mean = over_levels(quantile)
    assert result.forecast_mean == pytest.approx(mean)
    assert result.forecast_variance == pytest.approx(
        over_levels(lambda p: (quantile(p) - mean) ** 2)
    )
    pinball = over_levels(lambda p: 2 * ((actual < quantile(p)) - p) * (quantile(p) - actual))
    assert result.crps == pytest.approx(pinball)


def test_crossing_quantiles_are_sorted_with_a_warning():
    with pytest.warns(dr.DaskreconWarning, match="cross, as at series 'B1', time 0"):
        result = scored(quantiles(LEVELS, [1, 3, 2, 5, 8]))
    assert result.forecast_quantile.values.tolist() == [1, 2, 3, 5, 8]


@pytest.mark.parametrize("method", ["exact", "importance"])
def test_a_hole_among_an_uppers_draws_is_not_impossible(method):
    draws = np.random.default_rng(0).normal(500, 100, 100).round()
    hole = next(count for count in range(500, 600) if count not in draws)
    forecasts = {"U": samples(draws), "B1": samples([hole]), "B2": poisson(0)}
    result = reconciled(forecasts, PAIR, method)
    assert (result.status, result.forecast_mean[0]) == (1, hole)
    assert np.exp(result.log_coherence) == pytest.approx(stats.norm.pdf(hole, 500, 100), rel=0.3)


@pytest.mark.parametrize("family", ["samples", "quantiles"])
@pytest.mark.parametrize("bottom", [poisson(20), gaussian(20, 5)])
def test_a_finely_described_upper_acts_as_the_gaussian_it_describes(family, bottom):
    levels = np.arange(0.5, 999) / 999
    values = stats.norm.ppf(levels, 50.2, 6)
    upper = samples(values) if family == "samples" else quantiles(levels, values)
    found, expected = (
        reconciled({"U": forecast, "B1": bottom, "B2": bottom}, PAIR, "importance")
        for forecast in (upper, gaussian(50.2, 6))
    )
    np.testing.assert_allclose(found.forecast_mean, expected.forecast_mean, rtol=0.003)
    np.testing.assert_allclose(found.forecast_variance, expected.forecast_variance, rtol=0.05)


def test_counts_overrides_what_the_values_suggest():
    whole, fractional = quantiles([0.25, 0.75], [0, 1]), samples([0.2, 1.7])
    assert scored(whole).forecast_quantile.values.tolist() == [0, 0, 0, 1, 2]
    assert scored(whole, counts=False).forecast_quantile[2] == 0.5
    assert scored(fractional, counts=True).forecast_mean == 1
    with pytest.raises(dr.InputError, match="negative draw"):
        scored(samples([-3, 1]), counts=True)


@pytest.mark.parametrize("beta", [0.5, 1, 2])
def test_the_energy_score_matches_a_sum_over_outcomes(beta):
    forecasts = {"U": pmf(0.2, 0.3, 0.5), "B1": bernoulli(0.3), "B2": bernoulli(0.6)}
    base = dataset(forecasts, {"B1": 1, "B2": 0}, times=50)
    found = dr.reconcile(base, PAIR, methods=["bottom_up"], energy_betas=[beta]).energy_score[
        ..., 0
    ]
    outcomes = np.array(list(np.ndindex(3, 2, 2)))
    chances = np.einsum("i,j,k->ijk", [0.2, 0.3, 0.5], [0.7, 0.3], [0.4, 0.6]).ravel()
    summed = np.column_stack([outcomes[:, 1:].sum(axis=1), outcomes[:, 1:]])
    for estimates, points in zip(found, (outcomes, summed), strict=True):
        apart = np.linalg.norm(points - points[:, None], axis=-1) ** beta
        truth = (
            chances @ np.linalg.norm(points - [1, 1, 0], axis=1) ** beta
            - chances @ apart @ chances / 2
        )
        assert_within_errors(estimates, truth)


def test_bottom_up_of_continuous_quantiles_is_their_convolution():
    levels = np.arange(0.5, 200) / 200
    forecasts = {name: quantiles(levels, stats.norm.ppf(levels, 1, 3)) for name in PAIR.bottoms}
    result = reconciled(forecasts, PAIR, "bottom_up")
    expected = stats.norm.ppf([0.05, 0.5, 0.95], 2, np.sqrt(18))
    np.testing.assert_allclose(result.forecast_quantile[0], expected, atol=4.5 * 0.03)
    assert result.forecast_variance[0] == pytest.approx(result.forecast_variance[1:].sum())


@pytest.mark.parametrize(
    ("kernel", "arguments"),
    [
        (forecasts.support, ()),
        (forecasts.cumulants, (0.0,)),
        (forecasts.highest, (0.0, 1e-9)),
        (forecasts.pmf_of, ()),
        (forecasts.log_density, (1.0,)),
        (forecasts.fill_draws, (np.uint64(1), np.empty(3))),
    ],
)
def test_an_unknown_kind_of_forecast_is_an_error(kernel, arguments):
    with pytest.raises(ValueError, match="no case for this kind"):
        kernel(forecasts.Forecast(99, 1.0, 1.0, np.empty(0)), *arguments)

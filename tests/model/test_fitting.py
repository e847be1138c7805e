from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.stats import nbinom

from daskrecon.cli import demo
from daskrecon.model import fitting
from daskrecon.model.fitting import Fit, fit, forecast
from daskrecon.model.recursion import HEADROOM, Likelihood, Parameters, run_filter
from tests.model.helpers import SECTORS, TRUTH, market_counts, options, simulate, step

FULL = TRUTH._replace(persistence=np.array([[0.85, 0.05], [-0.03, 0.8]]))
EXPLOSIVE = TRUTH._replace(persistence=1.3 * np.eye(2))


def with_gaps(counts):
    return np.where(np.random.default_rng(1).random(counts.shape) < 0.1, np.nan, counts)


def flatten(parameters):
    return np.concatenate([part.ravel() for part in parameters])


def unflatten(flat):
    return Parameters(flat[:2], flat[2:6].reshape(2, 2), flat[6:10].reshape(2, 2), flat[10:])


def differences(function, flat, h=1e-6):
    steps = h * np.eye(len(flat))
    return np.array([(function(flat + d) - function(flat - d)) / (2 * h) for d in steps])


@pytest.mark.parametrize("shared", [False, True])
def test_filter_and_likelihood_follow_the_equations(shared):
    counts = with_gaps(simulate(200))
    path = [np.log(np.nanmean(counts, axis=0))]
    for row in counts:
        path.append(step(path[-1], row, FULL, shared))
    mu = np.exp(path)
    np.testing.assert_allclose(run_filter(counts, 200, FULL, shared).mean, mu, rtol=1e-12)
    terms = nbinom.logpmf(counts, 1 / FULL.alpha, 1 / (1 + FULL.alpha * mu[:-1]))
    values, _ = Likelihood(counts, shared)(FULL)
    np.testing.assert_allclose(values, np.nansum(terms, axis=0), rtol=1e-12)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("parameters", [FULL, EXPLOSIVE], ids=["stable", "at the limits"])
def test_gradient_matches_finite_differences(parameters, shared):
    counts = with_gaps(simulate(150))
    assert run_filter(counts, 150, parameters, shared).exploded.any() == (parameters is EXPLOSIVE)
    likelihood = Likelihood(counts, shared)
    expected = differences(lambda flat: likelihood(unflatten(flat))[0].sum(), flatten(parameters))
    np.testing.assert_allclose(flatten(likelihood(parameters)[1]), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("truth", "scaling", "persistence"),
    [
        (TRUTH, "per_series", "diagonal"),
        (TRUTH, "shared", "diagonal"),
        (FULL, "per_series", "full"),
    ],
)
def test_parameters_are_recovered(truth, scaling, persistence):
    shared = scaling == "shared"
    counts = simulate(8000, truth, shared)
    found = fit(counts, options(scaling=scaling, persistence=persistence))
    assert found.converged.all()

    likelihood, estimate = Likelihood(counts, shared), flatten(found.parameters)
    free = flatten(truth) != 0
    hessian = differences(lambda flat: flatten(likelihood(unflatten(flat))[1]), estimate)
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian[np.ix_(free, free)])))
    assert errors.max() < 0.04
    assert (np.abs(estimate - flatten(truth))[free] < 4 * errors).all()
    assert (estimate[~free] == 0).all()


def test_a_diagonal_response_links_no_series():
    found = fit(simulate(500), options(response="diagonal", persistence="full"))
    assert (found.parameters.response != 0).tolist() == [[True, False], [False, True]]
    assert (found.parameters.persistence != 0).all()


@pytest.mark.parametrize(
    ("series", "scaling", "plain", "published"),
    [
        (["ALL"], "per_series", -4581.9, -4589.7),
        (["ALL"], "shared", -4581.9, -4589.7),
        (SECTORS, "per_series", -9686.6, -9797.3),
        (SECTORS, "shared", -9539.8, -9797.3),
    ],
)
def test_market_likelihoods_match_plain_fits(data, series, scaling, plain, published):
    counts = market_counts(data)[series].to_numpy()
    found = fit(counts, options(scaling=scaling))
    mu, exploded = forecast(counts, len(counts), found, options(scaling=scaling))
    alpha = found.parameters.alpha
    achieved = nbinom.logpmf(counts, 1 / alpha, 1 / (1 + alpha * mu[:-1])).sum()
    assert achieved == pytest.approx(plain, abs=0.1)
    assert achieved > published
    assert found.log_likelihood.sum() == pytest.approx(achieved, abs=1e-3)
    assert found.converged.all()
    assert not exploded.any()


@pytest.mark.parametrize("mean", [0.05, 5, 50_000])
@pytest.mark.parametrize("alpha", [1e-9, 0.5])
def test_counts_of_any_size_converge(mean, alpha):
    counts = np.random.default_rng(0).negative_binomial(1 / alpha, 1 / (1 + alpha * mean), (800, 1))
    found = fit(counts.astype(float), options())
    assert found.converged.all()
    alpha = max(alpha, fitting.ALPHA_RANGE[0])
    static = nbinom.logpmf(counts, 1 / alpha, 1 / (1 + alpha * counts.mean())).sum()
    # That is a special case of the model, so twice the gain is about chi-squared(3).
    assert -0.01 < found.log_likelihood[0] - static < 12


@pytest.mark.parametrize("seed", range(3))
def test_smooth_counts_do_not_trap_the_search_where_the_recursion_is_chaotic(seed, monkeypatch):
    monkeypatch.setattr(demo, "NOISE", 0)
    monkeypatch.setattr(demo, "MOMENTUM", 0.7)
    spreads = pd.DataFrame(demo.simulate_spreads(3760, [10, 4, 7, 5, 3], seed))
    events = spreads > spreads.shift().rolling(252).quantile(0.9)
    counts = events[252:].sum(axis=1).to_numpy(float)[:, None]
    likelihood = Likelihood(counts, shared=False)

    def loss(point):
        c, d, e, log_alpha = point[:, None]
        return -likelihood(Parameters(c, d[None], e[None], np.exp(log_alpha)))[0].item()

    plain = minimize(loss, [0, 0.95, 0.5, -1], method="Nelder-Mead")
    found = fit(counts, options())
    assert found.converged.all()
    assert found.log_likelihood.item() > -plain.fun - 0.01


def test_awkward_series_leave_the_others_alone():
    good = simulate(300)
    zeros, constant, lumpy, unseen = np.zeros((4, 300))
    constant[:], lumpy[[20, 150, 151]], unseen[19:] = 7, (30, 50, 40), np.nan
    counts = np.column_stack([zeros, good[:, 0], constant, lumpy, unseen, good[:, 1]])
    found, alone = fit(counts, options()), fit(good, options())
    mu, _ = forecast(counts, 300, found, options())

    assert found.dynamic.tolist() == [False, True, False, False, False, True]
    assert found.converged.tolist() == [True, True, True, True, False, True]
    np.testing.assert_array_equal(mu[:, [1, 5]], forecast(good, 300, alone, options())[0])
    np.testing.assert_array_equal(mu[:, [0, 2, 3, 4]], np.tile([0, 7, 0.4, np.nan], (301, 1)))
    zeros_alpha, _, constant_alpha, lumpy_alpha, *_ = found.parameters.alpha
    assert zeros_alpha == 0
    assert constant_alpha < 1e-6
    grid = np.geomspace(1, 1000, 2000)
    best = nbinom.logpmf(lumpy[:, None], 1 / grid, 1 / (1 + grid * 0.4)).sum(axis=0).argmax()
    assert lumpy_alpha == pytest.approx(grid[best], rel=0.01)


def test_a_series_of_zeros_stops_being_certain_after_its_first_count():
    counts = np.zeros((60, 1))
    counts[49] = 5
    mu, _ = forecast(counts, 40, fit(counts[:40], options()), options())
    assert (mu[:50] == 0).all()
    assert mu[50] == 5 / 50


@pytest.mark.parametrize("intercept", [1.0, -3.0])
def test_an_exploding_recursion_restarts_near_the_data(intercept):
    counts = simulate(300)
    parameters = EXPLOSIVE._replace(intercept=np.full(2, intercept), response=np.zeros((2, 2)))
    unstable = Fit(parameters, np.zeros(2), *np.ones((3, 2), bool))
    mu, exploded = forecast(counts, 100, unstable, options())
    assert ((mu > 0) & (mu <= HEADROOM * counts.max(axis=0))).all()
    restarted = (counts[99:] + counts[:100].mean(axis=0)) / 2
    assert exploded[100:].any(axis=0).all()
    np.testing.assert_allclose(mu[100:][exploded[100:]], restarted[exploded[100:]])


@given(
    st.integers(0, 2**32),
    st.lists(st.sampled_from([0, 0.05, 1, 30, 1e6]), min_size=1, max_size=3),
    st.sampled_from([0, 0.3, 0.9]),
    st.sampled_from(["per_series", "shared"]),
)
def test_any_history_gives_usable_forecasts_or_none(seed, means, missing, scaling):
    rng = np.random.default_rng(seed)
    shape = (90, len(means))
    counts = rng.poisson(means * rng.lognormal(0, 1.5, shape)).astype(float)
    counts[rng.random(shape) < missing] = np.nan
    chosen = options(scaling=scaling, persistence="full")
    with mock.patch.object(fitting, "MOST_EVALUATIONS", 60):
        found = fit(counts[:60], chosen)
    mu, _ = forecast(counts, 60, found, chosen)
    enough = np.isfinite(counts[:60]).sum(axis=0) >= 20
    assert np.isnan(mu[:, ~enough]).all()
    largest = np.nan_to_num(counts).max(axis=0)
    assert ((mu >= 0) & (mu <= HEADROOM * largest))[:, enough].all()
    assert (found.parameters.alpha[enough] >= 0).all()


def test_a_search_cut_short_is_not_called_converged(monkeypatch):
    monkeypatch.setattr(fitting, "MOST_EVALUATIONS", 3)
    assert not fit(simulate(300), options()).converged.any()


def test_memory_layout_changes_no_bit():
    counts = with_gaps(simulate(300))
    first, second = fit(counts, options()), fit(np.asfortranarray(counts), options())
    np.testing.assert_array_equal(flatten(first.parameters), flatten(second.parameters))


def test_out_of_sample_a_spike_raises_the_mean_to_at_most_twice_the_count():
    counts = np.array([[1.0], *[[0.0]] * 30, [12.0]])
    eager = Parameters(np.array([-0.4]), np.array([[0.85]]), np.array([[2.0]]), np.array([2.5]))
    estimates = Fit(eager, np.zeros(1), *np.ones((3, 1), bool))
    mean, exploded = forecast(counts, 20, estimates, options())
    assert np.exp(step(np.log(mean[-2]), counts[-1], eager, shared=False)) > 1e7
    assert mean[-1] == pytest.approx(24)
    assert not exploded.any()


def test_series_with_few_counts_are_not_linked():
    counts = simulate(300)
    assert fit(counts, options()).linked.all()
    counts[15:, 1] = 0
    counts[:15, 1] += 1
    found = fit(counts, options())
    assert found.dynamic.all() and not found.linked.any()
    assert found.parameters.response[0, 1] == found.parameters.response[1, 0] == 0

import numpy as np
import pytest
from scipy import stats

import daskrecon as dr
from daskrecon.distributions.random import binomial, child_key, fill_normal
from tests.builders import (
    PAIR,
    TREE,
    assert_adds_up,
    assert_within_errors,
    bernoulli,
    dataset,
    enumerate_outcomes,
    extreme,
    gaussian,
    nbinom,
    pmf,
    poisson,
    reconciled,
    samples,
)

CROSSED = dr.Hierarchy.from_keys(
    {"region": list("NNSS"), "product": list("xyxy")}, [[], ["region"], ["product"]]
)
MANY = dr.Hierarchy.from_edges([("U", f"b{index}") for index in range(20)])


def repeats(forecasts, hierarchy, methods, times=40, **settings):
    """Each time has its own random stream, so these are independent runs."""
    actual = dict.fromkeys(hierarchy.bottoms, 1)
    base = dataset(forecasts, actual, times)
    return dr.reconcile(base, hierarchy, methods=methods, **{"samples": 20_000, **settings})


@pytest.mark.parametrize(
    ("hierarchy", "uppers"),
    [
        (PAIR, {"U": nbinom(6, 3)}),
        (PAIR, {"U": gaussian(4.3, 1.5)}),
        (PAIR, {}),
        (MANY, {"U": poisson(190)}),
        (TREE, {"T": poisson(14), "L": nbinom(1, 4), "R": pmf(0.1, 0, 0.2, 0.3, 0.1, 0.3)}),
        (TREE, {"L": gaussian(3, 1)}),
    ],
)
def test_agrees_with_exact(hierarchy, uppers):
    bottoms = {name: nbinom(0.5 + index, 3) for index, name in enumerate(hierarchy.bottoms)}
    result = repeats(uppers | bottoms, hierarchy, ["importance", "exact"])
    found, exact = result.sel(reconciler="importance"), result.sel(reconciler="exact")
    for name in ("forecast_mean", "forecast_variance", "crps", "log_coherence"):
        assert_within_errors(found[name], exact[name][0].values)
    assert_within_errors(found.energy_score - exact.energy_score, 0)


def test_distinct_vectors_are_as_noisy_as_that_many_real_draws():
    forecasts = {"B1": nbinom(2, 1), "B2": poisson(40)}
    means = repeats(forecasts, PAIR, ["importance"], times=2000, samples=5000, energy_betas=[2])
    scores = (means.forecast_mean[1] - [42, 2, 40]) / np.sqrt(np.array([46, 6, 40]) / 5000)
    for column in scores.values.T:
        assert stats.kstest(column, "norm").pvalue > 1e-4


@pytest.mark.parametrize(("trials", "chance"), [(7, 0.3), (100, 0.93), (5000, 0.4), (10**5, 3e-4)])
def test_binomial_draws(trials, chance):
    draws = [binomial(child_key(np.uint64(5), index), trials, chance) for index in range(20_000)]
    observed = np.bincount(draws, minlength=trials + 1).cumsum() / len(draws)
    gap = np.abs(observed - stats.binom.cdf(np.arange(trials + 1), trials, chance)).max()
    assert gap < stats.kstwo.isf(1e-4, len(draws))


def test_normal_draws_out_to_the_tails():
    draws = np.empty(4_000_000)
    fill_normal(np.uint64(1), 0.0, 1.0, draws)
    edges = np.r_[-np.inf, np.linspace(-4.4, 4.4, 89), np.inf]
    expected = draws.size * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(draws, edges)[0], expected).pvalue > 1e-4


def test_ess_is_that_of_the_weights():
    result = repeats(
        {"U": poisson(6), "B1": poisson(0.5), "B2": poisson(0.8)}, PAIR, ["importance"]
    )
    totals, weights = (stats.poisson.pmf(np.arange(60), mu) for mu in (1.3, 6))
    assert_within_errors(result.ess[1], 20_000 * (totals @ weights) ** 2 / (totals @ weights**2))


def test_overlapping_uppers_match_enumeration():
    forecasts = {name: pmf(0.4, 0.3, 0.2, 0.1) for name in CROSSED.bottoms}
    forecasts |= {name: poisson(1 + index) for index, name in enumerate(CROSSED.uppers)}
    truth = enumerate_outcomes(forecasts, CROSSED, 3)
    result = repeats(forecasts, CROSSED, ["importance"]).isel(reconciler=1)
    assert_within_errors(result.forecast_mean, truth.mean)
    assert_within_errors(result.forecast_variance, truth.variance)
    assert_within_errors(result.log_coherence, np.log(truth.coherence))
    assert_adds_up(dr.sample(dataset(forecasts), CROSSED), CROSSED)


def test_subtrees_are_shuffled_before_they_are_joined():
    forecasts = {name: poisson(2) for name in TREE.bottoms} | {"L": poisson(9), "R": poisson(9)}
    draws = dr.sample(dataset(forecasts), TREE, samples=50_000).isel(time=0)
    assert_adds_up(draws, TREE)
    assert abs(np.corrcoef(draws.sel(series=["L", "R"]))[0, 1]) < 4.5 * np.sqrt(1.5 / 50_000)


@pytest.mark.filterwarnings("ignore:the actuals are counts")
def test_converges_to_the_gaussian_closed_form():
    forecasts = {name: gaussian(index, 1 + index / 4) for index, name in enumerate(TREE.bottoms)}
    forecasts |= {"T": gaussian(12, 2), "L": gaussian(2, 1.5), "R": gaussian(6, 3)}
    result = repeats(forecasts, TREE, ["importance", "gaussian"], times=25)
    found, exact = result.sel(reconciler="importance"), result.sel(reconciler="gaussian")
    for name in (
        "forecast_mean",
        "forecast_variance",
        "forecast_quantile",
        "crps",
        "log_coherence",
    ):
        assert_within_errors(found[name], exact[name][0].values, z=5)
    assert_within_errors(found.energy_score - exact.energy_score, 0, z=5)


def test_correlated_gaussian_uppers_over_counts_match_enumeration():
    uppers = {"T": gaussian(6, 2), "L": gaussian(3, 1), "R": gaussian(1, 1.5)}
    bottoms = {name: pmf(0.4, 0.3, 0.2, 0.1) for name in TREE.bottoms}
    residuals = np.random.default_rng(0).normal(size=(50, 3)) @ [[1, 1, 1], [0, 1, 0], [0, 0, 1]]
    base = dataset(uppers | bottoms, times=30)
    padded = np.pad(residuals, ((0, 0), (0, 5)), constant_values=np.nan)
    base["residual"] = ("residual_time", "series"), padded
    method = {"name": "importance", "covariance": "sample", "scale": "residuals"}
    result = dr.reconcile(base, TREE, methods=[method], samples=20_000).isel(reconciler=1)

    prior = enumerate_outcomes(bottoms, TREE, 3)
    law = stats.multivariate_normal([6, 3, 1], residuals.T @ residuals / 50)
    weights = prior.chances * law.pdf(prior.outcomes[:, :3])
    assert_within_errors(result.forecast_mean, weights @ prior.outcomes / weights.sum())
    assert_within_errors(result.log_coherence, np.log(weights.sum()))
    assert (result.n_residuals == 50).all()


def test_counts_and_a_continuous_bottom_under_a_gaussian():
    hierarchy = dr.Hierarchy.from_edges([("U", "a"), ("U", "b"), ("U", "z")])
    forecasts = {"U": gaussian(8, 1), "a": poisson(1), "b": poisson(2), "z": gaussian(2, 2)}
    result = repeats(forecasts, hierarchy, ["importance"]).isel(reconciler=1)
    counts = np.arange(50)
    weights = stats.poisson.pmf(counts, 3) * stats.norm.pdf(counts + 2, 8, np.sqrt(5))
    total = weights @ counts / weights.sum()
    z = 2 + 0.8 * (6 - total)
    assert_within_errors(result.forecast_mean, [total + z, total / 3, 2 * total / 3, z])
    assert_adds_up(dr.sample(dataset(forecasts), hierarchy), hierarchy)


@pytest.mark.parametrize("hierarchy", [PAIR, MANY])
@extreme
def test_a_far_off_upper_is_flagged_with_advice(hierarchy):
    forecasts = {name: poisson(1) for name in hierarchy.bottoms} | {"U": poisson(5000)}
    with pytest.warns(dr.DaskreconWarning, match="1 low_ess.*use exact"):
        result = reconciled(forecasts, hierarchy, "importance")
    assert (result.status, result.ess < 200) == (2, True)
    assert np.isfinite(result.forecast_mean).all()


def test_no_weight_at_all_is_low_ess_if_the_forecasts_could_agree():
    forecasts = {"U": gaussian(2, 0), "B1": bernoulli(1e-9), "B2": bernoulli(1e-9)}
    with pytest.warns(dr.DaskreconWarning, match="low_ess"):
        result = reconciled(forecasts, PAIR, "importance")
    assert (result.status, result.ess) == (2, 0)
    assert result.forecast_mean.isnull().all()


def test_a_continuous_bottom_under_a_count_is_refused():
    with pytest.raises(dr.InputError, match="'U' is a count, but its bottom 'B2' is continuous"):
        reconciled({"U": poisson(3), "B1": poisson(1), "B2": gaussian(1, 1)}, PAIR, "importance")


@pytest.fixture
def dependent():
    common = np.random.default_rng(3).poisson(np.random.default_rng(4).gamma(2, 2, 5000), (2, 5000))
    return {"U": poisson(10), "B1": samples(common[0]), "B2": samples(common[1])}, common


def test_joint_draws_keep_their_dependence(dependent):
    forecasts, draws = dependent
    totals = draws.sum(axis=0)
    joint = reconciled(forecasts, PAIR, "bottom_up", joint=True)
    assert joint.forecast_variance[0] == pytest.approx(totals.var())
    apart = reconciled(forecasts, PAIR, "bottom_up")
    assert apart.forecast_variance[0] == pytest.approx(draws.var(axis=1).sum())

    weights = stats.poisson.pmf(totals, 10)
    result = repeats(forecasts, PAIR, ["importance"], joint=True).isel(reconciler=1)
    assert_within_errors(result.forecast_mean[:, 1:], draws @ weights / weights.sum())
    assert result.ess[0] == pytest.approx(weights.sum() ** 2 / (weights @ weights))
    drawn = dr.sample(dataset(forecasts), PAIR, joint=True).values[0]
    assert set(zip(*drawn[1:], strict=True)) <= set(zip(*draws, strict=True))


@pytest.mark.parametrize("method", ["exact", "top_down", "gaussian"])
def test_other_methods_refuse_joint_draws(dependent, method):
    with pytest.raises(dr.InputError, match=f"{method} cannot keep the dependence"):
        reconciled(dependent[0], PAIR, method, joint=True)


def test_joint_draws_must_pair_up(dependent):
    forecasts, draws = dependent
    with pytest.raises(dr.InputError, match=r"'B2'.*not those of 'B1'"):
        reconciled(forecasts | {"B2": samples(draws[1, :-1])}, PAIR, "importance", joint=True)

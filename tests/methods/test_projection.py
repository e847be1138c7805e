"""Projection against dense algebra, closed forms and a plain NumPy sampler."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import daskrecon as dr
from daskrecon.distributions.random import Key
from daskrecon.methods.projection import dependence
from tests.builders import (
    PAIR,
    TREE,
    assert_adds_up,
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

CROSSED = dr.Hierarchy.from_edges(
    [("T", side) for side in "NS"]
    + [(region, region + sex) for region in "NS" for sex in "fm"]
    + [(sex, region + sex) for region in "NS" for sex in "fm"]
)
SIGNED = dr.Hierarchy.from_edges(
    [("net", "gross", 1), ("net", "back", -1), ("gross", "a", 1), ("gross", "b", 2.5)]
)


# Random forecasts can look like the mistakes that these warnings are about.
pytestmark = pytest.mark.filterwarnings("ignore:.*(are the same sum|may be their total)")


def method(**options):
    return {"name": "projection", **options}


def draws(forecasts, hierarchy, n=4000, nonnegative=False, **options):
    found = dr.sample(
        dataset(forecasts), hierarchy, method=method(**options), samples=n, nonnegative=nonnegative
    )
    assert_adds_up(found, hierarchy)
    return found.isel(time=0)


def random_hierarchy(rng):
    """Overlapping, repeated and nested uppers, with signed weights half of the time."""
    matrix = (rng.random((rng.integers(1, 9), rng.integers(2, 9))) < 0.5).astype(float)
    matrix[0] = 1
    matrix[:, 0] += matrix.sum(axis=1) == 0
    if rng.random() < 0.5:
        matrix *= rng.choice([1, 1, 1, -1, 0.5], matrix.shape)
    rows, columns = ([f"{c}{i}" for i in range(n)] for c, n in zip("ub", matrix.shape, strict=True))
    return dr.Hierarchy.from_matrix(matrix, rows, columns)


def dense_projection(hierarchy, weights, present):
    """The matrix that takes base values to reconciled ones."""
    a = hierarchy.matrix.toarray()
    c = np.hstack([np.eye(len(a)), -a])[present[: len(a)]]
    moved = np.eye(len(weights)) - weights @ c.T @ np.linalg.pinv(c @ weights @ c.T) @ c
    return np.vstack([a, np.eye(a.shape[1])]) @ moved[len(a) :]


def implied_covariance(hierarchy, sigma):
    """For a hierarchy whose first series is the plain total."""
    a = hierarchy.matrix.toarray()
    own = sigma[len(a) :]
    rho = np.clip((sigma[0] ** 2 - own @ own) / (own.sum() ** 2 - own @ own), 0, 1)
    summing = np.vstack([a, np.eye(own.size)])
    summed = summing @ (np.outer(own, own) * (rho + (1 - rho) * np.eye(own.size))) @ summing.T
    scale = sigma / np.sqrt(summed.diagonal())
    return summed * np.outer(scale, scale)


@pytest.mark.parametrize("weights", ["balanced", "ols", "structural", "variance", "bottom_up"])
def test_gaussians_match_dense_algebra_on_any_hierarchy(weights):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        hierarchy = random_hierarchy(rng)
        a, n = hierarchy.matrix.toarray(), len(hierarchy.series)
        mu, sigma = rng.normal(10, 5, n), rng.lognormal(0, 1, n)
        present = (rng.random(n) < 0.8) | (np.arange(n) >= len(a))
        diagonal = {
            "ols": np.ones(n),
            "structural": np.append((a != 0).sum(axis=1), np.ones(a.shape[1])),
            "variance": sigma**2,
        }.get(weights, np.append(a**2 @ sigma[len(a) :], sigma[len(a) :]))
        matrix = dense_projection(hierarchy, np.diag(diagonal), present & (weights != "bottom_up"))
        forecasts = {
            hierarchy.series[i]: gaussian(mu[i], sigma[i]) for i in np.flatnonzero(present)
        }
        found = reconciled(forecasts, hierarchy, method(weights=weights, dependence="independent"))
        np.testing.assert_allclose(found.forecast_mean, matrix @ mu, rtol=1e-9, atol=1e-9)
        tolerance = 4.5 * np.sqrt(2 / 2000)  # 2,000 independent pairs
        np.testing.assert_allclose(found.forecast_variance, matrix**2 @ sigma**2, rtol=tolerance)


@pytest.mark.parametrize("top", [1.0, 4.5, 20.0])
def test_implied_dependence_has_its_closed_form(top):
    sigma = np.array([top, 2.0, 2.5, 3.0, 1.5, 1.0, 2.0, 1.5, 1.2])
    forecasts = {name: gaussian(5, s) for name, s in zip(CROSSED.series, sigma, strict=True)}
    weights = np.diag(CROSSED.aggregate(sigma[5:]))
    matrix = dense_projection(CROSSED, weights, np.ones(9, bool))
    expected = matrix @ implied_covariance(CROSSED, sigma) @ matrix.T
    found, scale = (
        np.cov(draws(forecasts, CROSSED, 40_000, weights="balanced")),
        np.sqrt(expected.diagonal()),
    )
    assert (abs(found - expected) < 4.5 * np.sqrt(2 / 40_000) * np.outer(scale, scale)).all()


def test_counts_match_a_plain_sampler():
    n, rng = 100_000, np.random.default_rng(0)
    mu, size = np.array([5.0, 0.4, 1.5]), np.array([2.0, 1.0, 3.0])
    laws = stats.nbinom(size[:, None], (size / (size + mu))[:, None])
    sigma = laws.std()[:, 0]
    scores = rng.multivariate_normal(np.zeros(3), implied_covariance(PAIR, sigma), n).T
    values = laws.ppf(stats.norm.cdf(scores / sigma[:, None]))
    matrix = dense_projection(PAIR, np.diag(PAIR.aggregate(sigma[1:])), np.ones(3, bool))
    running = np.floor(np.maximum(matrix @ values, 0)[1:].cumsum(axis=0) + rng.random(n))
    plain = PAIR.aggregate(np.diff(running, axis=0, prepend=0).T).astype(int)
    expected = np.array([np.bincount(column)[:8] / n for column in plain.T])

    base = dataset({s: nbinom(*p) for s, *p in zip(PAIR.series, mu, size, strict=True)})
    found = dr.probabilities(
        base, PAIR, max_count=7, method=method(draws=n, weights="balanced")
    ).values[0]
    assert (abs(found - expected) < 4.5 * np.sqrt(3 * expected * (1 - expected) / n)).all()


@pytest.mark.parametrize("n_draws", [50, 1001])
def test_summaries_are_those_of_the_pmf_however_draws_are_held(n_draws):
    """Small counts go into histograms, with outliers apart, and large ones are sorted."""
    rare = pmf(0.995, *np.zeros(199), 0.005)
    base = dataset({"U": poisson(400), "B1": rare, "B2": poisson(3)}, {"B1": 1, "B2": 4}, times=40)
    chosen = method(draws=n_draws, weights="bottom_up")
    pmfs = dr.probabilities(base, PAIR, max_count=300, method=chosen)
    found = dr.reconcile(base, PAIR, methods=[chosen]).isel(reconciler=1)
    assert pmfs.sel(count=200).any()
    np.testing.assert_allclose(pmfs.sum("count"), 1)
    np.testing.assert_allclose(found.forecast_mean, (pmfs * pmfs["count"]).sum("count"))
    crps = ((pmfs.cumsum("count") - (pmfs["count"] >= found.actual)) ** 2).sum("count")
    np.testing.assert_allclose(found.crps, crps)


MIXED = {
    "T": gaussian(9, 4),
    "L": samples(np.random.default_rng(0).gamma(2, 1.5, 200)),
    "R": poisson(5),
    "a": bernoulli(0.3),
    "b": pmf(0.5, 0, 0.3, 0.2),
    "c": quantiles([0.1, 0.5, 0.9], [0.02, 0.32, 1.56]),
    "d": nbinom(0.7, 0.5),
    "e": gaussian(0.5, 1),
}


def test_each_family_keeps_its_distribution_where_nothing_moves_it():
    base = dataset(MIXED, dict.fromkeys("abcde", 1))
    found = dr.reconcile(base, TREE, methods=[method(weights="bottom_up", draws=100_000)])
    before, after = (found.sel(series=list("abcde")).isel(reconciler=i) for i in (0, 1))
    error = np.sqrt(before.forecast_variance / 50_000)
    assert (abs(after.forecast_mean - before.forecast_mean) < 4.5 * error).all()
    assert (abs(after.crps - before.crps) < 2 * 4.5 * error).all()


def test_counts_are_whole_and_only_nonnegative_floors_the_rest():
    free, floored = (draws(MIXED, TREE, nonnegative=flag) for flag in (False, True))
    counts = free.sel(series=["L", "a", "b", "d"])
    assert ((counts >= 0) & (counts % 1 == 0)).all()
    assert free.sel(series="e").min() < 0
    assert floored.min() == 0


@pytest.mark.parametrize(
    ("hierarchy", "keep"),
    [
        (TREE, ["T"]),
        (TREE, {"level": 1}),
        (TREE, ["T", "L", "a"]),
        (CROSSED, ["f", "m"]),
        (CROSSED, ["N", "f"]),
    ],
)
@pytest.mark.parametrize("family", ["count", "continuous"])
def test_kept_series_come_out_as_they_went_in(hierarchy, keep, family):
    """The kept uppers lie far under their bottoms' sum, so most draws have to be repaired."""
    mu = hierarchy.aggregate(np.linspace(0.2, 6, len(hierarchy.bottoms)))
    mu[: len(hierarchy.uppers)] *= 0.4
    if "a" in keep:
        mu[:2] *= 3
    forecasts = {
        name: poisson(m) if family == "count" else samples(np.linspace(0.5 * m, 1.5 * m, 50))
        for name, m in zip(hierarchy.series, mu, strict=True)
    }
    kept = keep if isinstance(keep, list) else ["L", "R", "e"]
    found = draws(forecasts, hierarchy, nonnegative=True, keep=keep)
    assert found.min() >= 0
    assert family != "count" or (found % 1 == 0).all()
    # Keeping only one series leaves its draws alone, and the seed gives it the same ones.
    result = reconciled(forecasts, hierarchy, method(keep=keep), nonnegative=True)
    for name in kept:
        alone = draws(forecasts, hierarchy, nonnegative=True, keep=[name]).sel(series=name)
        changed = float((found.sel(series=name) != alone).mean())
        assert changed <= (0.05 if name == "L" and "a" in keep else 0)
    assert (result.dropped_mass > 0) == ("a" in keep and family == "count")


def test_kept_series_have_their_exact_summaries_and_the_means_add_up():
    forecasts = {name: nbinom(2.0 + len(name), 3) for name in CROSSED.series}
    actual = dict.fromkeys(CROSSED.bottoms, 2)
    found = dr.reconcile(dataset(forecasts, actual), CROSSED, methods=[method(keep=["N", "Sm"])])
    for name in ("forecast_mean", "forecast_variance", "forecast_quantile", "crps"):
        np.testing.assert_array_equal(*found[name].sel(series=["N", "Sm"]))
    means = found.forecast_mean.values[1, 0]
    np.testing.assert_allclose(means, CROSSED.aggregate(means[5:]), rtol=1e-12)


def test_a_kept_total_is_shared_evenly_among_zeros():
    forecasts = {"U": poisson(6), "B1": poisson(0), "B2": poisson(0)}
    found = reconciled(forecasts, PAIR, method(keep=["U"]))
    np.testing.assert_allclose(found.forecast_mean, [6, 3, 3], atol=0.05)


def test_a_kept_gaussian_over_counts_is_rounded():
    found = draws({"U": gaussian(2, 3), "B1": poisson(1), "B2": poisson(2)}, PAIR, keep=["U"])
    zero = stats.norm.cdf(0.5, 2, 3)
    assert ((found >= 0) & (found % 1 == 0)).all()
    assert abs((found[0] == 0).mean() - zero) < 4.5 * np.sqrt(0.25 / 4000)


@pytest.mark.parametrize(
    "weights", ["auto", "ols", "structural", "variance", "shrink", "bottom_up"]
)
def test_every_weight_honours_a_pin(weights):
    base = dataset({"U": gaussian(30, 0), "B1": gaussian(10, 2), "B2": gaussian(14, 2)})
    base["residual"] = ("residual_time", "series"), [[1, 1, 0], [1, 0, 1], [-2, -1, -1]]
    found = dr.reconcile(base, PAIR, methods=[method(weights=weights)]).isel(reconciler=1, time=0)
    np.testing.assert_allclose(found.forecast_mean, [30, 13, 17])
    assert (found.forecast_quantile[0] == 30).all()


def test_redundant_pins_over_crossed_counts_hold_in_every_draw():
    pins = {"T": 9, "N": 2, "S": 7, "f": 8, "m": 1}
    forecasts = {name: gaussian(value, 0) for name, value in pins.items()}
    found = draws(forecasts | dict.fromkeys(CROSSED.bottoms, nbinom(3, 1)), CROSSED)
    assert (list(pins.values()) == found.sel(series=list(pins)).T).all()
    assert ((found >= 0) & (found % 1 == 0)).all()


@pytest.mark.parametrize(
    "forecasts",
    [
        {"U": gaussian(5, 0), "B1": gaussian(1, 0), "B2": gaussian(1, 0)},
        {"U": gaussian(5, 0), "B1": poisson(0), "B2": poisson(0)},
        {"U": pmf(0, 0.5, 0.5), "B1": poisson(0), "B2": poisson(0)},
        {"U": gaussian(5.5, 0), "B1": poisson(1), "B2": poisson(1)},
        {"U": gaussian(2, 0), "B1": gaussian(3, 0), "B2": poisson(1)},
    ],
)
def test_pins_that_cannot_hold_are_incompatible(forecasts):
    with pytest.warns(match="incompatible"):
        found = reconciled(forecasts, PAIR, "projection", {"B1": 1, "B2": 1})
    assert found.status == 4
    assert found.forecast_mean.isnull().all()
    assert found.energy_score.isnull().all()


def test_a_difference_is_negative_only_if_it_is_no_count():
    hierarchy = dr.Hierarchy.from_edges([("net", "in", 1), ("net", "out", -1)])
    flows = {"in": poisson(2), "out": poisson(2)}
    assert draws(flows | {"net": gaussian(0, 2)}, hierarchy)[0].min() < 0
    assert draws(flows | {"net": poisson(0.5)}, hierarchy).min() == 0


def test_bare_points_take_weights_that_need_no_spread():
    points = {
        name: ("point", {"mu": mu}) for name, mu in zip(PAIR.series, (130, 52, 66), strict=True)
    }
    for weights, means in (("ols", [126, 56, 70]), ("auto", [124, 55, 69])):
        found = reconciled(points, PAIR, method(weights=weights))
        np.testing.assert_allclose(found.forecast_mean, means)
    with pytest.raises(dr.InputError, match="needs each forecast's spread"):
        reconciled(points, PAIR, method(weights="variance"))


def test_joint_draws_are_projected_as_they_are():
    values = np.random.default_rng(0).normal(size=(3, 301)).cumsum(axis=0)
    forecasts = {name: samples(row) for name, row in zip(PAIR.series, values, strict=True)}
    found = reconciled(forecasts, PAIR, method(weights="ols"), joint=True)
    expected = dense_projection(PAIR, np.eye(3), np.ones(3, bool)) @ values
    np.testing.assert_allclose(found.forecast_mean, expected.mean(axis=1))
    np.testing.assert_allclose(found.forecast_variance, expected.var(axis=1))

    forecasts["U"] = gaussian(1, 2)  # it then takes the ranks of its bottoms' sum
    values[0] = stats.norm.ppf((stats.rankdata(values[1] + values[2]) - 0.5) / 301, 1, 2)
    found = reconciled(forecasts, PAIR, method(weights="ols"), joint=True)
    expected = dense_projection(PAIR, np.eye(3), np.ones(3, bool)) @ values
    np.testing.assert_allclose(found.forecast_variance, expected.var(axis=1))


def test_constraints_give_the_same_answer_whichever_series_are_free():
    gamma = [[1, -1, -1, 0, 0], [1, 0, 0, -1, -1]]
    mu, sigma, found = [10, 4, 5, 8, 3], [1.0, 2.0, 0.5, 1.5, 3.0], []
    for names in ("gabcd", "gzyxw"):
        hierarchy = dr.Hierarchy.from_constraints(gamma, list(names))
        forecasts = {n: gaussian(m, s) for n, m, s in zip(names, mu, sigma, strict=True)}
        result = reconciled(forecasts, hierarchy, method(draws=100_000)).sel(series=list(names))
        found.append((result, [name in hierarchy.bottoms for name in names]))
    (one, free), (other, other_free) = found
    assert free != other_free
    np.testing.assert_allclose(one.forecast_mean, other.forecast_mean)
    np.testing.assert_allclose(
        one.forecast_variance, other.forecast_variance, rtol=4.5 * 2 / 50_000**0.5
    )


def test_the_energy_score_is_that_of_independent_draws():
    base = dataset(MIXED, dict.fromkeys("abcde", 1))
    base["residual"] = ("residual_time", "series"), np.random.default_rng(0).normal(size=(40, 8))
    values = dr.sample(base, TREE, method="projection", samples=100_000).values[0].T
    distance = np.linalg.norm(values - TREE.aggregate(np.ones(5)), axis=1)
    terms = distance - np.linalg.norm(values - np.roll(values, 1001, axis=0), axis=1) / 2
    found = dr.reconcile(base, TREE, methods=["projection"], energy_samples=100_000).energy_score
    assert abs(found.sel(beta=1)[1] - terms.mean()) < 4.5 * terms.std() * np.sqrt(3 / 100_000)


def test_results_do_not_depend_on_chunks_order_or_energy_samples():
    base = dataset(MIXED, dict.fromkeys("abcde", 1), times=5)
    whole = dr.reconcile(base, TREE, methods=["projection"])
    assert whole.forecast_variance[1, 0, 0] != whole.forecast_variance[1, 1, 0]
    shuffled = base.isel(series=slice(None, None, -1))
    shuffled["mu"] = shuffled.mu.expand_dims(time=base.time).chunk(time=2)
    xr.testing.assert_equal(dr.reconcile(shuffled, TREE, methods=["projection"]).compute(), whole)
    more = dr.reconcile(base, TREE, methods=["projection"], energy_samples=9000)
    xr.testing.assert_equal(more.crps, whole.crps)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "shrink"}, "needs residuals for `weights: shrink`"),
        ({"dependence": "errors"}, "needs residuals for `dependence: errors`"),
        ({"keep": ["gross"]}, "cannot keep 'gross', as whole counts"),
        ({"covariance": "ols"}, "unknown key 'covariance'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(dr.InputError, match=message):
        reconciled(dict.fromkeys(SIGNED.series, poisson(2)), SIGNED, method(**options))


def test_normals_in_slabs_are_those_of_the_whole_tile():
    normals, rows, draws = dependence.independent_normals(Key(7)), np.arange(5, 3000), np.arange(64)
    slabs = [own for _, own in dependence._own(normals, rows, draws)]
    assert len(slabs) > 2
    np.testing.assert_array_equal(np.vstack(slabs), normals("own", rows, draws))

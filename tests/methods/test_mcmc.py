import numpy as np
import pandas as pd
import pytest
from scipy import signal

import daskrecon as dr
from daskrecon.methods.mcmc import effective_size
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
    load,
    nbinom,
    pmf,
    poisson,
    reconciled,
)

# Two rows crossed with two columns.
SUMS = {"T": "abcd", "R1": "ab", "R2": "cd", "C1": "ac", "C2": "bd"}
GRID = dr.Hierarchy.from_edges([(upper, bottom) for upper in SUMS for bottom in SUMS[upper]])
BOTTOMS = {"a": poisson(1), "b": nbinom(2, 3), "c": poisson(0.5), "d": pmf(0.2, 0.5, 0, 0.3)}
RUNS = 12
UNSEEN = 5 / (4000 * RUNS)  # the chance of an outcome that no run need have drawn


def certain(count):
    return pmf(*[0] * count, 1)


UPPERS = {
    "loose": {"T": poisson(7), "R1": nbinom(2, 4), "R2": poisson(3), "C1": gaussian(3, 1.5)},
    "a certain total": {"T": certain(9), "R1": poisson(3), "C1": poisson(2)},
    "certain margins": {"R1": certain(6), "R2": certain(4), "C1": certain(5), "C2": certain(5)},
    "nearly certain": {"T": gaussian(8, 0.2), "R1": gaussian(5.45, 0.15), "C2": gaussian(4, 0.01)},
    "holes": {"T": pmf(0, 0, 0.3, 0, 0, 0, 0.2, 0, 0, 0.5), "C1": pmf(0.5, 0, 0, 0.5)},
}


def assert_matches(base, hierarchy, mean, variance):
    result = dr.reconcile(base, hierarchy, methods=["mcmc"]).isel(reconciler=1)
    assert (result.status == 1).all()
    assert_within_errors(result.forecast_mean, mean, 5, UNSEEN)
    squares = result.forecast_variance + (result.forecast_mean - mean) ** 2
    assert_within_errors(squares, variance, 5, UNSEEN)
    return result


@pytest.mark.parametrize("uppers", UPPERS)
@extreme
def test_crossed_counts_match_enumeration(uppers):
    forecasts = UPPERS[uppers] | BOTTOMS
    truth = enumerate_outcomes(forecasts, GRID, 16)
    base = dataset(forecasts, times=RUNS)
    result = assert_matches(base, GRID, truth.mean, truth.variance)
    # The stated ESS must not promise more than the means keep.
    spread = np.sqrt(truth.variance / result.ess.values[:, None])
    assert (abs(result.forecast_mean - truth.mean) <= 5 * spread + 1e-9).all()


def test_probabilities_keep_the_holes():
    forecasts = UPPERS["holes"] | BOTTOMS
    truth = enumerate_outcomes(forecasts, GRID, 9).pmfs(10)
    found = dr.probabilities(dataset(forecasts, times=RUNS), GRID, max_count=9, method="mcmc")
    assert_within_errors(found, truth, 5, UNSEEN)
    assert not found.values[:, truth == 0].any()


@pytest.mark.filterwarnings("ignore:.*(the same sum|may be their total)")  # both by chance
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore:.* so it may be their total")  # by chance
def test_random_hierarchies_match_enumeration(seed):
    rng = np.random.default_rng(seed)
    matrix = np.vstack([np.ones(4), rng.integers(0, 2, (3, 4)) | np.eye(3, 4, dtype=int)])
    hierarchy = dr.Hierarchy.from_matrix(matrix, list("TUVW"), list("abcd"))
    forecasts = {name: nbinom(rng.uniform(0.1, 2), 5) for name in "abc"} | {"d": bernoulli(0.4)}
    forecasts |= {name: gaussian(rng.uniform(1, 5), rng.uniform(0.3, 2)) for name in "TUVW"}
    truth = enumerate_outcomes(forecasts, hierarchy, 16)
    result = dr.reconcile(dataset(forecasts, times=RUNS), hierarchy, methods=["mcmc"])
    assert_within_errors(result.forecast_mean[1], truth.mean, z=5, slack=1e-4)


@pytest.mark.parametrize(
    "forecasts",
    [
        {"U": poisson(400), "B1": poisson(2), "B2": poisson(3)},
        {"U": gaussian(30_000, 0), "B1": nbinom(9000, 20), "B2": nbinom(15_000, 50)},
        {"U": nbinom(30_000, 100), "B1": nbinom(9000, 20), "B2": nbinom(15_000, 50)},
    ],
)
def test_far_tails_and_wide_counts_match_exact(forecasts):
    truth = reconciled(forecasts, PAIR, "exact")
    mean, variance = truth.forecast_mean.values, truth.forecast_variance.values
    assert_matches(dataset(forecasts, times=RUNS), PAIR, mean, variance)


def test_draws_add_up_and_give_exacts_energy_score():
    forecasts = {name: poisson(1 + index) for index, name in enumerate(TREE.series)}
    base = dataset(forecasts, dict.fromkeys(TREE.bottoms, 2), RUNS)
    energy = dr.reconcile(base, TREE, methods=["mcmc", "exact"]).energy_score.sel(beta=1)
    assert_within_errors(energy[1] - energy[2], 0)
    draws = dr.sample(base.isel(time=[0]), TREE, method="mcmc", samples=5001)
    assert draws.sizes["sample"] == 5001
    assert_adds_up(draws, TREE)


def test_chains_in_separate_modes_are_flagged():
    """The total is 0 or 40, and no move of a few bottoms leads from one to the other."""
    names = [f"b{index}" for index in range(40)]
    hierarchy = dr.Hierarchy.from_edges([("T", name) for name in names])
    forecasts = dict.fromkeys(names, bernoulli(0.5)) | {"T": pmf(0.5, *[0] * 39, 0.5)}
    with pytest.warns(dr.DaskreconWarning, match="low_ess"):
        result = reconciled(forecasts, hierarchy, {"name": "mcmc", "draws": 2000})
    assert result.ess < 20


def test_importances_low_ess_names_mcmc():
    with pytest.warns(dr.DaskreconWarning, match="low_ess.*or use mcmc"):
        reconciled(UPPERS["certain margins"] | BOTTOMS, GRID, "importance", samples=2000)


def test_a_dated_hierarchy_conditions_on_each_times_own_sums():
    edges = pd.DataFrame({"parent": "T", "child": list("abc"), "valid_from": [None, None, RUNS]})
    hierarchy = dr.Hierarchy.from_edges(edges)
    base = dataset(
        {"T": certain(12), "a": poisson(1), "b": poisson(2), "c": poisson(3)}, times=2 * RUNS
    )
    base["mu"] = base.mu.where((base.series != "c") | (base.time >= RUNS))
    means = dr.reconcile(base, hierarchy, methods=["mcmc"]).forecast_mean[1].sel(series=list("abc"))
    assert_within_errors(means[:RUNS, :2], [4, 8])
    assert_within_errors(means[RUNS:], [2, 4, 6])
    assert means[:RUNS, 2].isnull().all()


def test_a_short_run_that_mixed_is_not_flagged():
    assert reconciled(UPPERS["loose"] | BOTTOMS, GRID, {"name": "mcmc", "draws": 400}).status == 1


def test_margins_that_rule_each_other_out_are_incompatible():
    uppers = UPPERS["certain margins"] | {"C2": certain(7)}
    with pytest.warns(dr.DaskreconWarning, match="incompatible"):
        result = reconciled(uppers | BOTTOMS, GRID, "mcmc")
    assert result.forecast_mean.isnull().all()


def test_bottoms_that_are_all_certain_stay():
    result = reconciled({"U": poisson(9), "B1": certain(2), "B2": poisson(0)}, PAIR, "mcmc")
    assert result.forecast_mean.values.tolist() == [2, 2, 0]


@pytest.mark.parametrize("memory", [0.0, 0.5, 0.9])
def test_the_ess_of_an_autoregression(memory):
    noise = np.random.default_rng(0).normal(size=(20, 8, 2200))
    chains = signal.lfilter([1], [1, -memory], noise)[..., 200:].reshape(20, -1)
    found = np.mean([effective_size(draws, 8) for draws in chains])
    assert found == pytest.approx(16_000 * (1 - memory) / (1 + memory), rel=0.1)


def test_overlapping_temporal_totals_match_the_reference(data):
    base, hierarchy = load(data / "monthly", actuals=None)
    base = base.isel(time=0, drop=True).assign_coords(time=np.arange(RUNS))
    result = dr.reconcile(base, hierarchy, methods=["mcmc"]).isel(reconciler=1)
    truth = pd.read_csv(data / "monthly" / "reference.csv", index_col="series")
    truth = truth.loc[list(hierarchy.series)]
    assert_within_errors(result.forecast_mean, truth["mean"].values, slack=0.007)
    assert_within_errors(result.forecast_variance / truth["variance"].values, 1, slack=0.003)

"""The paths that only large hierarchies take, on ones small enough to check densely."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import daskrecon as dr
from daskrecon.hierarchy.nesting import Nesting
from daskrecon.linalg import conditioning, ldl
from daskrecon.linalg.conditioning import Constraints
from daskrecon.scores import sink
from tests.builders import extreme
from tests.methods.test_gaussian import base_covariance, closed_form, crossed, random_base


def named(matrix):
    rows, columns = (range(size) for size in matrix.shape)
    return dr.Hierarchy.from_matrix(matrix, [f"u{i}" for i in rows], [f"b{i}" for i in columns])


def calendar(n_series, n_days=12, week=3, month=4):
    """Series and their total, by day, and by weeks that straddle months."""
    day = np.arange(n_days)
    periods = np.vstack([np.eye(n_days // span)[day // span].T for span in (week, month)])
    total = sparse.kron(np.ones((1, n_series)), np.vstack([periods, np.eye(n_days)]))
    matrix = sparse.vstack([sparse.kron(sparse.eye(n_series), periods), total], format="csr")
    matrix.eliminate_zeros()
    return matrix


@pytest.mark.filterwarnings("ignore::daskrecon.DaskreconWarning")
@pytest.mark.parametrize("choice", ["independent", "shrink", "structural"])
def test_series_crossed_with_a_calendar_match_the_dense_formulas(choice, monkeypatch):
    monkeypatch.setattr(conditioning, "MOST_DENSE_UPPERS", 0)
    monkeypatch.setattr(ldl, "_CROWDED", 2)
    hierarchy = named(calendar(12))
    base = random_base(hierarchy, 0)
    base["mu"][[3, 50, 90]] = np.nan
    base["mu"] = base.mu.expand_dims(time=[0])
    method = {"name": "gaussian", "covariance": choice}
    result = dr.reconcile(base, hierarchy, methods=[method]).isel(reconciler=1, time=0)
    prior = base_covariance(base, choice, "forecast")
    mean, covariance = closed_form(hierarchy, base.mu.values[0], prior, choice)
    np.testing.assert_allclose(result.forecast_mean, mean, rtol=1e-8)
    np.testing.assert_allclose(result.forecast_variance, covariance.diagonal(), rtol=1e-8)


def test_the_factor_grows_in_proportion_to_the_series():
    small, large = (
        Constraints(calendar(n, 84, 7, 12)).pattern.factorise(np.ones(103 * (n + 1))).forward
        for n in (100, 1000)
    )
    assert large.weight.size < 11 * small.weight.size


@extreme
def test_a_very_wide_upper_loses_no_digits_among_many(monkeypatch):
    hierarchy = crossed(3, 4)
    base = random_base(hierarchy, 0).drop_vars("residual")
    base["sigma"][:2] = 1e12
    dense = dr.reconcile(base, hierarchy, methods=["gaussian"]).forecast_variance
    monkeypatch.setattr(conditioning, "MOST_DENSE_UPPERS", 0)
    found = dr.reconcile(base, hierarchy, methods=["gaussian"]).forecast_variance
    np.testing.assert_allclose(found, dense, rtol=1e-10)


@extreme
def test_the_energy_score_stops_early_only_when_it_is_precise(monkeypatch):
    hierarchy = crossed(20, 30)
    base = random_base(hierarchy, 0).drop_vars("residual")
    base["actual"] = "series", hierarchy.aggregate(base.mu.values[51:] + 5)

    def scores(draws):
        result = dr.reconcile(base, hierarchy, methods=["gaussian"], energy_samples=draws)
        return result.energy_score.sel(beta=1, time=0).values

    truth, made, tile = scores(20_000), [], sink.add_bottom_draws
    monkeypatch.setattr(sink, "_VERY_MANY_SERIES", 0)
    monkeypatch.setattr(
        "daskrecon.methods.gaussian.add_bottom_draws",
        lambda *given: (made.append(given[-1].shape[1]), tile(*given)),
    )
    np.testing.assert_allclose(scores(2000), truth, rtol=4.5 * 0.25 / np.sqrt(2000))
    assert 128 <= sum(made) < 1000
    made.clear()
    base["sigma"][:52] = [1e7] * 51 + [1e5]  # one bottom now rules the distances
    scores(2000)
    assert sum(made) == 2000


@given(st.lists(st.sets(st.integers(0, 5), min_size=1), min_size=1, max_size=6))
def test_overlap_and_atoms_against_their_definitions(members):
    matrix = np.array([[bottom in group for bottom in range(6)] for group in members], float)
    nesting = Nesting(named(matrix))
    groups = dict(zip(nesting.hierarchy.uppers, members, strict=True))
    crossing = {
        (a, b)
        for a, b in itertools.permutations(groups, 2)
        if groups[a] & groups[b] and groups[a] - groups[b] and groups[b] - groups[a]
    }
    assert nesting.overlap in (crossing or {None})
    assert nesting.n_atoms == len(nesting.atoms)

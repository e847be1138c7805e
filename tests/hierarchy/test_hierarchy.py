"""Building hierarchies, and the shapes that break other tools."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import daskrecon as dr
from daskrecon import Hierarchy
from tests.builders import (
    PAIR,
    TREE,
    dataset,
    enumerate_outcomes,
    gaussian,
    pmf,
    poisson,
    reconciled,
)

METHODS = ["bottom_up", "importance", "exact", "top_down", "gaussian"]


def members(hierarchy):
    rows = hierarchy.matrix.toarray().astype(bool)
    return {
        u: set(np.array(hierarchy.bottoms)[row])
        for u, row in zip(hierarchy.uppers, rows, strict=True)
    }


def test_series_come_in_order_of_first_mention_with_their_levels():
    assert TREE.series == ("T", "L", "R", "e", "a", "b", "c", "d")
    assert TREE.level.tolist() == [0, 1, 1, 1, 2, 2, 2, 2]
    assert TREE.aggregate([[1, 2, 3, 4, np.nan]]).tolist()[0][1] == 5
    np.testing.assert_array_equal(TREE.aggregate([1, 2, 3, 4, 5]), [15, 5, 9, 1, 2, 3, 4, 5])


def test_a_bottom_that_is_reached_twice_counts_once():
    hierarchy = Hierarchy.from_edges([("T", "A"), ("T", "B"), ("A", "x"), ("B", "x"), ("B", "y")])
    assert hierarchy.aggregate([1, 10]).tolist() == [11, 1, 11, 1, 10]


def test_matrices_aggregating_summing_and_sparse():
    summing = pd.DataFrame(TREE.aggregate(np.eye(5)).T, TREE.series, TREE.bottoms)
    assert Hierarchy.from_matrix(summing) == TREE
    assert Hierarchy.from_matrix(summing.iloc[::-1, ::-1]) == TREE
    assert Hierarchy.from_matrix(sparse.csr_array(summing[:3]), TREE.uppers, TREE.bottoms) == TREE
    assert Hierarchy.from_matrix(summing[:2]) != TREE
    with pytest.raises(dr.InputError, match="row 'T', column 'e' holds inf"):
        Hierarchy.from_matrix(summing[:3].replace(1, np.inf))


def test_keys_nested_crossed_and_ragged():
    keys = {"state": ["NY", "NY", "DC"], "city": ["NY", "Albany", None]}
    hierarchy = Hierarchy.from_keys(keys, [[], ["state"], ["state", "city"]])
    assert members(hierarchy) == {
        "total": {"NY/NY", "NY/Albany", "DC"},
        "NY": {"NY/NY", "NY/Albany"},
    }

    keys = pd.DataFrame({"a": list("xxy"), "b": list("xzz")}, dtype="category")
    with pytest.raises(dr.InputError, match=r"share the name 'x'.*qualified: true"):
        Hierarchy.from_keys(keys, [["a"], ["b"]])
    crossed = members(Hierarchy.from_keys(keys, [["a"], ["b"]], qualified=True))
    assert (crossed["a=x"], crossed["b=z"]) == ({"a=x/b=x", "a=x/b=z"}, {"a=x/b=z", "a=y/b=z"})


def test_only_the_key_combinations_that_occur_are_built():
    number = np.arange(200_000)
    keys = {"a": number % 5003, "b": number % 4999, "c": number}
    hierarchy = Hierarchy.from_keys(keys, [[], ["a"], ["b"], ["a", "b", "c"]], qualified=True)
    assert (hierarchy.matrix.shape, hierarchy.matrix.nnz) == ((10_003, 200_000), 600_000)


def test_temporal():
    year = Hierarchy.temporal(12)
    assert (len(year.uppers), year.series[0], year.bottoms[-1]) == (16, "p1-p12", "p12")
    assert members(Hierarchy.temporal(12, [3, 12]))["p4-p6"] == {"p4", "p5", "p6"}
    with pytest.raises(dr.InputError, match="5 does not divide 12"):
        Hierarchy.temporal(12, [5])


def test_a_cycle_is_named():
    with pytest.raises(dr.InputError, match=r"cycle: 'a' -> 'b' -> 'c' -> 'a'"):
        Hierarchy.from_edges([("a", "b"), ("b", "c"), ("c", "a"), ("c", "d")])


@pytest.mark.parametrize("method", METHODS)
def test_unequal_depth_several_roots_and_odd_names(method):
    edges = [("a/b", "01"), ("a/b", "NA"), ("NA", "null"), ("NA", "é,x"), ("Z", "1"), ("Z", "2")]
    hierarchy = Hierarchy.from_edges(edges)
    forecasts = {name: poisson(1 + index % 3) for index, name in enumerate(hierarchy.series)}
    result = reconciled(forecasts, hierarchy, method)
    assert result.series.values.tolist() == ["a/b", "NA", "Z", "01", "null", "é,x", "1", "2"]
    np.testing.assert_allclose(hierarchy.aggregate(result.forecast_mean[3:]), result.forecast_mean)


@pytest.mark.parametrize("edges", [[("U", "a")], [("U", "a"), ("U", "b"), ("V", "a"), ("V", "b")]])
def test_the_same_sum_twice_works_and_warns_once(edges):
    hierarchy = Hierarchy.from_edges(edges)
    forecasts = {name: poisson(2) for name in hierarchy.series}
    with pytest.warns(dr.DaskreconWarning, match="counted twice") as caught:
        result = dr.reconcile(dataset(forecasts), hierarchy, methods=METHODS).isel(time=0)
    # A Gaussian around so small a count also reaches below 0, which has a warning of its own.
    assert len([one for one in caught if "never negative" not in str(one.message)]) == 1
    assert (result.status == 1).all()
    truth = enumerate_outcomes(forecasts, hierarchy, 30)
    np.testing.assert_allclose(result.forecast_mean.sel(reconciler="exact"), truth.mean)


@pytest.mark.parametrize("method", ["exact", "top_down"])
def test_overlap_names_two_uppers_and_a_method_that_works(method):
    hierarchy = Hierarchy.temporal(6, [2, 3])
    with pytest.raises(dr.InputError, match=r"'p3-p4' and 'p1-p3' overlap.*can use .*importance"):
        reconciled({name: poisson(1) for name in hierarchy.series}, hierarchy, method)


def test_unknown_and_absent_series_are_named():
    with pytest.raises(dr.InputError, match=r"'b2' is not in the hierarchy. Did you mean 'B2'"):
        reconciled({"B1": poisson(1), "b2": poisson(1)}, PAIR, "exact")
    with pytest.raises(dr.InputError, match=r"no forecast at all for the bottom series 'B2'"):
        reconciled({"U": poisson(1), "B1": poisson(1)}, PAIR, "exact")


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize("upper", [pmf(0, 0, 1), gaussian(2, 0)])
def test_certain_zeros_under_an_upper_that_is_certainly_not(method, upper):
    with pytest.warns(dr.DaskreconWarning, match="1 incompatible"):
        result = reconciled(
            {"U": upper, "B1": poisson(0), "B2": pmf(1)}, PAIR, method, {"B1": 0, "B2": 0}
        )
    assert result.status == 4
    for name in ("forecast_mean", "forecast_quantile", "crps", "energy_score", "covered"):
        assert result[name].isnull().all()


@pytest.mark.parametrize("method", METHODS[1:])
def test_a_pinned_upper_and_a_constant_bottom(method):
    result = reconciled({"U": gaussian(5, 0), "B1": poisson(4), "B2": pmf(0, 0, 1)}, PAIR, method)
    np.testing.assert_allclose(result.forecast_mean, [5, 3, 2])
    np.testing.assert_allclose(result.forecast_variance, 0, atol=1e-12)


@pytest.mark.parametrize(
    ("method", "zero"),
    [(method, poisson(0)) for method in METHODS]
    + [(method, gaussian(0, 0)) for method in METHODS if method != "exact"],
)
def test_series_that_are_all_zero(method, zero):
    result = reconciled(
        dict.fromkeys(TREE.series, zero), TREE, method, dict.fromkeys(TREE.bottoms, 0)
    )
    assert result.status == 1
    for name in ("forecast_mean", "forecast_variance", "crps", "crps_skill", "energy_score"):
        assert (result[name] == 0).all()

"""Weighted sums and general constraints, from Python and from files."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import daskrecon as dr
from daskrecon import Hierarchy
from daskrecon.tables import read_hierarchy
from daskrecon.tables.options import HierarchySource
from tests.builders import TREE

EDGES = [("net", "gross", 1), ("net", "returns", -1), ("gross", "a", 2.5), ("gross", "b", 4)]


def test_weights_multiply_down_a_path_and_paths_add_up():
    hierarchy = Hierarchy.from_edges([*EDGES, ("returns", "a", 0.5), ("returns", "b", 4)])
    sums = dict(zip(hierarchy.series, hierarchy.aggregate([10, 100]), strict=True))
    assert sums == {"net": 20, "gross": 425, "returns": 405, "a": 10, "b": 100}
    assert hierarchy.matrix.nnz == 5  # b cancels in net
    assert hierarchy.level.tolist() == [0, 1, 1, 2, 2]


def test_edges_and_matrices_agree_in_files_and_in_python(tmp_path):
    hierarchy = Hierarchy.from_edges(EDGES)
    frame = pd.DataFrame(EDGES, columns=["parent", "child", "weight"])
    matrix = pd.DataFrame([[-1, 2.5, 4], [0, 2.5, 4]], ["net", "gross"], ["returns", "a", "b"])
    frame.to_csv(tmp_path / "edges.csv", index=False, sep=";", decimal=",")
    matrix.to_csv(tmp_path / "matrix.csv")
    assert Hierarchy.from_edges(frame) == Hierarchy.from_matrix(matrix) == hierarchy
    assert read_hierarchy(tmp_path / "edges.csv") == read_hierarchy(frame) == hierarchy
    assert read_hierarchy(tmp_path / "matrix.csv") == hierarchy
    assert Hierarchy.from_edges([edge[:2] for edge in EDGES]) != hierarchy


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("T,a,1\nT,b,", "row 3, column 'weight': the edge has no weight"),
        ("T,a,1\nT,b,half", "row 3, column 'weight'.*half"),
        ("T,a,1\nT,b,inf", "from 'T' to 'b' has the weight inf"),
        ("T,a,1\nT,b,1\nT,a,2", "from 'T' to 'a' is given twice"),
        ("T,a,0\nT,b,0", "under 'T' are 0 or cancel"),
    ],
)
def test_bad_weights(tmp_path, rows, message):
    (tmp_path / "edges.csv").write_text(f"parent,child,weight\n{rows}\n")
    with pytest.raises(dr.InputError, match=message):
        read_hierarchy(tmp_path / "edges.csv")


def test_a_column_of_ones_that_counts_a_bottom_twice_is_warned_of():
    with pytest.warns(dr.DaskreconWarning, match="'T' counts 'a' 2 times"):
        Hierarchy.from_edges([("T", "L", 1), ("T", "R", 1), ("L", "a", 1), ("R", "a", 1)])


@pytest.mark.parametrize("labels", [None, ["t", "l", "r"], [1, 2, 3]])
def test_the_identities_of_a_tree_give_that_tree(tmp_path, labels):
    rows = [{"T": -2, "L": 2, "R": 2, "e": 2}, {"L": 1, "a": -1, "b": -1}]
    frame = pd.DataFrame([*rows, {"R": 1, "c": -1, "d": -1}]).fillna(0)
    assert Hierarchy.from_constraints(frame) == TREE
    if labels:
        frame.insert(0, "constraint", labels)
    frame.to_csv(tmp_path / "c.csv", index=False)
    found = read_hierarchy(HierarchySource(constraints=str(tmp_path / "c.csv")))
    assert found == TREE
    assert found._sorted().level.tolist() == TREE._sorted().level.tolist()


@given(st.integers(0, 2**32))
def test_any_constraints_keep_their_solutions_in_any_order(seed):
    rng, names = np.random.default_rng(seed), np.array(list("abcdefgh"))
    independent = rng.normal(size=(3, 8)) * (np.eye(3, 8) + np.eye(3, 8, 3) + np.eye(3, 8, 4))
    constraints = np.vstack([independent, rng.normal(size=(2, 3)) @ independent])
    hierarchy = Hierarchy.from_constraints(constraints, names)
    solutions = pd.DataFrame(hierarchy.aggregate(np.eye(5)), columns=hierarchy.series)[names]
    assert linalg.subspace_angles(solutions.T, linalg.null_space(independent)).max() < 1e-7
    order = rng.permutation(8)
    assert Hierarchy.from_constraints(constraints[::-1, order], names[order]) == hierarchy


def test_constraints_that_force_a_series_to_zero():
    with pytest.raises(dr.InputError, match="only where 'b' is always 0"):
        Hierarchy.from_constraints([[1, -1, -1], [1, -1, 1]], ["T", "a", "b"])

"""A total never passes for a bottom, and a hierarchy's columns are used or named."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from daskrecon import DaskreconWarning, Hierarchy, InputError, read_forecasts
from daskrecon.tables import read_hierarchy
from daskrecon.tables.options import HierarchySource

LEVELS = [[], ["state"], ["state", "city"]]
CLEAN = {"state": ["NY", "NY", "TX"], "city": ["Albany", "Troy", "Waco"]}


@pytest.mark.parametrize(
    ("mark", "options"), [("__total", {}), ("<aggregated>", {}), ("All", {"aggregated": ["All"]})]
)
def test_marked_rows_are_sums(mark, options):
    keys = {"state": [mark, "NY", *CLEAN["state"]], "city": [mark, mark, *CLEAN["city"]]}
    assert Hierarchy.from_keys(keys, LEVELS, **options) == Hierarchy.from_keys(CLEAN, LEVELS)
    base = read_forecasts(pd.DataFrame(keys).assign(time=1, mu=1.0), levels=LEVELS, **options)
    assert set(base.series.values) == {"total", "NY", "NY/Albany", "NY/Troy", "TX/Waco"}


def test_total_names_the_top(write):
    keys = write("code,people\nUS,3\n01,1\n02,2")
    with pytest.warns(DaskreconWarning, match="does not use 'people'"):
        found = read_hierarchy(HierarchySource(keys=keys, levels=[[], ["code"]], total="US"))
    assert (found.uppers, found.bottoms) == (("US",), ("01", "02"))
    with pytest.raises(InputError, match="must have the top level"):
        Hierarchy.from_keys(CLEAN, LEVELS[1:], total="US")
    with pytest.raises(InputError, match="set `total: total`"):
        Hierarchy.from_keys({"shop": ["total", "a"]}, [[], ["shop"]])


def test_an_unused_column_of_edges_is_named(write):
    with pytest.warns(DaskreconWarning, match="does not use 'share'"):
        read_hierarchy(write("parent,child,share\nT,a,0.5\nT,b,0.5"))
    with pytest.warns(DaskreconWarning, match="does not use 'share'"):
        Hierarchy.from_edges(pd.DataFrame({"parent": "T", "child": ["a", "b"], "share": 0.5}))


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("label", ["unique_id", "name"])
def test_a_frame_may_name_the_rows_of_its_matrix_in_a_column(make, label):
    frame = make({label: ["all", "x", "y"], "x": [1, 1, 0], "y": [1.0, 0.0, 1.0]})
    assert Hierarchy.from_matrix(frame) == Hierarchy.from_edges([("all", "x"), ("all", "y")])

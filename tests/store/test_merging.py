"""Merging by label, against a dict that keeps the last word on each forecast."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import daskrecon as dr
from daskrecon.engine.dataset import Inputs
from daskrecon.engine.settings import Settings
from daskrecon.store.merging import merge

FAMILIES = {"all": "nbinom", "a": "pmf", "b": "samples", "c": "quantiles"}
HIERARCHY = dr.Hierarchy.from_edges([("all", name) for name in "abc"])

cells = st.tuples(st.integers(0, 4), st.sampled_from(["x", "y"]), st.sampled_from([*FAMILIES]))
nights = st.lists(st.dictionaries(cells, st.integers(0, 99), min_size=1), min_size=2, max_size=3)


def rows(time, store, series, seed):
    """A revision may have other counts, draws or levels, or alpha in place of size."""
    rng = np.random.default_rng(seed)
    key = {"time": time, "store": store, "series": series, "family": FAMILIES[series]}
    key["origin"] = time - 1 - (store == "y")
    chosen = np.sort(rng.choice(9, rng.integers(2, 5), replace=False)) + 1
    return {
        "all": [key | {"mu": seed + 1, "size" if seed % 2 else "alpha": 2}],
        "a": [key | {"count": count, "probability": 1 / len(chosen)} for count in chosen],
        "b": [key | {"sample": i, "value": value} for i, value in enumerate(chosen)],
        "c": [key | {"quantile": level / 10, "value": level + seed} for level in chosen],
    }[series]


def read(night):
    forecasts = pd.DataFrame([row for cell, seed in night.items() for row in rows(*cell, seed)])
    actuals = [(*cell, seed) for cell, seed in night.items()]
    actuals = pd.DataFrame(actuals, columns=["time", "store", "series", "actual"])
    return dr.read_forecasts(forecasts, actuals, dimensions=["store"])


@settings(max_examples=15)
@given(nights, st.integers(0, 4))
def test_nights_merge_to_what_one_table_would_give(nights, first):
    merged, last_word = read(nights[0]), nights[0]
    for night in nights[1:]:
        merged, last_word = merge(merged, read(night)), last_word | night
    whole = read(last_word)
    ours, theirs = (Inputs(base, HIERARCHY, Settings()) for base in (merged, whole))
    assert ours.sizes == theirs.sizes
    for region in ({}, {"time": slice(first % ours.sizes["time"], None), "store": slice(0, 1)}):
        assert ours.read(region).fingerprint() == theirs.read(region).fingerprint()
    np.testing.assert_array_equal(merged["origin"], whole["origin"])
    actual = merged["actual"].sel(series=whole["series"].values)  # new series come last
    np.testing.assert_array_equal(actual[-1, 0], whole["actual"][-1, 0])


def test_a_new_model_brings_its_own_family():
    table = pd.DataFrame({"time": 1, "series": ["all", "a"], "mu": 1.0})
    old, new, other = (
        dr.read_forecasts(table.assign(model=model, family=family), dimensions=["model"])
        for model, family in [("m", "poisson"), ("k", "bernoulli"), ("m", "bernoulli")]
    )
    family = merge(old, new)["family"].sel(series="a").to_series()
    assert family.to_dict() == {"k": "bernoulli", "m": "poisson"}
    with pytest.raises(dr.InputError, match="has the family poisson"):
        merge(old, other)

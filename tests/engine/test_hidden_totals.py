"""A bottom that is really a total draws a warning, and a large bottom does not."""

import numpy as np
import pandas as pd
import pytest

import daskrecon as dr


def reconcile(means, actuals=None, upper=None):
    hierarchy = dr.Hierarchy.from_edges([("top", name) for name in means])
    forecasts = pd.DataFrame(means | ({"top": upper} if upper else {}), index=[0])
    observed = None if actuals is None else pd.DataFrame([actuals], columns=list(means))
    base = dr.read_forecasts({"mu": forecasts, "sigma": forecasts * 0 + 1}, observed)
    return dr.reconcile(base, hierarchy, methods=["gaussian"])


def test_forecasts_or_actuals_give_a_total_away():
    means = {"land": 61.0, "a": 10.0, "b": 20.0, "c": 30.0}
    with pytest.warns(dr.DaskreconWarning, match="forecasts of .*'land'.*`total` or `aggregated`"):
        reconcile(means)
    with pytest.warns(dr.DaskreconWarning, match="actuals of the bottom series 'land'"):
        reconcile(means | {"land": 80.0}, actuals=[55, 11, 19, 25])


def test_a_large_bottom_is_cleared_by_its_parent_or_its_actuals():
    means = {"city": 60.0, "a": 10.0, "b": 20.0, "c": 30.0}
    for result in (reconcile(means, upper=120.0), reconcile(means, actuals=[70, 11, 19, 25])):
        top = result.forecast_mean.sel(reconciler="gaussian", series="top")
        assert np.isclose(top, 120).all()


def test_the_hubs_national_row_is_found_unless_it_is_named(data):
    hub = data / "hub"
    keys = pd.read_csv(hub / "auxiliary-data/locations.csv", dtype=str)
    base = dr.read_forecasts(hub / "model-output/UGA*/*-11-*", target="wk inc flu hosp")
    hierarchy = dr.Hierarchy.from_keys(keys, [[], ["location"]])
    with pytest.warns(dr.DaskreconWarning, match="'US' are about the sum of the other 52"):
        dr.reconcile(base.isel(time=[0], horizon=[0]), hierarchy, methods=[])


def test_a_path_from_the_top_is_not_the_name_of_a_total():
    reconcile({"total/x/a": 1.0, "total/y/b": 2.0})
    with pytest.warns(dr.DaskreconWarning, match="series 'total/y/all' is named like a total"):
        reconcile({"total/x/a": 1.0, "total/y/all": 2.0})


@pytest.mark.parametrize("other", ["ALL SHOPS", "All_shops", "All  shops"])
def test_two_spellings_of_a_parent_are_named(other):
    hierarchy = dr.Hierarchy.from_edges([("All shops", "a"), ("All shops", "b"), (other, "c")])
    table = pd.DataFrame({"time": 1, "series": ["All shops", *"abc"], "mu": [36, 10, 14, 12]})
    with pytest.warns(dr.DaskreconWarning, match=f"has both .*, and '{other}' has no forecast"):
        dr.reconcile(dr.read_forecasts(table.assign(sd=2)), hierarchy, methods=["gaussian"])

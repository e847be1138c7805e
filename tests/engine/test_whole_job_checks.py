"""What can be judged only from a whole base and the layout of its tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import daskrecon as dr

PAIR = dr.Hierarchy.from_edges([("T", "a"), ("T", "b")])


def test_draws_that_no_two_series_share_are_not_joint():
    frame = pd.DataFrame({"series": list("aabb"), "sample": list("wxyz"), "value": [1.5, 2.5] * 2})
    base = dr.read_forecasts(frame.assign(time=1))
    with pytest.raises(dr.InputError, match="no two series share"):
        dr.reconcile(base, PAIR, methods=["bottom_up"], joint=True)


def test_series_from_different_origins_are_refused_with_their_dates():
    frame = pd.DataFrame(
        {
            "unique_id": list("aabb"),
            "ds": ["2025-03-02", "2025-03-03", "2025-03-03", "2025-03-04"],
            "cutoff": ["2025-03-01"] * 2 + ["2025-03-02"] * 2,
            "M": 5.0,
        }
    )
    message = r"no result.*origin 2025-03-01.*'a', but none for 'b'.*2025-03-03.*origin 2025-03-02"
    with pytest.raises(dr.InputError, match=message):
        dr.reconcile(dr.read_forecasts(frame), PAIR, methods=["bottom_up"])


def test_a_bottom_that_is_called_a_total_is_named():
    hierarchy = dr.Hierarchy.from_keys({"shop": ["All", "Allentown"]}, [[], ["shop"]])
    base = dr.read_forecasts(pd.DataFrame({"time": [1], "All": 5.0, "Allentown": 1.0}))
    with pytest.warns(dr.DaskreconWarning, match="series 'All' is named like a total"):
        dr.reconcile(base, hierarchy, methods=[])


def test_the_levels_0_and_1_bound_a_distribution():
    frame = pd.DataFrame({"series": ["a", "b"], "0": [0.5, 2], "0.5": [1.5, 3], "1": [2.5, 8.5]})
    base = dr.read_forecasts(frame.assign(time=1))
    result = dr.reconcile(base, PAIR, methods=[], quantiles=[0.001, 0.999]).sel(series=["a", "b"])
    # Each half of the probability is spread evenly between two quantiles.
    assert_allclose(result.forecast_mean.squeeze(), [1.5, (2.5 + 5.75) / 2])
    assert_allclose(result.forecast_quantile.squeeze(), [[0.502, 2.498], [2.002, 8.489]])


@pytest.mark.filterwarnings("ignore::daskrecon.DaskreconWarning")  # of rounds with too few errors
def test_a_hubs_past_errors_end_before_the_date_of_the_round():
    weeks = pd.date_range("2024-01-06", periods=30, freq="7D")
    rows = pd.MultiIndex.from_product(
        [weeks, [0, 1], PAIR.series], names=["reference_date", "horizon", "location"]
    ).to_frame(index=False)
    rows = rows.assign(output_type="mean", output_type_id=None, value=5.0)
    noise = np.random.default_rng(0).normal(5, 1, (30, 2))
    actuals = pd.DataFrame(noise, weeks.rename("time"), ["a", "b"])
    base = dr.read_forecasts(rows, actuals, frequency="W")
    method = {"name": "gaussian", "covariance": "shrink"}
    result = dr.reconcile(base, PAIR, methods=[method], past_errors=True).sel(reconciler="gaussian")
    used = result.n_residuals.sel(time=weeks[-1]).values.tolist()
    # Horizon 1 was forecast in week 28, so it knows weeks 1 to 27: week 0 had no such forecast.
    assert used == [29, 27]

"""What one night's table does to the results of the nights before it."""

import numpy as np
import pandas as pd
import pytest

from daskrecon import DaskreconWarning
from tests.job.helpers import assert_same_store, on_days, simulate


def test_forecasts_from_another_origin_are_replaced_with_a_warning(job):
    forecasts, _ = simulate()
    job.run(forecasts=on_days(forecasts, 1, 2, 3).assign(origin="2024-01-01"))
    job.run()  # the same origin again draws no warning
    expected = r"in 2 reconciliations, .* time 2024-01-03, .* from 2024-01-01 .* from 2024-01-02"
    with pytest.warns(DaskreconWarning, match=expected + r".*`dimensions: \[horizon\]`"):
        result = job.run(forecasts=on_days(forecasts, 2, 3, 4).assign(origin="2024-01-02"))
    assert "horizon" not in result.dims


def test_a_label_that_is_no_number_leaves_the_numbered_ones_as_they_were(new_job):
    forecasts, _ = simulate(2, shop=["2", "10", "x"])
    first = on_days(forecasts, 0).query("shop != 'x'")
    job = new_job("job", forecasts=first, dimensions=["shop"], methods=["projection"])
    before = job.run()["forecast_mean"].values
    after = job.run(forecasts=on_days(forecasts, 1))["forecast_mean"]
    np.testing.assert_array_equal(after.isel(time=[0]).sel(shop=["2", "10"]), before)


def test_a_corrected_draw_makes_its_series_counts_again(new_job):
    days = pd.date_range("2024-01-01", periods=6)
    rows = pd.MultiIndex.from_product([days, ["all", "a", "b"], range(20)])
    draws = rows.to_frame(index=False, name=["time", "series", "sample"])
    draws["value"] = np.random.default_rng(0).poisson(np.where(draws["series"] == "all", 6, 3))
    slips = draws.assign(value=draws["value"].astype(float).mask(draws.index.isin([25, 325]), 0.5))
    clean, job = (new_job(name, methods=["projection"]) for name in ("clean", "job"))
    clean.run(forecasts=draws)
    assert not job.run(forecasts=slips).attrs["counts"]["a"]
    assert not job.run(forecasts=on_days(draws, 5)).attrs["counts"]["a"]  # the first day's is left
    job.run(forecasts=on_days(draws, 0))
    assert_same_store(job.output, clean.output)

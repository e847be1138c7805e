from functools import reduce
from itertools import pairwise

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from daskrecon.datasets import summaries
from daskrecon.datasets.schema import SCORES
from tests.report.simulated import random_result


@pytest.mark.parametrize("missing", [0, 0.3])
def test_summary_of_blocks_equals_plain_xarray(missing):
    result = random_result(30, missing=missing, horizon=[1, 2])
    blocks = (result.isel(time=slice(*ends)) for ends in pairwise([0, 1, 12, 30]))
    summary = summaries.finish(reduce(summaries.combine, map(summaries.partial_sums, blocks)))

    for name in (*summaries.MEASURES, *(f"{score}_skill" for score in SCORES)):
        xr.testing.assert_allclose(summary[name], result[name].mean("time"))
    for score in SCORES:
        base = result[score].sel(reconciler="base", drop=True)
        own = result[score].where(base.notnull()).mean("time")
        base = base.where(result[score].notnull()).mean("time")
        expected = (-2 * (own - base) / (own + base)).transpose(*own.dims)
        xr.testing.assert_allclose(summary[f"{score}_skill_of_means"], expected)
    np.testing.assert_array_equal(summary.n_scored, result.squared_error.count("time"))
    np.testing.assert_allclose(
        summary.effect_share.sel(effect="shift_down"),
        (result.effect == 2).sum("time") / (result.effect != 0).sum("time"),
    )
    np.testing.assert_array_equal(
        summary.status_count.sel(status="low_ess"), (result.status == 2).sum("time")
    )
    assert all("long_name" in variable.attrs for variable in summary.values())


def test_nothing_scored_is_nan_and_not_zero():
    summary = summaries.finish(summaries.partial_sums(random_result(5, missing=1)))
    for name in ("crps", "crps_skill", "crps_skill_of_means", "covered", "every_variance_fell"):
        assert summary[name].isnull().all()
    assert (summary.n_scored == 0).all()


def test_every_variance_fell_passes_over_point_masses_and_missing_forecasts():
    result = random_result(4, n_series=3)
    result.forecast_variance[0] = [[2, 2, 2], [2, 0, np.nan], [2, 2, 2], [2, 2, 2]]
    result.forecast_variance[1] = [[1, 1, 1], [1, 0, 5], [1, 2, 1], [np.nan] * 3]
    summary = summaries.finish(summaries.partial_sums(result))
    assert summary.every_variance_fell.sel(reconciler="one") == pytest.approx(2 / 3)


@settings(max_examples=6)
@given(st.integers(2, 300), st.data())
def test_pooled_sums_do_not_depend_on_the_blocks(n_times, data):
    result = random_result(n_times, horizon=[1, 2, 3], store=np.array(["b", "a"], object))
    cuts = sorted({0, n_times, *data.draw(st.lists(st.integers(1, n_times - 1), max_size=3))})
    blocks = [
        summaries.pooled_sums(result.isel(time=slice(*ends), horizon=horizons), ends[0])
        for ends in pairwise(cuts)
        for horizons in ([2], [0, 1])
    ]
    merged = reduce(summaries.merge_pooled, data.draw(st.permutations(blocks)))

    xr.testing.assert_allclose(merged, summaries.pooled_sums(result, 0))
    assert min(n_times, 33) <= merged.sizes["time"] <= 64
    first = result.crps.isel(time=slice(merged.attrs["stretch_length"])).sum(["time", "store"])
    found = merged.sel(partial_sum="total", time=0)
    np.testing.assert_allclose(found.crps, first.groupby("level").sum())
    np.testing.assert_allclose(found.series_crps, first.sum("horizon"))


@pytest.mark.parametrize(("first_time", "n_times"), [(0, 1), (0, 5), (640, 5)])
def test_pooled_sums_are_the_same_from_the_partial_sums(first_time, n_times):
    result = random_result(n_times)
    again = summaries.pooled_sums(result, first_time, totals=summaries.partial_sums(result))
    xr.testing.assert_identical(again, summaries.pooled_sums(result, first_time))

"""Input that is allowed, but is likely to be a mistake."""

import numpy as np
import pandas as pd
import pytest

import daskrecon as dr
from tests.builders import PAIR, dataset, gaussian
from tests.job.helpers import cli, simulate

FORECASTS, ACTUALS = simulate()


def test_actuals_whose_zeros_were_left_out(job):
    nonzero = ACTUALS[ACTUALS["actual"] > 0]
    with pytest.warns(dr.DaskreconWarning, match="are absent.*no actual is 0"):
        job.run(actuals=nonzero)
    complete_days = (nonzero.groupby("time").size() == 2).sum()
    unobserved = 3 * 14 - len(nonzero) - complete_days
    printed = " ".join(cli("summary", job.output).stdout.split())
    assert f"Not scored: {unobserved} series forecasts with no actual" in printed


def test_a_gap_among_actuals_that_have_zeros_is_no_oddity(job):
    assert "warning" not in job.set(actuals=ACTUALS[1:]).cli().stderr


def test_actuals_that_meet_no_forecast_show_in_a_dry_run(job):
    job.set(actuals=ACTUALS.assign(time=ACTUALS["time"] + pd.Timedelta(hours=23)))
    assert "no actual is for a time that has a forecast" in job.cli("--dry-run").stderr


def test_new_settings_can_be_run_on_the_stored_history(job):
    job.run()
    job.set(forecasts=FORECASTS[-3:], actuals=None, coverages=[0.5])
    assert "result.zarr/base` and another output" in job.cli().stderr
    assert "at 14 time(s)" in job.cli("--dry-run", "--overwrite").stdout
    again = job.run(forecasts="result.zarr/base", output="again.zarr")
    assert again.covered.count().compute() == 2 * 14 * 3


def gaussians(total, a, b, times=1, actual=None):
    forecasts = dict(zip(PAIR.series, (gaussian(*each) for each in (total, a, b)), strict=True))
    return dataset(forecasts, actual, times)


def said(base, **settings):
    with pytest.warns(dr.DaskreconWarning) as caught:
        dr.reconcile(base, PAIR, **{"methods": ["gaussian"], **settings}).compute()
    return [str(warning.message) for warning in caught]


def test_a_chunked_base_warns_as_one_in_memory_does():
    base = gaussians((5, 1), (0.5, 1), (10, 1), times=3)
    for each in (base, base.broadcast_like(base.time).chunk(time=1)):
        (message,) = said(each)
        assert "negative mean" in message


def test_a_chunked_base_is_also_judged_as_a_whole():
    base = gaussians((30, 1), (10, 1), (20, 1), times=2, actual={"B1": 10.0})
    base = base.assign(mu=base.mu.where(base.time == 0), actual=base.actual.where(base.time == 1))
    assert said(base.chunk(time=1)) == said(base)


@pytest.mark.parametrize("wild", PAIR.series)
def test_a_wild_forecast_is_named(wild):
    sound = {"U": (60, 4), "B1": (20, 2), "B2": (40, 3)}
    (message,) = said(gaussians(*(sound | {wild: (2e6, 1e6)}).values()), methods=["projection"])
    assert "far wider" in message and f"series {wild!r}" in message


@pytest.mark.parametrize(("scale", "word"), [(1 / 2000, "smaller"), (1000, "larger")])
@pytest.mark.parametrize("family", ["point", "gaussian"])
def test_residuals_on_another_scale_are_named(scale, word, family):
    errors = PAIR.aggregate(np.random.default_rng(0).normal(0, [100, 3], (40, 2)))
    base = gaussians((2050, 100), (2000, 100), (50, 3), times=40).assign_coords(family=family)
    base["actual"] = ("time", "series"), errors + base.mu.values
    base["residual"] = ("residual_time", "series"), errors
    dr.reconcile(base, PAIR, methods=["gaussian"])
    base["residual"] = base.residual * [1, scale, 1]
    assert any("residuals of 'B1'" in message and word in message for message in said(base))


def test_counts_do_not_apply_to_gaussians():
    (message,) = said(gaussians((30, 1), (10, 1), (20, 1)), counts=True)
    assert "applies only to samples" in message and "`family: nbinom`" in message


@pytest.mark.parametrize("method", ["projection", "bottom_up", "gaussian"])
def test_gaussians_have_no_probabilities(method):
    with pytest.raises(dr.InputError, match="needs counts"):
        dr.probabilities(gaussians((30, 1), (10, 1), (20, 1)), PAIR, max_count=3, method=method)

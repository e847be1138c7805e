"""Input that is allowed, but is likely to be a mistake."""

import pandas as pd
import pytest

import daskrecon as dr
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

"""The quantile score and the PIT, against scoringrules, utilsforecast and SciPy."""

import numpy as np
import pandas as pd
import pytest
import scoringrules
from scipy import stats
from utilsforecast.losses import mqloss

import daskrecon as dr
from daskrecon.report.results import open_results
from daskrecon.report.score_charts import pit_counts
from tests.builders import PAIR, dataset, gaussian, poisson, quantiles, reconciled, samples

HUB_LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
ACTUAL = {"B1": 2, "B2": 9}


@pytest.mark.parametrize("forecast", [poisson(4), gaussian(4, 2)])
def test_the_quantile_score_of_a_hubs_levels_is_the_weighted_interval_score(forecast):
    found = reconciled(
        {"B1": forecast, "B2": forecast}, PAIR, "bottom_up", ACTUAL, quantiles=HUB_LEVELS
    )
    y, q, alpha = found.actual.values, found.forecast_quantile.values, 2 * HUB_LEVELS[:11]
    intervals = scoringrules.interval_score(y, q[:, :11], q[:, :11:-1], alpha)
    weighted = (np.abs(y - q[:, 11]) / 2 + intervals @ alpha / 2) / 11.5
    np.testing.assert_allclose(found.quantile_score, weighted)
    np.testing.assert_allclose(found.quantile_score, scoringrules.crps_quantile(y, q, HUB_LEVELS))

    columns = [f"q{level}" for level in HUB_LEVELS]
    frame = pd.DataFrame(q, columns=columns).assign(unique_id=range(3), y=y)
    np.testing.assert_allclose(
        found.quantile_score, 2 * mqloss(frame, {"m": columns}, HUB_LEVELS)["m"]
    )


@pytest.mark.parametrize(
    ("forecast", "pit", "probability"),
    [
        (poisson(4), stats.poisson.cdf([1, 2], 4).mean(), stats.poisson.pmf(2, 4)),
        (gaussian(4, 3), stats.norm.cdf(2, 4, 3), 0),
        (gaussian(2, 0), 0.5, 1),
        (samples([0, 2, 2, 5, 7]), 0.4, 0.4),
        (quantiles([0.1, 0.3, 0.9], [0.5, 2, 4.5]), 0.3, 0),
    ],
)
def test_pit(forecast, pit, probability):
    base = dataset({"B1": forecast, "B2": forecast}, {"B1": 2})
    found = dr.reconcile(base, PAIR, methods=["bottom_up"]).isel(time=0)
    np.testing.assert_allclose(found.pit.sel(series="B1"), pit, atol=1e-9)
    np.testing.assert_allclose(found.actual_probability.sel(series="B1"), probability, atol=1e-9)
    assert found.pit.sel(series=["U", "B2"]).isnull().all()


def test_the_histogram_of_true_forecasts_of_small_counts_is_flat():
    n, rng = 4000, np.random.default_rng(0)
    base = dataset({"B1": poisson(0.3), "B2": poisson(0.3)}, times=n)
    base["actual"] = ("time", "series"), rng.poisson([0.3, 0.9], (n, 2)).astype(float)
    result = dr.reconcile(base, PAIR, methods=["bottom_up"], energy_betas=[2])
    _, true, too_low = pit_counts(open_results(result), np.arange(3))[1] / n
    np.testing.assert_allclose(true, 0.1, atol=4 * np.sqrt(0.09 / n))
    assert too_low.sum() == pytest.approx(1)
    assert too_low[-1] > 0.25

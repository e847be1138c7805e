import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskrecon as dr
from tests.builders import PAIR

SETTINGS = {"methods": [{"name": "gaussian", "scale": "residuals"}], "energy_betas": [2]}


@pytest.fixture
def base():
    rng = np.random.default_rng(0)
    actual = PAIR.aggregate(rng.normal(10, 2, (70, 2)))
    mu = actual[:, None] + rng.normal(size=(70, 2, 3)) + rng.normal(size=(70, 2, 1))
    actual[30:40] = np.nan  # so that a window must reach further back
    return xr.Dataset(
        {
            "mu": (("time", "horizon", "series"), mu),
            "sigma": 2.0,
            "actual": (("time", "series"), actual),
        },
        {
            "time": 10 * np.arange(70),
            "horizon": [1, 3],
            "series": list(PAIR.series),
            "family": "gaussian",
        },
    )


def rolling(base):
    return dr.reconcile(base, PAIR, past_errors=True, error_window=25, **SETTINGS).isel(
        reconciler=1
    )


def by_hand(base, time, horizon, origin):
    errors = (base.actual - base.mu).sel(horizon=horizon, time=slice(origin), drop=True)
    errors = errors.dropna("time")[-25:].rename(time="residual_time")
    alone = base.sel(time=[time], horizon=[horizon]).assign(residual=errors)
    return dr.reconcile(alone, PAIR, **SETTINGS).forecast_mean[1, 0, 0]


@pytest.mark.parametrize(("time", "horizon"), [(230, 1), (230, 3), (450, 3), (690, 1)])
def test_the_window_ends_at_the_origin(base, time, horizon):
    found = rolling(base).forecast_mean.sel(time=time, horizon=horizon)
    np.testing.assert_allclose(found, by_hand(base, time, horizon, time - 10 * horizon), rtol=1e-12)


def test_a_given_origin_decides(base):
    base["origin"] = base.time - 75
    found = rolling(base).forecast_mean.sel(time=600, horizon=1)
    np.testing.assert_allclose(found, by_hand(base, 600, 1, 525), rtol=1e-12)


def test_under_twenty_errors_the_forecasts_are_independent_and_that_shows(base):
    found = rolling(base)
    assert found.n_residuals.sel(horizon=3)[:30].values.tolist() == [0, 0, *range(26), 25, 25]
    independent = dr.reconcile(base, PAIR, methods=["gaussian"], energy_betas=[2]).forecast_mean[1]
    assert ((found.forecast_mean == independent).all("series") == (found.n_residuals < 20)).all()


def test_later_actuals_change_no_earlier_forecast(base):
    changed = base.assign(actual=base.actual.where(base.time < 500, 2 * base.actual))
    same = (rolling(changed).forecast_mean == rolling(base).forecast_mean).all("series")
    assert (same == (base.time - 10 * base.horizon < 500)).all()


def test_chunks_do_not_matter(base):
    xr.testing.assert_identical(rolling(base.chunk(time=16, horizon=1)).compute(), rolling(base))


def test_an_unknown_origin_is_refused(base):
    with pytest.raises(dr.InputError, match="Add `origin`"):
        rolling(base.assign_coords(horizon=[0, 1]))


def test_a_chunk_does_not_decide_for_itself_what_a_horizon_means(base):
    origin = (base.time - 10).where(base.time < 600)
    base = base.assign_coords(horizon=[0, 1]).assign(origin=origin)
    xr.testing.assert_equal(rolling(base.chunk(horizon=1)).compute(), rolling(base))


LEARNERS = [
    "projection",
    "gaussian",
    "student_t",
    "importance",
    "top_down",
    {"name": "proportions", "shares": "history"},
]


@pytest.mark.filterwarnings("ignore::daskrecon.DaskreconWarning")
@pytest.mark.parametrize(
    ("step", "finer", "stated", "zone"),
    [
        ("B", "D", True, None),
        ("B", "D", False, None),
        ("W-MON", "D", False, None),
        ("MS", "D", True, None),
        ("D", "6h", False, "Europe/Zurich"),
    ],
)
def test_nothing_after_an_origin_changes_its_forecasts(step, finer, stated, zone):
    rng, times = (
        np.random.default_rng(1),
        pd.date_range("2025-03-04", periods=30, freq=step, tz=zone),
    )
    rows = pd.MultiIndex.from_product(
        [times, [3], PAIR.series], names=["time", "horizon", "series"]
    )
    forecasts = rows.to_frame(index=False).assign(mu=np.tile([23.0, 10, 11], 30), sigma=2.0)
    observed = pd.date_range(times[0], times[-1], freq=finer)
    rows = pd.MultiIndex.from_product([observed, PAIR.bottoms], names=["time", "series"])
    actuals = rows.to_frame(index=False).assign(actual=rng.normal(10, 2, len(rows)))
    # In business days the target is a Tuesday, so a weekend follows its origin.
    target, origin = times[-5], times[-8]

    def at_target(forecasts, actuals):
        base = dr.read_forecasts(forecasts, actuals, **({"frequency": step} if stated else {}))
        settings = {"methods": LEARNERS, "samples": 200, "energy_betas": [2]}
        found = dr.reconcile(base, PAIR, past_errors=True, **settings)
        return found.isel(time=observed.get_loc(target))[["forecast_quantile", "n_residuals"]]

    before = at_target(forecasts, actuals)
    assert before.n_residuals.sel(reconciler="gaussian") == 23
    forecasts["mu"] += 5 * (forecasts.time > target)
    actuals["actual"] += 5 * (actuals.time > origin)
    xr.testing.assert_identical(at_target(forecasts, actuals), before)


@pytest.mark.parametrize(("stated", "n_known"), [({}, 8), ({"frequency": "D"}, 14)])
def test_the_frequency_says_how_long_a_horizon_is(stated, n_known):
    days = pd.date_range("2025-03-03", periods=15)
    rows = pd.MultiIndex.from_product([days, PAIR.series], names=["time", "series"]).to_frame()
    rows = rows.reset_index(drop=True).assign(actual=np.tile([3.0, 1, 2], 15))
    mondays = rows[rows.time.dt.day_of_week == 0].rename(columns={"actual": "mu"})
    base = dr.read_forecasts(mondays.assign(sigma=0.1), rows, **stated)
    found = dr.reconcile(base, PAIR, methods=LEARNERS[-1:], samples=200, energy_betas=[2])
    assert found.n_residuals[1, -1] == n_known

"""Each reconciliation must be what the fixed hierarchy of its own time gives by itself."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskrecon as dr
from daskrecon.methods import METHODS

COLUMNS = ["parent", "child", "valid_from", "valid_to"]
# b moves at time 2, `a0` (which sorts before others) is launched at 3, and n closes after 3.
EDGES = [
    *[(*pair, None, None) for pair in ("Tm", "Tn", "ma", "md")],
    ("m", "b", None, 1),
    ("n", "b", 2, 3),
    ("n", "c", None, 3),
    ("n", "e", None, 3),
    ("m", "a0", 3, None),
]
DATED = dr.Hierarchy.from_edges(pd.DataFrame(EDGES, columns=COLUMNS))
FLAT = dr.Hierarchy.from_edges([("T", name) for name in "abc"])
QUICK = {"samples": 2000, "energy_samples": 50}


def forecasts(hierarchy, times, seed=0):
    """Poisson forecasts and the bottoms' actuals, for the active series, at two horizons."""
    rng, rows = np.random.default_rng(seed), []
    for time in times:
        fixed = hierarchy.at(time)
        actual = dict(zip(fixed.bottoms, rng.poisson(3, len(fixed.bottoms)), strict=True))
        for horizon in (1, 2):
            means = fixed.aggregate(np.full(len(fixed.bottoms), 3.0))
            for name, mean in zip(fixed.series, means, strict=True):
                rows.append((time, horizon, name, mean * rng.uniform(0.7, 1.3), actual.get(name)))
    frame = pd.DataFrame(rows, columns=["time", "horizon", "series", "mu", "actual"])
    return dr.read_forecasts(frame, family="poisson")


def alone(base, time):
    fixed = DATED.at(time)
    return base.sel(time=[time], series=list(fixed.series)), fixed


def gaussians(rows):
    frame = pd.DataFrame(rows, columns=["time", "series", "mu"])
    return dr.read_forecasts(frame.assign(sigma=1.0))


@pytest.fixture(autouse=True)
def quiet():
    with warnings.catch_warnings(action="ignore"):
        yield


def test_every_method_uses_the_hierarchy_of_each_time():
    base = forecasts(DATED, range(5))
    base["residual"] = xr.DataArray(
        np.random.default_rng(1).normal(size=(30, base.sizes["series"])),
        dims=("residual_time", "series"),
    )
    methods = [name for name in METHODS if name != "student_t"]
    result = dr.reconcile(base, DATED, methods=methods, **QUICK)
    assert result["forecast_mean"].sel(time=4, series=["n", "b", "c"]).isnull().all()
    for time in range(5):
        expected = dr.reconcile(*alone(base, time), methods=methods, **QUICK)
        assert expected["energy_score"].notnull().all()
        found = result.sel(time=[time], series=expected["series"])  # one time shows no origin
        xr.testing.assert_allclose(
            found.drop_vars(["level", "origin"]), expected.drop_vars("level"), rtol=1e-9
        )


@pytest.mark.parametrize(
    ("function", "options"),
    [(dr.sample, {"samples": 20}), (dr.probabilities, {"max_count": 6}), (dr.covariance, {})],
)
def test_draws_probabilities_and_covariances(function, options):
    base = forecasts(DATED, [1, 4])
    result = function(base, DATED, **options)
    assert result.sel(time=1, series="a0").isnull().all()
    for time in (1, 4):
        expected = function(*alone(base, time), **options)
        found = result.sel({dim: expected[dim] for dim in expected.dims})
        np.testing.assert_array_equal(found.values, expected.values)


def test_absent_bottoms_are_inactive_as_dates_would_make_them():
    edges = [row for row in EDGES if row[:2] != ("m", "b")]
    dated = dr.Hierarchy.from_edges(pd.DataFrame(edges, columns=COLUMNS))
    base = forecasts(dated, range(5))
    every = dr.Hierarchy.from_edges([row[:2] for row in edges])
    found = dr.reconcile(base, every, absent="inactive", **QUICK)
    expected = dr.reconcile(base, dated, **QUICK)
    assert (found["status"] == 1).all()
    xr.testing.assert_identical(found.drop_vars("actual"), expected.drop_vars("actual"))
    xr.testing.assert_equal(found["actual"].isel(horizon=1).variable, expected["actual"].variable)


def test_a_late_start():
    base = gaussians(
        [*zip([3] * 3, "Tab", [30, 10, 14]), *zip([4] * 4, "Tabc", [33, 10, 14, 5])]  # noqa: B905
    )
    means = dr.reconcile(base, FLAT, methods="gaussian", absent="inactive")["forecast_mean"]
    np.testing.assert_allclose(means[1], [[28, 12, 16, np.nan], [32, 11, 15, 6]])
    with pytest.warns(dr.DaskreconWarning, match=r"missing_forecast.*absent: inactive"):
        dr.reconcile(base, FLAT, methods="gaussian")


def test_past_errors_are_those_of_the_sums_of_their_own_time():
    edges = [("T", "a", None, None), ("T", "b", None, None), ("T", "c", None, 24)]
    dated = dr.Hierarchy.from_edges(pd.DataFrame(edges, columns=COLUMNS))
    base = forecasts(dated, range(31)).sel(horizon=1, drop=True)
    found = dr.reconcile(base, dated, methods="gaussian", past_errors=True).sel(time=[30])

    actual = base["actual"].copy()
    actual.loc[{"series": "T"}] = actual.sum("series")
    errors = (actual - base["mu"]).isel(time=slice(30)).rename(time="residual_time")
    last = base.sel(time=[30]).assign(residual=errors).sel(series=list("Tab"))
    expected = dr.reconcile(last, dated.at(30), methods="gaussian")
    assert found["n_residuals"][1] == 30
    np.testing.assert_allclose(found["forecast_mean"][..., :3], expected["forecast_mean"])


def test_a_forecast_for_an_inactive_series_is_left_out_with_one_warning():
    edges = [("T", "a", None, None), ("T", "b", None, None), ("T", "c", 5, None)]
    dated = dr.Hierarchy.from_edges(pd.DataFrame(edges, columns=COLUMNS))
    base = gaussians([(t, *row) for t in (1, 2) for row in zip("Tabc", [30, 10, 14, 5])])  # noqa: B905
    with pytest.warns(dr.DaskreconWarning) as caught:
        result = dr.reconcile(base, dated, methods="gaussian")
    (warning,) = caught
    assert str(warning.message).startswith("2 forecast(s) are for a series that is inactive")
    np.testing.assert_allclose(
        result["forecast_mean"][:, 0], [[30, 10, 14, np.nan], [28, 12, 16, np.nan]]
    )


def test_refusals_cover_every_structure_that_occurs_and_no_other():
    edges = [*EDGES, ("m", "c", 2, 2)]  # for one time, m and n overlap
    crossed = dr.Hierarchy.from_edges(pd.DataFrame(edges, columns=COLUMNS))
    base = forecasts(crossed, range(5))
    with pytest.raises(dr.InputError, match="at time 2: methods: exact needs a nested"):
        dr.reconcile(base, crossed, methods="exact")
    assert (dr.reconcile(base.drop_sel(time=2), crossed, methods="exact")["status"] == 1).all()


def test_a_kept_series_may_be_inactive_but_not_tied():
    base = forecasts(DATED, range(5))
    kept = dr.reconcile(base, DATED, methods={"name": "projection", "keep": ["n"]}, **QUICK)
    assert (kept["status"] == 1).all()
    lone = gaussians([(1, "T", 9), (1, "a", 4), (1, "b", 4), (2, "T", 9), (2, "a", 4)])
    with pytest.raises(dr.InputError, match=r"at time 2: .*cannot keep 'T'"):
        dr.reconcile(
            lone, FLAT, methods={"name": "projection", "keep": ["T", "a"]}, absent="inactive"
        )


def test_dates_take_the_zone_of_the_forecasts():
    edges = [("T", "a", None, None), ("T", "b", None, None), ("T", "c", "2025-03-04", None)]
    dated = dr.Hierarchy.from_edges(pd.DataFrame(edges, columns=COLUMNS))
    times = pd.to_datetime(["2025-03-03 23:00", "2025-03-04 00:00"]).tz_localize("Asia/Tokyo")
    base = gaussians([(time, name, 1) for time in times for name in "Tabc"])
    result = dr.reconcile(base, dated, methods="gaussian")
    assert result["forecast_mean"][1].sel(series="c").notnull().values.tolist() == [False, True]
    with pytest.raises(dr.InputError, match="but the times of the forecasts are whole numbers"):
        dr.reconcile(gaussians([(1, name, 1) for name in "Tabc"]), dated)


def test_a_lazy_base_gives_the_same():
    base = forecasts(DATED, range(5))
    lazy = dr.reconcile(base.chunk(time=2), DATED, **QUICK)
    xr.testing.assert_equal(lazy.compute(), dr.reconcile(base, DATED, **QUICK))

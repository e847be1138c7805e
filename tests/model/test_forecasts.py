import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from daskrecon import DaskreconWarning, Hierarchy, InputError
from daskrecon.model import fitting
from daskrecon.model.forecasting import forecast_from_model
from daskrecon.model.history import read_history
from daskrecon.model.recursion import Parameters
from tests.model.helpers import options, simulate, step

HIERARCHY = Hierarchy.from_edges([("T", "a"), ("T", "b")])
COUNTS = simulate(400)
BACKTEST = {"first_origin": 250, "refit_every": 50}


def labelled(counts, times=None, series=("a", "b")):
    times = np.arange(len(counts)) if times is None else np.asarray(times)
    return xr.DataArray(counts, {"time": times, "series": np.array(series, dtype=object)})


@pytest.fixture
def model(client):
    def call(actuals, hierarchy=HIERARCHY, previous=None, **given):
        chosen = options(**given)
        return forecast_from_model(
            actuals, hierarchy, chosen, client=lambda: client, previous=previous
        )

    return call


@pytest.mark.parametrize("window", [None, 240])
@pytest.mark.parametrize("changed", [300, 320], ids=["at a refit", "between refits"])
def test_later_actuals_change_no_earlier_forecast(model, window, changed):
    other = COUNTS.copy()
    other[changed:] = simulate(400, seed=1)[changed:] + 1
    other[changed] = COUNTS[changed] + 5
    first, second = (model(labelled(c), window=window, **BACKTEST)[0] for c in (COUNTS, other))
    for name in ("mu", "alpha"):
        assert np.isnan(first[name][:250]).all()
        assert np.isfinite(first[name][250:]).all()
        np.testing.assert_array_equal(first[name][: changed + 1], second[name][: changed + 1])
    assert (first.mu[changed + 1] != second.mu[changed + 1]).all()


def test_stored_parameters_give_the_forecasts(model):
    base, fits = model(labelled(COUNTS), window=240, **BACKTEST)
    assert fits.refit.values.tolist() == [250, 300, 350, 400]
    assert all(variable.attrs["long_name"] for variable in fits.variables.values())
    own = fits.sel(refit=300, series=["a", "b"])
    assert (own.first_time, own.last_time) == (60, 299)
    assert own.partner_series.values.tolist() == [["a", "b"]] * 2
    parameters = Parameters(*(own[name].values for name in Parameters._fields))
    path = [np.log(COUNTS[60:300].mean(axis=0))]
    for row in COUNTS[60:349]:
        path.append(step(path[-1], row, parameters, shared=False))
    ahead = base.sel(time=slice(300, 349), series=["a", "b"])
    np.testing.assert_allclose(ahead.mu, np.exp(path[240:]), rtol=1e-10)
    assert (ahead.alpha == own.alpha).all()
    assert (ahead.origin == ahead.time - 1).all()


def test_a_rerun_fits_only_what_is_new_or_revised(model, log):
    _, earlier = model(labelled(COUNTS[:320]), **BACKTEST)
    revised = COUNTS.copy()
    revised[270, 0] += 1
    for counts, expected in [
        (COUNTS[:349], "0 computed, 4 kept"),
        (COUNTS, "4 computed, 4 kept"),
        (revised, "6 computed, 2 kept"),
    ]:
        log.clear()
        resumed = model(labelled(counts), previous=earlier, **BACKTEST)
        assert expected in log.text
        for ours, fresh in zip(resumed, model(labelled(counts), **BACKTEST), strict=True):
            xr.testing.assert_identical(ours, fresh)


def test_a_rerun_with_no_fit_due_needs_no_cluster(model):
    _, earlier = model(labelled(COUNTS[:260]), **BACKTEST)
    base, _ = forecast_from_model(
        labelled(COUNTS[:261]), HIERARCHY, options(**BACKTEST), client=pytest.fail, previous=earlier
    )
    assert np.isfinite(base.mu.sel(time=261)).all()


def test_an_upper_is_fitted_to_its_own_actuals_or_else_the_sum(model):
    total = COUNTS.sum(axis=1)
    summed, _ = model(labelled(COUNTS))
    expected = fitting.fit(total[:, None], options()).parameters.alpha
    assert (summed.alpha.sel(series="T") == expected).all()
    given, _ = model(labelled(np.column_stack([COUNTS, 2 * total]), series=("a", "b", "T")))
    ratio = (given.mu / summed.mu).mean("time")
    assert ratio.sel(series="T") == pytest.approx(2, rel=0.05)
    assert (ratio.sel(series=["a", "b"]) == 1).all()


def test_no_order_of_series_or_times_changes_a_bit(model):
    base, _ = model(labelled(COUNTS))
    turned = Hierarchy.from_edges([("T", "b"), ("T", "a")])
    other, _ = model(labelled(COUNTS)[::-1, ::-1].T, turned)
    xr.testing.assert_identical(base, other.sel(series=base.series))


def test_a_series_that_starts_late_is_forecast_from_the_first_fit_that_knows_it(model):
    counts = COUNTS.copy()
    counts[:235, 1] = np.nan
    base, fits = model(labelled(counts), first_origin=250, refit_every=150, response="diagonal")
    assert np.isfinite(fits.log_likelihood.sel(series="b")).values.tolist() == [False, True]
    assert base.mu.sel(series="b").dropna("time").time.values.tolist() == [400]
    assert np.isfinite(base.mu.sel(series="a")[250:]).all()


def test_a_series_of_zeros_is_forecast_as_zero_with_a_warning(model):
    with pytest.warns(DaskreconWarning, match="by the mean so far for 'b'"):
        base, fits = model(labelled(COUNTS * [1, 0]))
    assert (base.mu.sel(series="b") == 0).all()
    assert fits.dynamic.values.tolist() == [[True, True, False]]


def test_trouble_is_stored_and_reported(model):
    _, fits = model(labelled(COUNTS))
    fits["converged"].loc[{"series": "T"}] = False
    fits["persistence"].loc[{"series": "a", "partner": 0}] = 1.5
    with pytest.warns(DaskreconWarning) as caught:
        base, fits = model(labelled(COUNTS), previous=fits)
    unconverged, exploded = (str(warning.message) for warning in caught)
    assert "did not converge for 'T' in 1 of 1" in unconverged
    assert f"exploded in {fits.exploded.sum().item()} forecast(s) of 'a'" in exploded
    assert np.isfinite(base.mu).all()


def next_time(times, frequency=None, zone=None):
    actuals = labelled(COUNTS[: len(times)], times)
    actuals["time"].attrs = {"timezone": zone} if zone else {}
    return read_history(actuals, HIERARCHY, options(frequency=frequency)).times[len(times) :]


WEEKDAYS = pd.bdate_range(end="2024-03-29", periods=40, unit="ns")  # to a Friday


@pytest.mark.parametrize(
    ("times", "frequency", "expected"),
    [
        (WEEKDAYS, None, "2024-04-01"),
        (WEEKDAYS.delete(7), "B", "2024-04-01"),
        (WEEKDAYS, "D", "2024-03-30"),
        (WEEKDAYS, "W-WED", "2024-04-03"),
        (pd.date_range(end="2024-01-31", periods=30, freq="ME", unit="ns"), None, "2024-02-29"),
        (np.arange(0, 150, 5), None, 150),
        (np.delete(np.arange(30), 3), 1, 30),
    ],
)
def test_the_next_time(times, frequency, expected):
    expected = pd.Timestamp(expected) if isinstance(expected, str) else expected
    assert pd.Index(next_time(times, frequency)).tolist() == [expected]


def test_the_next_time_keeps_the_local_hour_when_the_clocks_change():
    closes = WEEKDAYS + pd.Timedelta(hours=16)  # 17:00 in Zurich, until 31 March
    assert next_time(closes, zone="Europe/Zurich") == np.datetime64("2024-04-01T15:00")


@pytest.mark.parametrize("times", [WEEKDAYS.delete(7), np.delete(np.arange(30), 3)])
def test_irregular_times_get_no_guessed_next_time(times):
    with pytest.warns(DaskreconWarning, match="set model.frequency"):
        assert not len(next_time(times))


@pytest.mark.parametrize(
    ("times", "frequency"),
    [(WEEKDAYS, "fortnight"), (WEEKDAYS, "-1D"), (WEEKDAYS, "0D"), (WEEKDAYS, 1)]
    + [(np.arange(30), frequency) for frequency in ("B", 0, 2**63)],
)
def test_a_bad_frequency_is_refused(times, frequency):
    with pytest.raises(InputError, match=r"model\.frequency"):
        next_time(times, frequency)


@pytest.mark.parametrize("value", [-1, 0.5, np.inf])
def test_what_is_not_a_count_is_refused(value):
    counts = COUNTS.copy()
    counts[17, 1] = value
    with pytest.raises(InputError, match=f"series 'b' is {value} at time 17"):
        read_history(labelled(counts), HIERARCHY, options())


@pytest.mark.parametrize(
    ("actuals", "given", "message"),
    [
        (labelled(COUNTS), {"first_origin": 401}, "first_origin is 401, .* only 400"),
        (labelled(COUNTS[:19]), {}, "20 observations that it needs of 'a', 'b'"),
        (labelled(COUNTS[:0]), {}, "20 observations"),
        (labelled(COUNTS[:, :1], series=["a"]), {}, "there are none of 'b'"),
        (labelled(COUNTS, series=["a", "B"]), {}, "'B'.* Did you mean 'b'"),
        (labelled(COUNTS).expand_dims(store=[1, 2]), {}, "also vary by 'store'"),
    ],
)
def test_a_history_that_cannot_be_fitted_is_refused(actuals, given, message):
    with pytest.raises(InputError, match=message):
        read_history(actuals, HIERARCHY, options(**given))


def test_rounding_noise_is_taken_as_the_count():
    noisy = COUNTS[:30].copy()
    noisy[3] = 1001.9999999999999, -1e-16
    assert read_history(labelled(noisy), HIERARCHY, options()).counts[3].tolist() == [1002, 1002, 0]
    noisy[3, 0] = 1001.999
    with pytest.raises(InputError, match=r"is 1001\.999 at"):
        read_history(labelled(noisy), HIERARCHY, options())


@pytest.mark.filterwarnings("ignore:the model forecasts by the mean so far")
def test_sparse_spiky_counts_are_forecast_better_than_by_last_week(model, data):
    folder = data / "districts"
    hierarchy = Hierarchy.from_edges(pd.read_csv(folder / "hierarchy.csv", dtype=str))
    table = pd.read_csv(folder / "history.csv.gz", dtype={"series": object})
    counts = table.pivot(index="time", columns="series", values="actual")[list(hierarchy.bottoms)]
    actuals = labelled(counts.to_numpy(float), series=hierarchy.bottoms)
    base, fits = model(actuals, hierarchy, first_origin=312)
    assert not fits.exploded.any()
    ahead = base.sel(series=list(hierarchy.bottoms), time=slice(312, 415))
    size, k = 1 / np.maximum(ahead.alpha.values, 1e-7), np.arange(300)[:, None, None]
    cdf = stats.nbinom.pmf(k, size, size / (size + ahead.mu.values)).cumsum(axis=0)
    assert ((cdf - (k >= ahead.actual.values)) ** 2).sum(axis=0).mean() <= 0.59

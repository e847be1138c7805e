import matplotlib as mpl
import numpy as np
import pytest

from daskrecon import InputError, plots


def test_boxes_show_the_quartiles_of_the_skill(store, result):
    axes = plots.skill_boxes(store, "squared_error").axes[0]
    skill = result.squared_error_skill.sel(reconciler="exact")
    q1, median, q3 = skill.quantile(
        [0.25, 0.5, 0.75], ["time", "horizon", "shop"], method="inverted_cdf"
    ).values
    boxes = axes.containers[-1]
    np.testing.assert_allclose([box.get_x() for box in boxes], q1, atol=0.001)
    np.testing.assert_allclose([box.get_width() for box in boxes], q3 - q1, atol=0.002)
    np.testing.assert_allclose(axes.lines[-2].get_xdata(), median, atol=0.001)


def test_skill_over_time_is_a_running_total_that_ends_at_the_skill_of_means(store, result):
    line = plots.skill_over_time(store, "interval_score").axes[0].lines[-1]
    daily = result.interval_score.sel(series="all").sum(["horizon", "shop", "coverage"])
    base, own = daily.sel(reconciler="base"), daily.sel(reconciler="exact")
    running = (base - own).cumsum("time") / float((base + own).sum() / 2)
    np.testing.assert_allclose(line.get_ydata(), running.sel(time=line.get_xdata()), atol=1e-12)
    assert line.get_xdata()[-1] == result.time[-1]


def test_a_selected_and_transposed_dataset_is_charted(result):
    part = result.sel(series="a", horizon=1, reconciler=["exact", "base"]).transpose()
    base, exact, _ = plots.calibration(part).axes[0].lines
    for line, label in ((base, "base"), (exact, "exact")):
        assert line.get_xdata() == pytest.approx(float(part.covered.sel(reconciler=label).mean()))


def test_bands_show_the_last_times_of_one_series(store, result):
    mean, actual = plots.forecast_bands(store, "b", last=30).axes[2].lines
    expected = result.sel(reconciler="exact", series="b", horizon=1, shop="x").tail(time=30)
    np.testing.assert_array_equal(mean.get_ydata(), expected.forecast_mean)
    np.testing.assert_array_equal(actual.get_ydata(), expected.actual)


def test_effect_shares_and_no_global_style(result):
    before = dict(mpl.rcParams.find_all("axes|font|text"))
    shift_down = plots.effect_shares(result).axes[0].containers[0][1]
    expected = (result.effect.sel(reconciler="exact", series="all") == 2).mean()
    assert shift_down.get_width() == pytest.approx(float(expected))
    assert dict(mpl.rcParams.find_all("axes|font|text")) == before


def test_bad_arguments_are_named(result):
    with pytest.raises(InputError, match="Did you mean 'crps'"):
        plots.skill_boxes(result, "cprs")
    with pytest.raises(InputError, match="keep 'base'"):
        plots.calibration(result.sel(reconciler="exact"))
    with pytest.raises(InputError, match="lacks 'crps'"):
        plots.calibration(result.drop_vars("crps"))

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from daskrecon import InputError, plots
from tests.job.helpers import Job, cli, simulate


def words(*arguments):
    run = cli("explain", *arguments)
    assert run.exit_code == 0, run.output
    return " ".join(run.stdout.split())


@pytest.mark.parametrize(
    ("time", "expected"),
    [
        (123, ["That is a shift down", "Every variance fell."]),
        (1699, ["That is a combination", "Every variance fell."]),
        (2307, ["It rose for FIN (11.40 to 14.25), ICT (2.25 to 2.58)"]),
    ],
)
def test_the_papers_three_cases(market, time, expected):
    text = words(market, "--time", time)
    assert all(phrase in text for phrase in [*expected, "p_c = 0.0"])


def test_the_picture_shows_the_three_distributions(store, result):
    figure = plots.distributions(store, "2024-01-05", "all", horizon=2, shop="y")
    forecasts = pd.read_csv(store.with_name("forecasts.csv"))
    mu = forecasts.query("time == '2024-01-05' and horizon == 2 and shop == 'y'")["mu"]
    upper, a, b = (stats.nbinom.pmf(np.arange(300), 4, 4 / (4 + mean)) for mean in mu)
    summed = np.convolve(a, b)[:300]
    expected = upper, summed, upper * summed / (upper @ summed)

    *lines, actual = figure.axes[0].lines
    for curve, mean, pmf in zip(lines[::2], lines[1::2], expected, strict=True):
        np.testing.assert_allclose(curve.get_ydata(), pmf[curve.get_xdata()], atol=1e-9)
        assert mean.get_xdata()[0] == pytest.approx(pmf @ np.arange(300))
    assert actual.get_xdata()[0] == result.actual.sel(time="2024-01-05", series="all")


def test_a_label_left_open_is_chosen_aloud(store):
    run = cli("explain", store, "--time=2024-01-05", "--horizon=2")
    assert "--where shop=x" in run.stderr
    assert run.stdout.startswith("Time 2024-01-05, horizon 2, shop x")


def test_bottom_up_is_drawn_even_if_the_job_did_not_run_it(market, tmp_path):
    words(market, "--time=123", "--output", tmp_path / "day.png")
    assert (tmp_path / "day.png").read_bytes().startswith(b"\x89PNG")
    (legend,) = plots.distributions(market, 123).legends
    assert [text.get_text() for text in legend.texts][:3] == ["base", "bottom_up", "exact"]


def test_continuous_forecasts_are_drawn_and_changed_ones_are_not(tmp_path, client):
    forecasts, _ = simulate(2)
    base = forecasts.set_index(["time", "series"])[["mu"]].to_xarray().assign(sigma=0.5)
    base = base.assign_coords(family=np.array("gaussian", object))
    job = Job(tmp_path, client, methods=["gaussian"], forecasts=base)
    job.run()

    curve = plots.distributions(job.output, "2024-01-02", "a").axes[0].lines[0]
    density = stats.norm.pdf(curve.get_xdata(), base.mu.sel(time="2024-01-02", series="a"), 0.5)
    np.testing.assert_allclose(curve.get_ydata(), density, atol=0.04)
    assert "Nothing has been scored" in cli("summary", job.output).stdout
    assert cli("report", job.output, "--output", tmp_path / "page.html").exit_code == 0

    job.set(forecasts=base.assign(mu=base.mu + 1))
    with pytest.raises(InputError, match="no longer give the stored results"):
        plots.distributions(job.output, "2024-01-02")


def test_a_pending_time_is_explained_but_not_drawn(unfinished_store, tmp_path):
    run = cli("explain", unfinished_store, "--time=2024-01-13", "--output", tmp_path / "day.png")
    assert run.exit_code == 2
    assert "exact: pending" in run.stdout
    assert "is incomplete" in run.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--time=2025-01-01"], "Nearest: 2024-03-20"),
        (["--time=2024-02"], "covers 29 times"),
        (["--time=5"], "Write it as in"),
        (["--time=2024-01-05", "--series=c"], "no series 'c'"),
        (["--time=2024-01-05", "--output=forecasts.csv"], "end the name with .png"),
    ],
)
def test_a_bad_option_gets_one_message(store, options, message):
    run = cli("explain", store, *options)
    assert (run.exit_code, run.stdout) == (2, "")
    assert message in run.stderr

"""Scaled CRPS, MASE and RMSSE in the summary, against utilsforecast."""

import numpy as np
import pandas as pd
import pytest
from utilsforecast import losses

import daskrecon as dr
from daskrecon.report import results
from tests.job.helpers import cli
from tests.report.test_summary import scores

pytestmark = pytest.mark.filterwarnings("ignore:flagged in `status`")

SEASON, HISTORY = 7, 30
LEVELS = np.arange(0.005, 1, 0.01).round(3)
DAYS = pd.date_range("2024-01-01", periods=HISTORY + 12)


def simulated():
    """Actuals of two shops of very different sizes, and forecasts of the last days."""
    rng = np.random.default_rng(1)
    bottoms = rng.normal([20, 200], [3, 20], (len(DAYS), 2, 2)) * [[1], [50]]
    values = np.concatenate([bottoms.sum(-1, keepdims=True), bottoms], -1).ravel()
    labels = {"time": DAYS, "shop": ["x", "y"], "series": ["all", "a", "b"]}
    actuals = pd.MultiIndex.from_product(labels.values(), names=labels).to_frame(index=False)
    actuals["actual"] = values
    forecasts = actuals[actuals["time"] >= DAYS[HISTORY]].merge(
        pd.DataFrame({"horizon": [1, 2]}), how="cross"
    )
    actual = forecasts.pop("actual")
    noise = rng.normal(1, 0.1 * forecasts["horizon"])
    return forecasts.assign(mu=actual * noise, sigma=0.1 * actual), actuals


FORECASTS, ACTUALS = simulated()


@pytest.fixture(scope="module")
def shops(new_store):
    keys = {"dimensions": ["shop"], "season": SEASON, "quantiles": LEVELS.tolist(), "chunk": 20}
    return new_store("scaled", forecasts=FORECASTS, actuals=ACTUALS, methods=["gaussian"], **keys)


def expected(store, query="horizon > 0"):
    """A row for each shop and series."""
    frame = dr.to_frame(store, method="gaussian").query(query)
    frame, train = (
        table.assign(unique_id=table["shop"] + table["series"], ds=table["time"], y=table["actual"])
        for table in (frame.merge(ACTUALS), ACTUALS[ACTUALS["time"] < DAYS[HISTORY]])
    )
    found = {
        "mase": losses.mase(frame, ["mean"], SEASON, train),
        "rmsse": losses.rmsse(frame, ["mean"], SEASON, train),
        "scaled_crps": losses.scaled_crps(frame, {"mean": [f"q{p}" for p in LEVELS]}, LEVELS),
    }
    table = pd.DataFrame({name: own.set_index("unique_id")["mean"] for name, own in found.items()})
    return table.assign(shop=table.index.str[0], series=table.index.str[1:]).assign(
        level=lambda rows: (rows["series"] != "all").astype(int)
    )


def check(rows, truth, by):
    rows = rows.query("reconciler == 'gaussian'")
    # utilsforecast takes the CRPS from quantiles, which is close but not exact.
    for measure, rtol in (("mase", 1e-9), ("rmsse", 1e-9), ("scaled_crps", 1e-3)):
        found = rows[rows["measure"] == measure].set_index(by).sort_index()
        np.testing.assert_allclose(found["mean"], truth.groupby(by)[measure].mean(), rtol=rtol)
        np.testing.assert_array_equal(found["n"], truth.groupby(by).size())


@pytest.mark.parametrize("by", [["series", "shop"], ["series"], ["level"], ["shop"]], ids=str)
def test_groups(shops, by):
    check(scores(shops, *(f"--by={dim}" for dim in by)), expected(shops), by)


def test_filters_keep_the_scale_of_the_whole_history(shops, monkeypatch):
    monkeypatch.setattr(results, "BLOCK_BYTES", 20_000)  # a few times in each block
    rows = scores(shops, "--by=series", "--horizon=2", "--where=shop=y")
    check(rows, expected(shops, "horizon == 2 and shop == 'y'"), ["series"])
    rows = scores(shops, "--by=level", "--start=2024-02-05")
    check(rows, expected(shops, "time >= '2024-02-05'"), ["level"])


def test_weights(shops, tmp_path):
    path, weights = tmp_path / "weights.csv", {"a": 3, "b": 1, "all": 0.5}
    pd.Series(weights, name="weight").rename_axis("series").to_csv(path)
    rows = scores(shops, "--weights", path).query("reconciler == 'gaussian' and measure == 'rmsse'")
    truth = expected(shops)
    overall = np.average(truth["rmsse"], weights=truth["series"].map(weights))
    assert rows["mean"].iloc[0] == pytest.approx(overall)
    assert "RMSSE" in cli("summary", shops, "--weights", path).stdout


@pytest.mark.parametrize(
    ("text", "code", "words"),
    [
        ("series,weight\na,1\nbb,1", 2, "no series 'bb'. Did you mean 'b'"),
        ("series,weight\na,-1", 2, "row 2, column 'weight'"),
        ("series,weight\na,1\na,2", 2, "more than one row"),
        ("series,size\na,1", 2, "needs the columns"),
        ("series,weight\na,1\nb,1", 0, "has none for 'all'"),
    ],
)
def test_bad_weights(shops, tmp_path, text, code, words):
    (tmp_path / "weights.csv").write_text(text)
    run = cli("summary", shops, "--weights", tmp_path / "weights.csv")
    assert run.exit_code == code
    assert words in " ".join(run.stderr.split())


def test_a_gap_in_the_history_is_not_taken_for_a_step(new_store):
    actuals = pd.DataFrame({"time": [0, 1, 2, 10, 11, 12], "a": [1, 2, 3, 50, 51, 52], "b": 5})
    forecasts = pd.DataFrame({"time": 12, "series": ["a", "b"], "mu": [49, 7], "sigma": 1})
    actuals = actuals.melt("time", var_name="series", value_name="actual")
    store = new_store("gap", forecasts=forecasts, actuals=actuals, methods=["bottom_up"])
    rows = scores(store, "--by=series").query("reconciler == 'bottom_up' and measure == 'mase'")
    np.testing.assert_allclose(rows["mean"], [1, 3, np.nan])  # b never changes, so it has no scale


def test_with_no_history_the_summary_says_why_there_is_no_mase(store):
    printed = " ".join(cli("summary", store, "--full").stdout.split())
    assert "Scaled CRPS" in printed
    assert "MASE and RMSSE need actuals from before the first forecast" in printed


# The steps before b's first forecast are 1, 3, 5, 7 and 9. An inactive b has only the first two.
@pytest.mark.parametrize(("absent", "scale"), [("missing", 5), ("inactive", 2)])
def test_a_series_that_starts_late_has_its_own_history_and_no_gap(new_store, absent, scale):
    actuals = pd.DataFrame({"time": range(8), "a": np.arange(8) ** 2, "b": np.arange(8) ** 2})
    actuals = actuals.melt("time", var_name="series", value_name="actual")
    late = actuals["time"] >= actuals["series"].map({"a": 3, "b": 6})
    forecasts = actuals[late].assign(mu=actuals["actual"] + 15, sigma=1).drop(columns="actual")
    keys = {"methods": ["bottom_up"], "absent": absent, "chunk": 2}
    store = new_store("late", forecasts=forecasts, actuals=actuals, **keys)
    rows = scores(store, "--by=series").query("reconciler == 'bottom_up' and measure == 'mase'")
    assert rows.set_index("series")["mean"]["b"] == pytest.approx(15 / scale)
    assert "with no actual" not in cli("summary", store).stdout
    assert len(dr.to_frame(store, method="base").query("series == 'b'")) == 2


def test_absent_inactive_changes_no_scaled_score_of_the_same_forecasts(new_store):
    actuals = ACTUALS.query("shop == 'x'").drop(columns="shop")
    tables = {"forecasts": FORECASTS, "actuals": actuals, "dimensions": ["shop"]}
    missing, inactive = (
        scores(new_store(absent, methods=["gaussian"], absent=absent, chunk=50, **tables))
        for absent in ("missing", "inactive")
    )
    assert missing.query("measure == 'mase'")["mean"].notna().all()
    pd.testing.assert_frame_equal(inactive, missing)

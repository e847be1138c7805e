"""A nightly store whose series come, go and move."""

import shutil
import signal

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskrecon as dr
from tests.job.helpers import Job, cli, load, on_days
from tests.job.killed import run_until
from tests.job.make_format_1 import ARCHIVE, DAYS_STORED

pytestmark = pytest.mark.filterwarnings("ignore::daskrecon.DaskreconWarning")


def edges(*rows):
    columns = ["parent", "child", "valid_from", "valid_to"]
    return pd.DataFrame([tuple(row) for row in rows], columns=columns[: len(rows[0])])


def gaussians(*days):
    """Each day is its number in March 2025 and the mean of each series."""
    rows = [(f"2025-03-{day:02}", *item, 1) for day, means in days for item in means.items()]
    return pd.DataFrame(rows, columns=["time", "series", "mu", "sigma"])


def means(result):
    table = result["forecast_mean"].isel(reconciler=-1).to_pandas()
    return [row.dropna().round(9).to_dict() for _, row in table.iterrows()]


def chunks(store, first=""):
    """When each chunk of the means whose position starts like this was written."""
    paths = (store / "forecast_mean").glob(f"c.{first}*")
    return {path.name: path.stat().st_mtime_ns for path in paths}


def assert_same_results(found, expected):
    """The order of the series is that in which each store met them."""
    for group, tolerance in ((None, 0), ("summary", 1e-11)):
        ours, theirs = (load(store, group).sortby("series") for store in (found, expected))
        xr.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.fixture
def shop(tmp_path, client):
    return Job(tmp_path, client, methods=["gaussian"], hierarchy=edges("Ta", "Tb"), chunk=1)


TWO, THREE = {"T": 30, "a": 10, "b": 14}, {"T": 33, "a": 10, "b": 14, "c": 5}
RECONCILED = [{"T": 28, "a": 12, "b": 16}, {"T": 32, "a": 11, "b": 15, "c": 6}]


def test_a_new_series_is_refused_by_default_and_taken_with_the_key(shop):
    shop.run(forecasts=gaussians((3, TWO)))
    before = chunks(shop.output)
    with pytest.raises(dr.InputError, match=r"has gained 'c'.*`on_hierarchy_change: continue`"):
        shop.run(forecasts=gaussians((4, THREE)), hierarchy=edges("Ta", "Tb", "Tc"))
    assert means(shop.run(on_hierarchy_change="continue")) == RECONCILED
    assert shop.computed == 1
    assert before and before.items() <= chunks(shop.output).items()
    assert (load(shop.output)["status"] == 1).all()

    # A late correction is no change of hierarchy, with the key or without.
    corrected = shop.run(forecasts=gaussians((3, TWO | {"T": 27})), on_hierarchy_change="refuse")
    assert means(corrected) == [{"T": 26, "a": 11, "b": 15}, RECONCILED[1]]


def test_a_copy_under_other_settings_keeps_the_history_of_the_hierarchy(shop):
    shop.run(forecasts=gaussians((3, TWO)), on_hierarchy_change="continue")
    shop.run(forecasts=gaussians((4, THREE)), hierarchy=edges("Ta", "Tb", "Tc"))
    assert means(shop.run(forecasts="result.zarr/base", output="copy.zarr", seed=1)) == RECONCILED


def test_a_new_series_may_come_with_actuals_before_its_forecasts(shop):
    shop.run(forecasts=gaussians((3, TWO)), on_hierarchy_change="continue")
    actuals = pd.DataFrame({"time": "2025-03-03", "series": list("abc"), "actual": [1, 2, 4]})
    result = shop.run(forecasts=None, actuals=actuals, hierarchy=edges("Ta", "Tb", "Tc"))
    assert result["actual"].sel(series="T").values.item() == 3
    assert means(shop.run(forecasts=gaussians((4, THREE)))) == RECONCILED


def test_a_store_takes_absent_later(shop):
    late = gaussians((3, TWO), (4, THREE))
    assert means(shop.run(forecasts=late, hierarchy=edges("Ta", "Tb", "Tc")))[0] == {}
    assert means(shop.run(absent="inactive")) == RECONCILED


def test_editing_a_date_recomputes_only_the_times_that_it_affects(shop):
    def moved(last, first):
        fixed = [(*pair, None, None) for pair in ("Tm", "Tn", "ma", "nc")]
        return edges(*fixed, ("m", "b", None, last), ("n", "b", first, None))

    coherent = {"T": 60, "m": 10, "n": 50, "a": 10, "b": 20, "c": 30}
    forecasts = gaussians(*[(day, coherent) for day in range(1, 7)])
    result = shop.run(forecasts=forecasts, hierarchy=moved("2025-03-04", "2025-03-05"))
    assert [day == coherent for day in means(result)] == [False] * 4 + [True] * 2
    result = shop.run(hierarchy=moved("2025-03-02", "2025-03-03"))
    assert [day == coherent for day in means(result)] == [False] * 2 + [True] * 4
    assert shop.computed == 2
    shop.run()
    assert shop.computed == 0


def test_a_forecast_that_is_no_longer_sent(shop):
    first = gaussians(*[(day, {"T": 34, "a": 10, "b": 14, "c": 10}) for day in (3, 4)])
    rest = {"T": 24, "a": 10, "b": 14}
    shop.run(forecasts=first, hierarchy=edges("Ta", "Tb", "Tc"))
    with pytest.warns(dr.DaskreconWarning, match="in 1 reconciliation, .* 'c' at time 2025-03-04"):
        shop.run(forecasts=gaussians((4, rest), (5, rest)))
    result = shop.run(merge="reconciliations", absent="inactive")
    assert means(result) == [{"T": 34, "a": 10, "b": 14, "c": 10}, rest, rest]


def test_a_forecast_that_is_kept_for_an_inactive_series_is_not_called_mixed(shop):
    shop.run(forecasts=gaussians((3, THREE), (4, THREE)), hierarchy=edges("Ta", "Tb", "Tc"))
    shop.set(on_hierarchy_change="continue", hierarchy=edges("Ta", "Tb"))
    with pytest.warns(dr.DaskreconWarning) as caught:
        assert means(shop.run(forecasts=gaussians((4, TWO)))) == RECONCILED[::-1]
    assert ["inactive" in str(warning.message) for warning in caught] == [True]


def test_the_commands_read_a_store_whose_series_change(shop, tmp_path):
    actuals = gaussians((3, TWO), (4, THREE)).rename(columns={"mu": "actual"}).drop(columns="sigma")
    shop.run(forecasts=gaussians((3, TWO)), on_hierarchy_change="continue")
    # The new upper comes after the bottoms on the store's axis.
    tonight = gaussians((4, THREE | {"U": 19}))
    shop.run(forecasts=tonight, actuals=actuals, hierarchy=edges("Ta", "TU", "Ub", "Uc"))
    explained = " ".join(cli("explain", shop.output, "--time", "2025-03-03").stdout.split())
    assert "against 30.00 from its base forecast and 24.00 bottom-up" in explained
    picture = ("--time", "2025-03-04", "--output", tmp_path / "day.png")
    assert "and 29.00 bottom-up" in " ".join(cli("explain", shop.output, *picture).stdout.split())
    assert "inactive" in cli("explain", shop.output, "--time", "2025-03-03", "--series", "c").stderr
    assert cli("report", shop.output, "--output", tmp_path / "report.html").exit_code == 0
    assert "gaussian" in cli("summary", shop.output).stdout
    assert cli("export", shop.output, tmp_path / "all.csv").exit_code == 0
    table = pd.read_csv(tmp_path / "all.csv").dropna(subset="forecast_mean")
    assert table.loc[table["series"] == "c", "time"].unique().tolist() == ["2025-03-04"]
    scored = load(shop.output, "summary")["n_scored"].isel(reconciler=-1).to_pandas()
    assert scored.to_dict() == {"T": 2, "a": 2, "b": 2, "U": 1, "c": 1}


def business(seed, days):
    """The region of each item on each day. Each day some are launched, closed or moved."""
    rng, history = np.random.default_rng(seed), [{"i5": "east", "i6": "west", "i7": "west"}]
    for _ in range(days - 1):
        today = dict(history[-1])
        for item in (f"i{number}" for number in rng.choice(10, rng.integers(3), replace=False)):
            if item in today and len(today) > 2 and rng.random() < 0.5:
                del today[item]
            else:
                today[item] = str(rng.choice(["east", "north", "west"]))
        history.append(today)
    return history


def test_random_launches_closures_moves_and_kills_end_as_one_run(tmp_path, client, seed=0):
    rng, history = np.random.default_rng(seed), business(seed, 30)
    forecasts, actuals, links = [], [], []
    for day, items in enumerate(history):
        today = [
            *(("all", r) for r in sorted({*items.values()})),
            *(p[::-1] for p in items.items()),
        ]
        fixed = dr.Hierarchy.from_edges(today)
        sizes = fixed.aggregate(np.full(len(items), 3.0)) * rng.uniform(0.8, 1.2, len(fixed.series))
        forecasts += [(day, *row) for row in zip(fixed.series, sizes, strict=True)]
        actuals += [(day, item, rng.poisson(3)) for item in items]
        links += [(*edge, day, day) for edge in today]
    forecasts = pd.DataFrame(forecasts, columns=["time", "series", "mu"])
    actuals, links = pd.DataFrame(actuals, columns=["time", "series", "actual"]), edges(*links)
    keys = {"family": "poisson", "residuals": "past_errors", "samples": 500}
    keys["methods"] = ["importance", "gaussian", {"name": "projection", "draws": 200}]
    whole = Job(tmp_path / "whole", client, hierarchy=links, **keys)
    assert (whole.run(forecasts=forecasts, actuals=actuals)["status"] <= 2).all()

    # One run brings all the days for which its list of products holds.
    nightly = Job(tmp_path / "nightly", client, **keys)
    changes = [day for day in range(21, 30) if history[day] != history[day - 1]][:5]
    assert len(changes) >= 4
    early = links[links["valid_from"] < changes[0]]
    for first, stop in zip([0, *changes], [*changes, 30], strict=True):
        tonight = links[links["valid_from"] == first].iloc[:, :2] if first else early
        nightly.set(
            hierarchy=tonight if stop < 30 else links,
            on_hierarchy_change="continue",
            forecasts=forecasts[forecasts["time"].between(first, stop - 1)],
            actuals=actuals[actuals["time"].between(first - 1, stop - 2 + (stop == 30))],
        )
        if first in changes[1::2]:
            key = rng.choice(["_job/journal.json", "hierarchy/zarr.json", "zarr.json"])
            command = "run", nightly.config, "--scheduler", client.scheduler.address
            assert run_until(key, *command) == -signal.SIGKILL
            load(nightly.output)
        nightly.run()
    assert_same_results(nightly.output, whole.output)


def test_a_format_1_store_takes_a_new_series(tmp_path, client):
    shutil.unpack_archive(ARCHIVE, tmp_path)
    store = tmp_path / "result.zarr"
    before = load(store)
    forecasts = on_days(pd.read_csv(tmp_path / "forecasts.csv", parse_dates=["time"]), DAYS_STORED)
    launched = forecasts[forecasts["series"] == "a"].assign(series="Aa")
    pd.concat([forecasts, launched]).to_csv(tmp_path / "forecasts.csv", index=False)
    for name, line in (("hierarchy.csv", "all,Aa"), ("job.yaml", "on_hierarchy_change: continue")):
        (tmp_path / name).write_text(f"{(tmp_path / name).read_text().rstrip()}\n{line}\n")
    result = dr.run(tmp_path / "job.yaml", client=client).load()
    mean = result["forecast_mean"].sel(reconciler="exact")
    xr.testing.assert_allclose(
        mean.drop_vars(["origin", "level_name"]).sel(time=before["time"], series=before["series"]),
        before["forecast_mean"].sel(reconciler="exact"),
        rtol=1e-13,  # migration computes them again, and perhaps on another kind of processor
        atol=0,
    )
    assert mean.sel(series="Aa", time=before["time"]).isnull().all()
    last = mean.isel(time=DAYS_STORED)
    np.testing.assert_allclose(last.sel(series="all"), last.drop_sel(series="all").sum("series"))
    migrated = chunks(store)
    dr.run(tmp_path / "job.yaml", client=client)
    assert migrated and chunks(store) == migrated


def test_the_model_follows_a_launch_and_keeps_its_earlier_forecasts(tmp_path, client):
    rng = np.random.default_rng(0)
    rows = [(t, name, rng.poisson(4)) for t in range(70) for name in "abc" if name < "c" or t >= 62]
    actuals = pd.DataFrame(rows, columns=["time", "series", "actual"])
    model = {"name": "score_driven", "first_origin": 50, "refit_every": 10, "response": "diagonal"}
    job = Job(
        tmp_path, client, hierarchy=edges("Ta", "Tb"), model=model, methods=["exact"], chunk=50
    )
    before = job.run(actuals=actuals[actuals["time"] < 62])["forecast_mean"].load()
    dated = edges(("T", "a", None, None), ("T", "b", None, None), ("T", "c", 63, None))
    result = job.run(actuals=actuals, hierarchy=dated).load()
    earlier = result["forecast_mean"].sel(time=before["time"], series=before["series"])
    xr.testing.assert_equal(earlier, before)
    assert (result["status"].sel(time=slice(50, None)) == 1).all()
    counts = actuals.pivot(index="time", columns="series", values="actual")
    totals = result["actual"].sel(series="T", time=[62, 63]).values.tolist()
    assert totals == [counts.loc[62, ["a", "b"]].sum(), counts.loc[63].sum()]
    young = result["forecast_mean"].sel(reconciler="base", series="c", time=[62, 65])
    np.testing.assert_allclose(young, [np.nan, (counts.loc[62:64, "c"].sum() + 0.5) / 3])


def test_a_store_takes_corrected_levels(shop):
    """The same sums, in which the first hierarchy has both uppers on one level."""
    forecasts = gaussians((3, TWO | {"Tt": 30}))
    shop.run(forecasts=forecasts, hierarchy=edges("Ta", "Tb", ("Tt", "a"), ("Tt", "b")))
    matrix = pd.DataFrame({"series": ["T", "Tt"], "a": 1, "b": 1})
    result = shop.run(forecasts=gaussians((4, TWO)), hierarchy=matrix)
    assert result["level"].to_pandas().to_dict() == {"T": 0, "Tt": 1, "a": 2, "b": 2}
    assert load(shop.output, "pooled")["level"].values.tolist() == [0, 1, 2]

"""`daskrecon check`, on simulated nights of all = a + b at three horizons."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import daskrecon as dr
from daskrecon.store.folder import Folder
from tests.job.helpers import Job, cli, load

pytestmark = pytest.mark.filterwarnings("ignore::daskrecon.DaskreconWarning")

MEANS = {"all": 150.0, "a": 100.0, "b": 50.0}
LAST = 39
KEYS = {"methods": ["gaussian"], "energy_betas": [2], "chunk": 16}


def nights(origins, **extra):
    labels = {"origin": origins, "horizon": [1, 2, 3], **extra, "series": list(MEANS)}
    rows = pd.MultiIndex.from_product(labels.values(), names=labels).to_frame(index=False)
    time = rows["origin"] + rows.pop("horizon")
    return rows.assign(time=time, mu=rows["series"].map(MEANS), sigma=3.0)


def observed(last):
    rows = pd.MultiIndex.from_product([range(last + 1), ["a", "b"]], names=["time", "series"])
    rows = rows.to_frame(index=False)
    return rows.assign(actual=np.random.default_rng(0).normal(rows["series"].map(MEANS), 2))


def check(store, *options):
    run = cli("check", store, "--format=json", *options)
    answer = json.loads(run.stdout)
    assert run.exit_code == (0 if answer["fit"] else 3)
    return answer


def reasons(store, *options):
    return [(one["reason"], one["series"]) for one in check(store, *options)["reasons"]]


@pytest.fixture(scope="module")
def healthy(new_store):
    return new_store("nights", forecasts=nights(range(LAST + 1)), actuals=observed(LAST), **KEYS)


@pytest.fixture
def after(healthy, tmp_path, client):
    """The healthy store, after a further run with these tables."""

    def run(**tables):
        shutil.copytree(healthy, tmp_path / "result.zarr")
        job = Job(tmp_path, client, **KEYS, **tables)
        job.run()
        return job.output

    return run


def test_a_healthy_store_passes_although_it_has_cells_that_no_origin_fills(healthy, tmp_path):
    assert check(healthy) == {
        "origin": str(LAST),
        "fit": True,
        "reasons": [],
        "notes": [],
        "largest_gap": 0,
    }
    assert check(healthy, "--origin=0")["fit"]
    printed = " ".join(cli("summary", healthy).stdout.split())
    assert "No origin fills 9 cells" in printed and "missing" not in printed
    assert cli("report", healthy, "--output", tmp_path / "page.html").exit_code == 0
    assert "No reconciliation was flagged" in (tmp_path / "page.html").read_text("utf-8")


def test_the_latest_origin_is_exported(healthy):
    result = load(healthy)
    for source in (healthy, result, result.drop_vars("origin").drop_encoding()):
        rows = dr.to_frame(source, origin="latest")
        assert set(rows["origin"]) == {LAST} and len(rows) == 2 * 3 * 3
    assert set(dr.to_frame(result.sel(horizon=2), origin="latest")["time"]) == {LAST + 2}


def scaled(rows, series, factor):
    factors = np.where(rows["series"] == series, factor, 1)
    return rows.assign(mu=rows["mu"] * factors, sigma=rows["sigma"] * factors)


TONIGHT = nights([LAST + 1])
BROKEN = {
    "bottom": (TONIGHT.query("series != 'b'"), "missing_forecast", ["b"]),
    "upper": (TONIGHT.query("series != 'all'"), "missing_forecast", ["all"]),
    "horizon": (TONIGHT.query("time < origin + 3"), "missing_forecast", []),
    "total times 10": (scaled(TONIGHT, "all", 10), "gap", ["all"]),
    "bottom times 100": (scaled(TONIGHT, "b", 100), "gap", ["all", "b"]),
    "incompatible": (TONIGHT.assign(sigma=0, mu=TONIGHT["mu"] + 1), "incompatible", []),
}


@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_night_is_stopped_and_the_night_before_is_not(after, name):
    rows, reason, series = BROKEN[name]
    store = after(forecasts=rows)
    assert reasons(store) == [(reason, series)]
    assert reasons(store, f"--origin={LAST}") == []
    if name == "total times 10":
        assert check(store)["largest_gap"] == pytest.approx((1500 - 150) / (3 + 3))
        assert reasons(store, "--max-gap=226") == []
    if name == "bottom":
        assert "3 missing a forecast" in " ".join(cli("summary", store).stdout.split())


def test_a_fall_in_coverage_stops_only_the_origins_that_could_know_of_it(after):
    late = observed(LAST).query("time > 27 and series == 'a'")
    store = after(actuals=late.assign(actual=late["actual"] + 30))
    ((reason, series),) = reasons(store)
    assert reason == "coverage" and {"all", "a"} <= set(series)
    assert reasons(store, "--max-coverage-drop=0.9") == reasons(store, "--origin=27") == []


def test_points_are_judged_by_their_past_errors(new_store):
    rows = pd.concat([nights(range(LAST)), scaled(nights([LAST]), "all", 10)]).drop(columns="sigma")
    keys = KEYS | {"methods": ["bottom_up"], "family": "point"}
    store = new_store("points", forecasts=rows, actuals=observed(LAST), **keys)
    assert reasons(store) == [("gap", ["all"])]


def test_a_backtest_that_is_cut_at_its_last_actual_lacks_no_horizon(new_store):
    rows = nights(range(9)).query("time <= 9")
    assert reasons(new_store("cut", forecasts=rows, actuals=observed(9), **KEYS)) == []


def test_a_model_that_stays_away_is_missed(new_store):
    rows = nights(range(4), model=["x", "y"]).query("origin < 3 or model == 'x'")
    store = new_store("models", forecasts=rows, dimensions=["model"], **KEYS)
    (reason,) = check(store)["reasons"]
    assert (reason["reason"], reason["model"]) == ("missing_forecast", "y")
    assert check(store, "--where=model=x")["fit"]
    keys = KEYS | {"dimensions": ["model"], "combine": "mean"}
    answer = check(new_store("combined", forecasts=rows, **keys))
    assert answer["fit"] and answer["notes"] == ["model y, no series has a forecast."]


def test_an_unfinished_store_is_not_fit(unfinished_store):
    assert ("pending", []) in reasons(unfinished_store)


def test_it_reads_no_more_after_a_longer_history(new_store, monkeypatch):
    stores = [
        new_store("long", forecasts=nights(range(n)), actuals=observed(n - 1), **KEYS)
        for n in (96, 320)
    ]
    get_many, counts = Folder.get_many, []

    def counting(self, keys):
        keys = list(keys)
        counts[-1] += sum(not key.startswith("time/") for key in keys)
        return get_many(self, keys)

    monkeypatch.setattr(Folder, "get_many", counting)
    for store in stores:
        counts.append(0)
        assert check(store)["fit"]
    assert counts[0] == counts[1] > 0


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("--origin=77", "none is 77. The origins are 40 times from 0 to 39"),
        ("--origin=last", "is not a time of this store's kind"),
        ("--max-gap=nan", "must be numbers"),
        ("--where=series=a", "needs every series"),
    ],
)
def test_a_bad_option_is_no_verdict(healthy, option, words):
    run = cli("check", healthy, option)
    assert run.exit_code == 2 and words in run.stderr

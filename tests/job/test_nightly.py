"""The script jobs/nightly_backtest.py."""

import json
import runpy

import pandas as pd
import pytest

from tests.job.helpers import REPOSITORY, assert_same_store, load, on_days, simulate


def deliver(job, night, **tables):
    folder = job.folder / "inbox" / night
    folder.mkdir(parents=True, exist_ok=True)
    for role, table in tables.items():
        table.to_csv(folder / f"{role}.csv", index=False)


def exit_code(job, monkeypatch):
    job.set(forecasts=None, actuals=None, cluster={"address": job.client.scheduler.address})
    monkeypatch.setattr("sys.argv", ["nightly_backtest.py", str(job.folder), "--recent", "5"])
    with pytest.raises(SystemExit) as ended:
        runpy.run_path(str(REPOSITORY / "jobs/nightly_backtest.py"), run_name="__main__")
    return ended.value.code


def test_nights_are_merged_in_order_and_a_bad_one_stays(job, undisturbed, monkeypatch, capsys):
    forecasts, actuals = simulate()
    deliver(job, "1", forecasts=on_days(forecasts, *range(13)))
    deliver(job, "2", forecasts=on_days(forecasts, 13).assign(mu=-1))
    deliver(job, "3", actuals=actuals)
    assert exit_code(job, monkeypatch) == 2
    assert sorted(night.name for night in (job.folder / "inbox").iterdir()) == ["2", "3"]

    deliver(job, "2", forecasts=on_days(forecasts, 13))
    assert exit_code(job, monkeypatch) == 0
    assert_same_store(job.output, undisturbed)
    crps = load(undisturbed)["crps"].sel(reconciler="importance")[-5:].mean()
    assert f"{crps:.3f}" in capsys.readouterr().out.splitlines()[-1]
    assert exit_code(job, monkeypatch) == 0 and "empty" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::daskrecon.DaskreconWarning")
def test_of_thirty_real_nights_just_the_three_broken_ones_are_stopped(new_job, data, monkeypatch):
    forecasts, edges = (
        pd.read_csv(data / "swiss" / n) for n in ("forecasts.csv.gz", "hierarchy.csv")
    )
    nights = dict(list(forecasts.drop(columns="y").groupby("cutoff"))[:30])
    actuals = forecasts.loc[
        forecasts["ds"].isin(nights), ["unique_id", "ds", "y"]
    ].drop_duplicates()
    keys = {"hierarchy": edges, "methods": ["gaussian"], "energy_betas": [2], "chunk": 16}
    job, clean = (new_job(name, **keys) for name in ("nightly", "clean"))

    def times(rows, series, factor):
        rows = rows.copy()
        rows.loc[rows["unique_id"] == series, rows.filter(like="AutoETS").columns] *= factor
        return rows

    names = list(nights)
    broken = {
        names[8]: nights[names[8]].query("unique_id != 'Aargau'"),
        names[17]: times(nights[names[17]], "Schweiz", 10),
        names[18]: times(nights[names[18]], "Luzern", 100),
    }
    for name, rows in (nights | broken).items():
        observed = actuals[actuals["ds"] == name]
        deliver(job, name, forecasts=rows, **({"actuals": observed} if len(observed) else {}))
    assert exit_code(job, monkeypatch) == 3
    stopped = {p.stem: json.loads(p.read_text()) for p in (job.folder / "stopped").iterdir()}
    reasons = [[(r["reason"], r["series"]) for r in stopped[name]["reasons"]] for name in broken]
    assert reasons == [
        [("missing_forecast", ["Aargau"])],
        [("gap", ["Schweiz"])],
        [("gap", ["Schweiz", "Luzern"])],
    ]
    assert {
        path.stem for path in (job.folder / "outbox").iterdir()
    } == nights.keys() - broken.keys()

    for name in broken:
        deliver(job, name, forecasts=nights[name])
    assert exit_code(job, monkeypatch) == 0
    assert not list((job.folder / "stopped").iterdir())
    for name in nights:
        assert set(pd.read_csv(job.folder / "outbox" / f"{name}.csv")["origin"].str[:10]) == {name}
    clean.run(forecasts=pd.concat(nights.values()), actuals=actuals)
    assert_same_store(job.output, clean.output)

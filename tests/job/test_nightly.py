"""The script jobs/nightly_backtest.py."""

import runpy

import pytest

from tests.job.helpers import REPOSITORY, assert_same_store, load, on_days, simulate


def test_nights_are_merged_in_order_and_a_bad_one_stays(job, undisturbed, monkeypatch, capsys):
    forecasts, actuals = simulate()
    job.set(forecasts=None, actuals=None, cluster={"address": job.client.scheduler.address})

    def deliver(night, **tables):
        folder = job.folder / "inbox" / night
        folder.mkdir(parents=True, exist_ok=True)
        for role, table in tables.items():
            table.to_csv(folder / f"{role}.csv", index=False)

    def exit_code():
        monkeypatch.setattr("sys.argv", ["nightly_backtest.py", str(job.folder), "--recent", "5"])
        with pytest.raises(SystemExit) as ended:
            runpy.run_path(str(REPOSITORY / "jobs/nightly_backtest.py"), run_name="__main__")
        return ended.value.code

    deliver("1", forecasts=on_days(forecasts, *range(13)))
    deliver("2", forecasts=on_days(forecasts, 13).assign(mu=-1))
    deliver("3", actuals=actuals)
    assert exit_code() == 2
    assert sorted(night.name for night in (job.folder / "inbox").iterdir()) == ["2", "3"]

    deliver("2", forecasts=on_days(forecasts, 13))
    assert exit_code() == 0
    assert_same_store(job.output, undisturbed)
    crps = load(undisturbed)["crps"].sel(reconciler="importance")[-5:].mean()
    assert f"{crps:.3f}" in capsys.readouterr().out.splitlines()[-1]
    assert exit_code() == 0 and "empty" in capsys.readouterr().out

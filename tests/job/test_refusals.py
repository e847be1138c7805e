"""Exit 2: one message that names the place, and nothing written."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import daskrecon as dr
from tests.job.helpers import assert_same_store, cli, files, load, simulate

FORECASTS, ACTUALS = simulate()
BASE = dr.read_forecasts(FORECASTS, ACTUALS)


def changed(column, value):
    return FORECASTS.assign(**{column: FORECASTS[column].mask(FORECASTS.index == 40, value)})


def edges(*pairs):
    return pd.DataFrame(pairs, columns=["parent", "child"])


def refused(job, *arguments, on_the_cluster=False):
    before = files(job.folder)
    ran = job.cli(*arguments)
    *earlier, message = ran.stderr.splitlines()
    assert ran.exit_code == 2 and not ran.stdout, ran.output
    assert [line.split()[0] for line in earlier] == ["Dashboard:"] * on_the_cluster, ran.output
    assert files(job.folder) == before
    return message


@pytest.fixture
def finished(job, undisturbed):
    shutil.copytree(undisturbed, job.output)
    return job


RESIDUALS = ["time", "series", "residual"]
BAD_INPUT = {
    "negative": ({"forecasts": changed("mu", -1)}, "forecasts.csv", "-1"),
    "infinite": ({"forecasts": changed("mu", np.inf)}, "forecasts.csv", "inf"),
    "size": ({"forecasts": changed("size", -3)}, "forecasts.csv", "size"),
    "series": ({"forecasts": changed("series", "aa")}, "'aa'", "Did you mean 'a'"),
    "actual's series": (
        {"actuals": ACTUALS.replace({"series": {"b": "bb"}})},
        "actuals.csv: the series 'bb'",
        "Did you mean 'b'",
    ),
    "infinite actual": (
        {"actuals": ACTUALS.assign(actual=np.where(ACTUALS.index == 5, np.inf, 1))},
        "actuals.csv, row 7",
        "time 2024-01-03, series 'b' is inf",
    ),
    "residual's series": (
        {"residuals": ACTUALS.assign(series="x" + ACTUALS.series).set_axis(RESIDUALS, axis=1)},
        "residuals.csv: the series 'xa', 'xb'",
        "not in the hierarchy",
    ),
    "family": ({"forecasts": changed("family", "poison")}, "42", "Did you mean 'poisson'"),
    "duplicate": ({"forecasts": pd.concat([FORECASTS, FORECASTS.head(1)])}, "44", "duplicate"),
    "no file": ({"actuals": "absent.csv"}, "absent.csv", "no such file"),
    "key": ({"seeed": 1}, "job.yaml", "Did you mean 'seed'"),
}


@pytest.mark.parametrize("name", BAD_INPUT)
def test_bad_input_makes_no_store_and_spares_an_old_one(job, undisturbed, name):
    keys, place, cause = BAD_INPUT[name]
    message = refused(job.set(**keys))
    assert place in message and cause in message and not job.output.exists()
    shutil.copytree(undisturbed, job.output)
    assert cause in refused(job) and cause in refused(job, "--overwrite")


@pytest.mark.parametrize("checked_by_workers", [False, True])
def test_a_bad_value_in_a_base_stores_last_block(job, monkeypatch, checked_by_workers):
    if checked_by_workers:
        monkeypatch.setattr("daskrecon.job.plan.CHECKED_HERE_BYTES", 0)
    bad = BASE.copy(deep=True)
    bad["mu"].loc["2024-01-14", "b"] = -2
    message = refused(job.set(forecasts=bad), on_the_cluster=checked_by_workers)
    assert "base.zarr: series 'b', time 2024-01-14" in message
    assert not job.output.exists()


def test_a_base_store_that_is_absent_or_damaged(job):
    assert "no such base store" in refused(job.set(forecasts="absent.zarr"))
    job.set(forecasts=BASE, actuals=None)
    (job.folder / "base.zarr/mu/c/0/0").write_bytes(b"cut short")
    assert "cannot be read" in refused(job)
    (job.folder / "base.zarr/zarr.json").write_text("{")
    assert "cannot be opened" in refused(job)


CHANGES = {
    "samples was 4000, and is now 5000; seed was 0, and is now 1": {"samples": 5000, "seed": 1},
    "methods was [importance], and is now [exact]": {"methods": ["exact"]},
    "residuals was not past_errors": {"residuals": "past_errors"},
    "has gained 'top'": {"hierarchy": edges(("top", "all"), ("all", "a"), ("all", "b"))},
    "other series under 'a', 'all'": {"hierarchy": edges(("a", "all"), ("a", "b"))},
    "was tables, and is now a base store": {"forecasts": BASE},
    "has the family nbinom": {"forecasts": FORECASTS.assign(family="poisson", size=None)},
    "the new tables' are 'horizon'": {"forecasts": FORECASTS.assign(horizon=1)},
    "the new ones are integers": {"forecasts": FORECASTS.head(3).assign(time=7), "actuals": None},
    "are dates with a time zone": {"timezone": "Europe/Rome"},
}


@pytest.mark.parametrize("difference", CHANGES)
def test_what_cannot_be_merged_is_named(finished, difference):
    message = refused(finished.set(**CHANGES[difference]))
    assert difference in message and "another output" in message
    if "correct the input" in message:
        assert "--overwrite" not in message and {"forecasts", "timezone"} & {*CHANGES[difference]}
    else:
        assert message.rstrip().endswith("--overwrite, which drops all that the store holds.")
        assert message.index("undo the change") > message.find("keep the history")


def test_a_base_store_that_has_lost_times(job):
    job.run(forecasts=BASE, actuals=None)
    assert "results for time '2024-01-01" in refused(job.set(forecasts=BASE.isel(time=[-1])))
    assert "The last run's were" in refused(job.set(forecasts=None, actuals=ACTUALS))


def test_overwrite_starts_again_and_keeps_the_users_own_files(job, undisturbed):
    job.run(forecasts=simulate(30, horizon=[1])[0], actuals=simulate(30)[1], seed=5, chunk=3)
    (job.output / "notes.txt").write_text("mine")
    job.set(forecasts=FORECASTS, actuals=ACTUALS, seed=0, chunk=4)
    assert job.cli("--overwrite").exit_code == 0
    assert_same_store(job.output, undisturbed)
    assert files(job.output).keys() == files(undisturbed).keys() | {"notes.txt"}


@pytest.mark.parametrize("kind", ["folder", "file", "zarr", "saved result", "prepared"])
def test_overwrite_removes_only_a_result_store(job, undisturbed, kind):
    if kind == "folder":
        job.output.mkdir()
        (job.output / "thesis.tex").write_text("years of work")
    elif kind == "file":
        job.output.write_text("years of work")
    elif kind == "prepared":
        assert cli("prepare", job.config, "--output", job.output).exit_code == 0
    else:
        saved = BASE if kind == "zarr" else load(undisturbed).drop_encoding()
        with pytest.warns(UserWarning, match="onsolidated"):
            saved[list(saved.data_vars)].reset_coords(drop=True).drop_vars(
                ["series", "reconciler"], errors="ignore"
            ).to_zarr(job.output)
    assert str(job.output) in refused(job) and str(job.output) in refused(job, "--overwrite")
    assert cli("status", job.output).exit_code == 2


def test_prepare_does_not_replace_a_result_store(finished):
    before = files(finished.output)
    ran = cli("prepare", finished.config, "--output", finished.output, "--overwrite")
    assert ran.exit_code == 2 and files(finished.output) == before


def test_an_output_that_holds_the_input(finished):
    assert "own input" in refused(finished.set(forecasts="result.zarr/base"), "--overwrite")


def test_a_newer_format_is_refused(finished):
    root = json.loads((finished.output / "zarr.json").read_text())
    root["attributes"]["format_version"] = 4
    (finished.output / "zarr.json").write_text(json.dumps(root))
    assert "format_version 4" in refused(finished) and refused(finished, "--overwrite")
    assert "Upgrade" in cli("status", finished.output).stderr


def test_what_a_config_must_give(job):
    assert "--output" in refused(job.set(output=None))
    assert "forecasts: this key is required" in refused(job.set(output="o.zarr", forecasts=None))
    assert "`model` needs" in refused(job.set(model="score_driven", actuals=None))
    assert "no result store" in cli("status", job.output).stderr


def test_an_empty_folder_will_do(job, undisturbed):
    job.output.mkdir()
    job.run()
    assert_same_store(job.output, undisturbed)

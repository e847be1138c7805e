import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import daskrecon as dr
from daskrecon.report import results
from daskrecon.report.summary import print_summary
from tests.job.helpers import REPOSITORY, cli
from tests.report.simulated import ODD_NAMES, random_result


def scores(store, *options):
    run = cli("summary", store, "--format", "csv", *options)
    assert run.exit_code == 0, run.output
    return pd.read_csv(io.StringIO(run.stdout))


def check_crps(rows, result, by):
    """Against plain xarray on the same selection."""
    rows = rows.query("measure == 'crps' and reconciler == 'exact'")
    assert len(rows) == np.prod([len(np.unique(result[dim])) for dim in by])
    for row in rows.itertuples():
        chosen = result
        for dim in by:
            chosen = chosen.isel({result[dim].dims[0]: (result[dim] == getattr(row, dim)).values})
        base, own = (float(chosen.crps.sel(reconciler=r).mean()) for r in ("base", "exact"))
        assert row.n == chosen.crps.sel(reconciler="exact").count()
        assert row.mean == pytest.approx(own)
        assert row.skill_of_means == pytest.approx(2 * (base - own) / (base + own))
        assert row.mean_skill == pytest.approx(float(chosen.crps_skill[-1].mean()))
        assert row.skill_low < row.skill_of_means < row.skill_high


@pytest.mark.parametrize(
    "by", [["series"], ["level", "horizon"], ["shop"], ["series", "horizon"]], ids=str
)
def test_breakdowns_equal_plain_xarray(store, result, by):
    check_crps(scores(store, *(f"--by={dim}" for dim in by)), result, by)


@pytest.mark.parametrize(
    ("by", "period"), [(["time"], "D"), (["week", "series"], "W-SUN"), (["month", "shop"], "M")]
)
def test_groups_of_times_equal_plain_pandas(store, result, monkeypatch, by, period):
    monkeypatch.setattr(results, "BLOCK_BYTES", 200_000)  # so that blocks end inside a group
    rows = scores(store, *(f"--by={dim}" for dim in by))
    rows = rows.query("measure == 'crps' and reconciler == 'exact'").set_index(by)
    table = result.crps.sel(reconciler="exact").to_dataframe().reset_index()
    starts = table["time"].dt.to_period(period).dt.start_time
    table[by[0]] = starts.dt.strftime("%Y-%m" if period == "M" else "%Y-%m-%d")
    expected = table.groupby(by)["crps"].agg(["mean", "size"])
    assert len(rows) == len(expected)
    np.testing.assert_allclose(rows.loc[expected.index, ["mean", "n"]], expected)


def test_weeks_need_dates():
    with pytest.raises(dr.InputError, match="weeks and months need dates"):
        dr.summary(random_result(5), by="week")


def test_python_gets_the_rows_of_the_csv(store, result):
    printed = scores(
        store, "--by=level_name", "--start=2024-02-01", "--horizon=2", "--where=shop=x"
    )
    for source in (store, result):
        frame = dr.summary(source, "level_name", start="2024-02-01", horizon=2, shop=["x"])
        pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(frame.to_csv(index=False))), printed)


def test_filters_equal_plain_xarray(store, result, monkeypatch):
    monkeypatch.setattr(results, "BLOCK_BYTES", 100_000)
    options = ["--start=2024-01-10", "--end=2024-02", "--level=1", "--horizon=2", "--where=shop=y"]
    rows = scores(store, "--by=series", "--method=exact", *options)
    period = slice("2024-01-10", "2024-02-29")
    check_crps(rows, result.sel(time=period, series=["a", "b"], horizon=2, shop="y"), ["series"])
    assert set(rows["reconciler"]) == {"base", "exact"}


def test_stored_sums_give_what_reading_every_block_gives(store, result, capsys):
    print_summary(result, form="csv")
    pd.testing.assert_frame_equal(scores(store), pd.read_csv(io.StringIO(capsys.readouterr().out)))


def test_without_filters_it_reads_no_result_and_loads_no_heavy_library(store, tmp_path):
    script = """
import sys
from daskrecon.cli import main
read = set()
sys.addaudithook(lambda event, args: event == "open" and read.add(str(args[0])))
main(["summary", sys.argv[1]], standalone_mode=False)
assert any("pooled/crps/c" in path for path in read)
assert not any("result.zarr/crps/c" in path for path in read)
assert not {"numba", "distributed", "matplotlib"} & set(sys.modules)
"""
    run = subprocess.run(
        [sys.executable, "-c", script, store], cwd=REPOSITORY, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert "Verdict: " in run.stdout


def test_the_papers_tables(market):
    rows = scores(market).query("reconciler == 'exact'")
    whole = rows[rows["level"].isna()].set_index("measure")
    series = rows.dropna(subset="series").set_index(["measure", "series"])

    def agrees(values, expected):
        np.testing.assert_allclose(values, expected, atol=6e-5)

    skill = series["mean_skill"]
    agrees(skill["interval_score"], [0.8655, 1.1472, 0.2019, 1.0666, 0.2191, 0.1819])
    agrees(skill["squared_error"], [0.8212, 1.1028, 1.1127, 1.0706, 1.1211, 1.1115])
    agrees(series["mean"]["interval_width"], [3.3281, 2.0958, 0.9441, 1.2483, 1.0416, 0.7660])
    agrees(series.loc[("covered", "ALL"), ["paired_base_mean", "mean"]].tolist(), [0.9621, 0.9111])
    agrees(series["mean"]["absolute_error", "ALL"], 1.1049)
    agrees(series["mean"]["coherent_absolute_error", "ALL"], 1.2434)
    agrees(whole["mean"][["shift_down", "every_variance_fell"]], [0.9584, 0.9715])
    agrees(whole["mean_skill"]["energy_score"], 0.8852)
    assert series["skill_of_means"]["squared_error", "FIN"] == pytest.approx(-0.058, abs=0.005)

    table = cli("summary", market, "--full")
    assert table.stderr == ""
    lines = [line.split() for line in table.stdout.splitlines()]
    assert ["ALL", "96.2%", "91.1%"] in lines
    assert ["ALL", "exact", "1.33", "1.10", "1.24"] in lines


def test_json_is_strict_and_holds_the_verdict(store):
    def refuse(constant):
        raise AssertionError(constant)

    answer = json.loads(cli("summary", store, "--format=json").stdout, parse_constant=refuse)
    (verdict,) = answer["verdicts"]
    assert answer["complete"] is True
    assert verdict["use"] in ("base", "bottom_up", "exact")
    assert verdict["status"]["exact"]["ok"] == 80 * 2 * 3
    assert len(answer["scores"]) == len(scores(store))


def test_many_series_are_shown_as_levels_and_extremes(capsys):
    result = random_result(12, missing=0, n_series=2000)
    result.status[:], result.covered[:] = 1, 1
    result.crps[1] *= 0.8
    result.crps.loc["one", :, "s77"] *= 0.01
    result.crps.loc["one", :, "s1234"] *= 100
    print_summary(result, full=True)
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert len(lines) < 150
    assert ["level", "1", "(1,999", "series)", "one"] in [line[:5] for line in lines]
    assert {("best", "s77"), ("worst", "s1234")} <= {tuple(line[:2]) for line in lines}


def test_names_are_printed_as_they_are_and_stay_text_in_csv(odd_store):
    table = cli("summary", odd_store).stdout
    assert all(name in table for name in (*ODD_NAMES.values(), "_[red]$e$"))
    assert "'=1+1" in set(scores(odd_store)["series"])


@pytest.mark.parametrize(
    ("options", "hours"),
    [
        (["--end=2024-10-26"], 1),
        (["--start=2024-10-27T02:00+01:00"], 6),
        (["--start=2024-10-27T02:00+02:00"], 7),
        (["--start=2024-10-27T03:00"], 5),
    ],
)
def test_times_are_read_in_the_stores_zone(odd_store, options, hours):
    assert scores(odd_store, "--by=series", *options)["n"].max() == hours


def test_an_incomplete_store_is_summarised_and_says_so(unfinished_store):
    table = cli("summary", unfinished_store)
    assert "is incomplete" in table.stderr
    assert "4 still pending" in table.stdout
    assert "Verdict so far" in table.stdout
    assert json.loads(cli("summary", unfinished_store, "--format=json").stdout)["complete"] is False
    assert scores(unfinished_store, "--by=series")["n"].max() == 10


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--series=alll"], "no series 'alll'. Did you mean 'all'?"),
        (["--method=exakt"], "no method 'exakt'. Did you mean 'exact'?"),
        (["--by=shops"], "no dimension 'shops'. Did you mean 'shop'?"),
        (["--where=shop"], "has no '='"),
        (["--horizon=9"], "They have '1', '2'"),
        (["--start=01/02/2024"], "Write it as in '2024-03-20'"),
        (["--start=2024-13-01"], "Write it as in"),
        (["--start=2030"], "80 times from 2024-01-01 to 2024-03-20"),
        (["--series=a", "--level=0"], "no series passes all of those filters"),
    ],
)
def test_a_bad_filter_gets_one_message(store, options, words):
    run = cli("summary", store, *options)
    assert (run.exit_code, run.stdout, run.stderr.count("\n")) == (2, "", 1)
    assert words in run.stderr

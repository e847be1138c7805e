"""A model in a config, the demo and the paper's script, run as users run them."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import daskrecon as dr
from daskrecon.cli import main
from daskrecon.config.job_config import load_config
from daskrecon.job.run import prepare_base
from tests.model.helpers import ROOT, python, simulate

DAYS = pd.bdate_range("2023-01-02", periods=311).delete(299)  # a holiday
TABLE = pd.DataFrame(simulate(310), DAYS.rename("time"), ["a", "b"])


def config_for(folder, table):
    table.melt(var_name="series", value_name="actual", ignore_index=False).to_csv(folder / "y.csv")
    (folder / "hierarchy.csv").write_text("parent,child\nT,a\nT,b\n")
    return {
        "actuals": folder / "y.csv",
        "hierarchy": folder / "hierarchy.csv",
        "model": {"name": "score_driven", "first_origin": 250, "refit_every": 50, "frequency": "B"},
        "methods": ["exact"],
    }


def test_nightly_runs_forecast_tomorrow_and_end_as_one_run_does(client, tmp_path, log):
    def run(table, name):
        log.clear()
        return dr.run(config_for(tmp_path, table), client=client, output=tmp_path / name).load()

    first = run(TABLE[:299], "nightly.zarr")
    tomorrow = first.isel(time=-1).sel(reconciler="exact")
    assert tomorrow.time == np.datetime64(DAYS[298] + pd.offsets.BDay())  # to be the holiday
    assert tomorrow.actual.isnull().all()
    total, *parts = tomorrow.forecast_mean.values
    assert total == pytest.approx(sum(parts))

    nightly = run(TABLE[299:], "nightly.zarr")
    assert "Fits: 2 computed, 2 kept" in log.text
    xr.testing.assert_equal(nightly, run(TABLE, "once.zarr"))
    assert nightly.status.sel(reconciler="exact").values.tolist() == [3] * 250 + [1] * 61
    fits = [xr.open_zarr(tmp_path / f"{name}.zarr", group="model") for name in ("nightly", "once")]
    xr.testing.assert_equal(*fits)
    assert fits[0].converged.all()


def test_the_example_config_prepares_forecasts_from_the_workbook(client, data, tmp_path):
    workbook = data / "market" / "NB_score_driven_forecasts.xlsx"
    example = load_config(ROOT / "configs" / "market_backtest.yaml", ["model.first_origin=3300"])
    config = example.model_copy(update={"actuals": (str(workbook),)})
    prepare_base(config.with_output(tmp_path / "base.zarr"), client)
    base = xr.open_zarr(tmp_path / "base.zarr")
    assert base.mu.dropna("time").time.values.tolist() == list(range(3300, 3509))
    assert xr.open_zarr(tmp_path / "base.zarr", group="model").converged.all()


def test_the_papers_demo_runs_twice(tmp_path, monkeypatch):
    """The second run has no --paper, as where an earlier release's demo left the store."""
    monkeypatch.chdir(tmp_path)
    first, second = (
        CliRunner().invoke(main, ["demo", "--workers", "1", *flags], catch_exceptions=False)
        for flags in (["--paper"], ["--output", "paper.zarr"])
    )
    assert "holds the paper's demo" in second.stderr
    assert (first.exit_code, second.exit_code) == (0, 0), first.output + second.output
    assert "did not converge" not in first.stderr
    assert "Fits: 0 computed" in second.stderr
    assert " 0 block(s) computed" in second.stderr
    assert first.stdout == second.stdout
    assert first.stdout.endswith("paper.zarr\n")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["paper-files", "paper.zarr"]
    assert pd.read_csv("paper-files/spreads.csv", index_col="time").shape[1] == 29

    result = xr.open_zarr("paper.zarr")
    assert result.series.values.tolist() == ["ALL", "FIN", "ICT", "MFG", "ENG", "TRD"]
    assert (result.actual.count("time") == 3508).all()
    assert result.sizes["time"] == 3509
    report = (tmp_path / "paper-files" / "report.html").read_text(encoding="utf-8")
    for method in ("bottom_up", "importance", "exact"):
        assert method in first.stdout
        assert method in report
        assert result.forecast_mean.sel(reconciler=method).notnull().all()


@pytest.mark.parametrize("theirs", ["out.zarr/zarr.json", "out.zarr", "out-files/job.yaml"])
def test_the_demo_leaves_other_files_alone(tmp_path, theirs):
    (tmp_path / theirs).parent.mkdir(exist_ok=True)
    (tmp_path / theirs).write_text("mine")
    before = sorted(tmp_path.rglob("*"))
    result = CliRunner().invoke(main, ["demo", "--output", str(tmp_path / "out.zarr")])
    assert result.exit_code == 2
    assert "is not from a demo" in result.stderr
    assert sorted(tmp_path.rglob("*")) == before
    assert (tmp_path / theirs).read_text() == "mine"


def reproduce(data, *flags):
    """{row: [(ours, the paper's) for each series]}"""
    workbook = data / "market" / "NB_score_driven_forecasts.xlsx"
    done = python("jobs/reproduce_paper.py", workbook, "--method", "exact", *flags)
    assert done.returncode == 0, done.stderr
    rows = {
        line.split("  ")[0]: re.findall(r"(\S+) \((\S+)\)", line)
        for line in done.stdout.splitlines()
    }
    return {name: pairs for name, pairs in rows.items() if pairs}


def test_the_papers_figures_are_reproduced(data):
    rows = reproduce(data)
    assert sum(map(len, rows.values())) == 46
    different = [(name, *pair) for name in rows for pair in rows[name] if pair[0] != pair[1]]
    assert different == [("Absolute error skill", "-0.03", "-0.02")]


def test_a_refit_comes_near_the_papers_figures(data):
    rows = reproduce(data, "--refit")
    ours, theirs = np.array(rows["Coverage %, reconciled"], dtype=float).T
    assert np.abs(ours - theirs).max() <= 2
    assert any(pair[0] != pair[1] for pair in rows["Squared error skill"])


def test_the_script_refuses_another_file(tmp_path):
    (tmp_path / "page.xlsx").write_text("<html>Not found</html>")
    done = python("jobs/reproduce_paper.py", tmp_path / "page.xlsx")
    assert done.returncode == 2
    assert "where to download" in done.stderr

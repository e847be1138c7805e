"""Paths and windows in exports and summaries, on simulated counts."""

import json

import numpy as np
import pandas as pd
import pytest

import daskrecon as dr
from tests.job.helpers import Job, cli, load
from tests.job.test_paths import PATHS, TABLES


@pytest.fixture(scope="module")
def store(tmp_path_factory, client):
    job = Job(tmp_path_factory.mktemp("paths"), client, paths=PATHS, **TABLES)
    job.run()
    return job.output


@pytest.mark.parametrize(("origin", "kept"), [(None, slice(4, 6)), ("2024-01-02", [1])])
def test_the_layout_paths_has_the_kept_origins_or_any_other(store, origin, kept):
    rows = dr.to_frame(store, "paths", origin=origin)
    labels = ["origin", "model", "horizon", "series", "sample"]
    assert [*rows] == ["reconciler", "origin", "time", *labels[1:], "value"]
    assert ((rows["time"] - rows["origin"]).dt.days == rows["horizon"]).all()
    expected = dr.sample_paths(store, origin="all")[kept].to_series()
    found = rows.set_index(labels)["value"]
    assert len(found) == len(expected)
    np.testing.assert_array_equal(found[expected.index], expected)


def test_the_layout_windows_and_its_filters(store, tmp_path):
    options = "--layout", "windows", "--where", "model=n", "--end", "2024-01-06"
    for _ in range(2):  # an earlier export may be replaced
        assert cli("export", store, tmp_path / "out.csv", *options).exit_code == 0
    rows = pd.read_csv(tmp_path / "out.csv", parse_dates=["origin", "time"])
    assert len(rows) == 3 * (4 + 3)
    assert ((rows["time"] - rows["origin"]).dt.days == rows["window"]).all()
    at = {name: rows[name].to_xarray() for name in ("origin", "window", "series")}
    paths = load(store, "paths").sel(reconciler="projection", model="n").sel(at)
    np.testing.assert_allclose(rows["crps"], paths["window_crps"])
    np.testing.assert_array_equal(rows["actual"], paths["window_actual"])
    np.testing.assert_array_equal(rows["q0.95"], paths["window_quantile"][:, -1])
    refused = cli("export", store, tmp_path / "out.csv", *options, "--method", "bottom_up")
    assert "Only projection has paths" in refused.stderr


def test_summaries_show_the_windows(store, tmp_path):
    paths = load(store, "paths").sel(reconciler="projection", model="m", window=3)
    rows = dr.summary(store, by="level", model="m").query("window == 3 and level == 1")
    for name in ("window_crps", "window_covered"):
        (row,) = rows[rows["measure"] == name].itertuples()
        assert (row.n, row.mean) == (6, pytest.approx(paths[name][:, 1:].mean().item()))
    printed = cli("summary", store, "--where", "model=m").stdout
    assert f"{paths['window_covered'].mean().item():.0%}" in printed.split("Sums over windows")[1]
    scores = json.loads(cli("summary", store, "--format", "json").stdout)["scores"]
    assert {row["window"] for row in scores} == {None, 2, 3}
    assert cli("report", store, "--output", tmp_path / "report.html").exit_code == 0
    assert "Sums over windows" in (tmp_path / "report.html").read_text("utf-8")


def test_a_hubs_trajectories_come_back_under_their_ids(new_job, tmp_path):
    parts = np.random.default_rng(0).poisson(5, (2, 3, 30)).cumsum(axis=1)
    labels = {"location": ["a", "b", "all"], "horizon": [0, 1, 2]}
    labels["output_type_id"] = [f"s{number}" for number in range(30)]
    given = pd.MultiIndex.from_product(labels.values(), names=labels).to_frame(index=False)
    given = given.assign(
        reference_date=pd.Timestamp("2025-01-11"),
        target_end_date=pd.Timestamp("2025-01-11") + given["horizon"] * pd.Timedelta(weeks=1),
        output_type="sample",
        value=np.concatenate([*parts, parts.sum(axis=0)]).ravel(),
    )
    job = new_job("hub", forecasts=given, joint=True, methods=["projection", "bottom_up"])
    job.run()
    rows = dr.to_frame(job.output, "hub", method="projection").query("output_type == 'sample'")
    paired = given.merge(rows, on=[*labels], validate="1:1")
    assert len(paired) == len(rows) == len(given)
    assert (paired["value_x"] == paired["value_y"]).all()
    with pytest.warns(dr.DaskreconWarning, match="bottom_up are not trajectories"):
        dr.to_frame(job.output, "hub", method="bottom_up")
    with pytest.raises(dr.InputError, match="`paths: true`"):
        dr.to_frame(job.output, "paths")

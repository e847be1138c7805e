"""A hub's file comes out with the rows and columns that went in."""

import numpy as np
import pandas as pd
import pytest
from pyarrow import parquet
from scipy import stats

import daskrecon as dr
from tests.job.helpers import Job, cli

pytestmark = pytest.mark.filterwarnings("ignore:flagged in `status`")

LEVELS = [0.01, 0.025, 0.25, 0.5, 0.75, 0.975, 0.99]
MEANS = {"US": 9, "01": 3, "02": 4}
TASKS = ["reference_date", "target", "horizon", "target_end_date", "location", "output_type"]
HIERARCHY = {"keys": "locations.csv", "levels": [[], ["location"]], "total": "US"}


def submission(output_type, ids, value, rounds=("2025-01-11",)):
    rows = [
        (
            date,
            "inc",
            horizon,
            f"{np.datetime64(date) + 7 * horizon}",
            place,
            output_type,
            at,
            found,
        )
        for date in rounds
        for horizon in (-1, 0, 1)
        for place, mean in MEANS.items()
        for at, found in zip(ids, value(np.array(ids), mean), strict=True)
    ]
    return pd.DataFrame(rows, columns=[*TASKS, "output_type_id", "value"])


def exported(tmp_path, client, given, *options, **keys):
    (tmp_path / "locations.csv").write_text("location\nUS\n01\n02\n")
    job = Job(tmp_path, client, forecasts=given, hierarchy=HIERARCHY, **keys)
    result = job.run()
    run = cli("export", job.output, tmp_path / "out.csv", "--layout=hub", *options)
    assert run.exit_code == 0, run.stderr
    out = pd.read_csv(tmp_path / "out.csv", dtype={"location": str})
    assert list(out) == list(given)
    return out, result, " ".join(run.stderr.split())


def test_quantiles_come_at_the_hubs_levels_though_the_store_has_others(tmp_path, client):
    rounds = ("2025-01-11", "2025-01-18")
    given = submission("quantile", LEVELS, lambda p, mean: stats.norm.ppf(p, mean + 0.1), rounds)
    methods = ["gaussian", "bottom_up"]
    out, result, said = exported(tmp_path, client, given, "--method=gaussian", methods=methods)
    assert "add --origin DATE" in said
    both = given.merge(out, on=[*TASKS, "output_type_id"], validate="1:1", suffixes=("_in", ""))
    assert len(both) == len(given) == len(out)
    at = {"reconciler": "gaussian", "time": "2025-01-18", "horizon": 0}
    for place, rows in both.groupby("location"):
        own = result.sel(series=place, **at).compute()
        sigma = np.sqrt(own.forecast_variance)
        truth = stats.norm.ppf(rows["output_type_id"], own.forecast_mean, sigma)
        np.testing.assert_allclose(rows["value"], truth)

    one = dr.to_frame(result, "hub", method="gaussian", origin=rounds[1])
    assert set(one["reference_date"].astype(str)) == {rounds[1]}
    assert len(one) == len(given) / 2
    with pytest.raises(dr.InputError, match="Choose one, as in --method gaussian"):
        dr.to_frame(result, "hub")
    kept = (tmp_path / "forecasts.csv").read_bytes()
    store = tmp_path / "result.zarr"
    run = cli("export", store, tmp_path / "forecasts.csv", "--layout=hub", "--method=gaussian")
    assert run.exit_code == 2
    assert (tmp_path / "forecasts.csv").read_bytes() == kept


def test_samples_add_up(tmp_path, client):
    rng = np.random.default_rng(0)
    given = submission("sample", range(1, 101), lambda ids, mean: rng.poisson(mean, ids.size))
    out, _, said = exported(tmp_path, client, given, methods=["exact"])
    quantiles, out = (rows for _, rows in out.groupby("output_type"))
    assert len(quantiles) == 9 * 23
    assert quantiles["output_type_id"].iloc[[0, 4, 22]].tolist() == [0.01, 0.15, 0.99]
    draws = out.pivot(index=["horizon", "output_type_id"], columns="location", values="value")
    assert len(out) == len(given)
    assert (draws["US"] == draws["01"] + draws["02"]).all()
    assert said.count("warning") == said.count("exact are not trajectories") == 1


@pytest.mark.parametrize("output_type", ["quantile", "sample"])
def test_a_parquet_file_of_counts_keeps_the_hubs_rules(tmp_path, client, output_type):
    ids = LEVELS if output_type == "quantile" else range(1, 8)
    given = submission(output_type, ids, lambda _, mean: stats.norm.ppf(LEVELS, mean + 5.3))
    (tmp_path / "locations.csv").write_text("location\nUS\n01\n02\n")
    actuals = pd.DataFrame({"time": "2025-01-04", "series": list(MEANS), "actual": [7, 3, 4]})
    keys = {"actuals": actuals, "hierarchy": HIERARCHY, "methods": ["gaussian"]}
    job = Job(tmp_path, client, forecasts=given.assign(model_id="team-model"), **keys)
    job.run()
    assert cli("export", job.output, tmp_path / "out.parquet", "--layout=hub").exit_code == 0
    table = parquet.read_table(tmp_path / "out.parquet")
    assert table.column_names == list(given)
    types = ["date32[day]", "string", "int32", "date32[day]", *["string"] * 3, "double"]
    assert list(map(str, table.schema.types)) == types
    out = table.to_pandas()
    assert "0.025" in set(out["output_type_id"])
    assert (out["value"] % 1 == 0).all()
    if output_type == "sample":
        draws = out.query("output_type == 'sample'").pivot(
            index=["horizon", "output_type_id"], columns="location", values="value"
        )
        assert (draws["US"] == draws["01"] + draws["02"]).all()


def test_pmfs_sum_to_one_and_have_the_stored_means(tmp_path, client):
    given = submission(
        "pmf", range(13), lambda counts, mean: stats.binom.pmf(counts, 12, mean / 12)
    )
    out, result, _ = exported(tmp_path, client, given, methods=["exact"])
    out = out.assign(mean=out["value"] * out["output_type_id"]).query("horizon == 1")
    sums = out.groupby("location")[["value", "mean"]].sum().loc[list(MEANS)]
    np.testing.assert_allclose(sums["value"], 1)
    stored = result.forecast_mean.sel(reconciler="exact", horizon=1, time="2025-01-18")
    np.testing.assert_allclose(sums["mean"], stored)


@pytest.mark.parametrize("output_type", ["mean", "median"])
def test_point_forecasts(tmp_path, client, output_type):
    given = submission(output_type, [np.nan], lambda _, mean: [mean])
    out, _, _ = exported(tmp_path, client, given, methods=["bottom_up"])
    assert out["output_type_id"].isna().all()
    assert set(out["output_type"]) == {output_type}
    assert out.groupby("location")["value"].mean().to_dict() == MEANS | {"US": 7}


def test_a_dataset_with_no_store_needs_the_hubs_levels():
    base = dr.read_forecasts(submission("quantile", LEVELS, lambda p, mean: p + mean - 9))
    hierarchy = dr.Hierarchy.from_edges([("US", "01"), ("US", "02")])
    with pytest.raises(dr.InputError, match=r"Reconcile with quantiles=\[0.01, 0.025"):
        dr.to_frame(dr.reconcile(base, hierarchy, methods=["gaussian"]), "hub")
    result = dr.reconcile(base, hierarchy, methods=["gaussian"], quantiles=LEVELS)
    with pytest.warns(dr.DaskreconWarning, match="below 0"):
        assert len(dr.to_frame(result, "hub")) == 9 * len(LEVELS)

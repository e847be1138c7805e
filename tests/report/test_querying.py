"""The first queries that people try on a result, with nothing but xarray."""

import pytest
from matplotlib.figure import Figure

import daskrecon as dr
from tests.job.helpers import EDGES, Job, simulate
from tests.report.test_docs import examples

FORECASTS, ACTUALS = simulate(horizon=[1], shop=["x", "y"])


def check_queries(result):
    mean = result.crps.mean(["time", "horizon", "shop"])
    best = mean.idxmin("reconciler").values
    assert list(best) == list(result.reconciler.values[mean.values.argmin(axis=0)])
    assert list(result.series.where(result.level == 1, drop=True).values) == ["a", "b"]
    assert result.crps.mean(["time", "series"]).idxmax("shop").notnull().all()
    mean.isel(reconciler=0).plot(ax=Figure().subplots())


@pytest.mark.parametrize("source", ["run", "reconcile", "lazy"])
def test_results_from_python_can_be_queried_and_saved(tmp_path, client, source):
    if source == "run":
        job = Job(tmp_path, client, forecasts=FORECASTS, actuals=ACTUALS, dimensions=["shop"])
        result = job.run(methods=["exact"])
    else:
        base = dr.read_forecasts(FORECASTS, ACTUALS, dimensions=["shop"])
        base = base.chunk() if source == "lazy" else base
        result = dr.reconcile(base, dr.Hierarchy.from_edges(EDGES), methods=["exact"])
    check_queries(result)
    result[["crps"]].drop_attrs().to_zarr(tmp_path / "mine.zarr", consolidated=False)
    assert '"string"' in (tmp_path / "mine.zarr/series/zarr.json").read_text()


def test_the_manuals_remedies_make_a_plainly_opened_store_work(store):
    names = {}
    exec(examples("results.md", "python")[0].replace('"demo.zarr"', repr(str(store))), names)
    result = names["result"].compute()
    mean = result.crps.mean(["time", "horizon", "shop"])
    best = mean.idxmin("reconciler", fill_value="").values
    assert list(best) == list(result.reconciler.values[mean.values.argmin(axis=0)])

    labels = {dim: result[dim].values.tolist() for dim in ("reconciler", "shop", "series")}
    check_queries(result.assign_coords(labels))

"""The table in docs/methods.md, cell by cell."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from scipy import stats

import daskrecon as dr
from tests.builders import TREE

METHODS = "bottom_up importance exact top_down gaussian mcmc proportions projection student_t"
METHODS = METHODS.split()
FAMILIES = {
    "count": ["nbinom", "poisson", "pmf", "samples", "quantiles", "bernoulli"],
    "Gaussian": ["gaussian"],
    "continuous": ["samples", "quantiles"],
    "point": ["point"],
}
QUICK = {"samples": 4000, "energy_samples": 20}
EDGES = [("T", "L"), ("T", "R"), ("T", "e"), ("L", "a"), ("L", "b"), ("R", "c"), ("R", "d")]

pytestmark = pytest.mark.filterwarnings("ignore:flagged in", "ignore:the actuals are counts")


def documented():
    page = (Path(__file__).parents[1] / "docs" / "methods.md").read_text()
    lines = page.split("| Uppers | Bottoms |")[1].split("\n\n")[0].splitlines()
    assert [name.strip(" `") for name in lines[0].split("|")[1:-1]] == METHODS
    for line in lines[2:]:
        uppers, bottoms, also, *cells = (cell.strip() for cell in line.split("|")[1:-1])
        works = [method for method, cell in zip(METHODS, cells, strict=True) if cell == "yes"]
        yield pytest.param(uppers, bottoms, also, works, id=f"{uppers}-{bottoms}-{also}")


def rows(family, whole, mu, rng):
    law = stats.poisson(mu) if whole else stats.norm(mu, 1.1)
    if family == "pmf":
        return [{"count": count, "probability": law.pmf(count)} for count in range(25)]
    if family == "samples":
        return [{"sample": i, "value": value} for i, value in enumerate(law.rvs(400, rng))]
    if family == "quantiles":
        return [{"quantile": p, "value": law.ppf(p)} for p in (0.02, 0.3, 0.5, 0.7, 0.98)]
    spread = {"nbinom": {"size": 5.0}, "gaussian": {"sigma": 1.1}}.get(family, {})
    return [{"mu": min(mu, 0.9) if family == "bernoulli" else mu, **spread}]


def forecasts(hierarchy, uppers, bottoms, joint, turn):
    """Three times and two horizons, with an upper missing once and a bottom once."""
    rng, table = np.random.default_rng(turn), []
    means = hierarchy.aggregate(np.full(len(hierarchy.bottoms), 0.7))
    for index, series in enumerate(hierarchy.series):
        kind = uppers if series in hierarchy.uppers else bottoms
        family = FAMILIES[kind][(index + turn) % len(FAMILIES[kind])]
        family = "samples" if joint and series in hierarchy.bottoms else family
        for time, horizon in np.ndindex(3, 2):
            if (series, time, horizon) not in (("L", 1, 0), ("a", 2, 1)):
                key = {"time": time, "horizon": horizon + 1, "series": series, "family": family}
                table += [key | row for row in rows(family, kind == "count", means[index], rng)]
    return pd.DataFrame(table)


def setting(uppers, bottoms, also, turn=0):
    edges = EDGES + ([("X", "b"), ("X", "c")] if "overlapping" in also else [])
    if "weights" in also:
        edges = [(*edge, 0.5 + index / 4) for index, edge in enumerate(edges)]
    hierarchy, joint = dr.Hierarchy.from_edges(edges), "joint" in also
    table = forecasts(hierarchy, uppers, bottoms, joint, turn)
    actuals = pd.DataFrame(
        [(t, b, 1) for t in range(3) for b in TREE.bottoms], columns=["time", "series", "actual"]
    )
    return edges, table, actuals, QUICK | {"joint": joint, "nonnegative": "nonnegative" in also}


def residuals():
    values, names = np.random.default_rng(0).normal(size=(25, 8)), list(TREE.series)
    wide = pd.DataFrame(values, columns=names).rename_axis("time").reset_index()
    return wide.melt("time", var_name="series", value_name="residual")


@pytest.mark.parametrize(("uppers", "bottoms", "also", "works"), list(documented()))
def test_each_method_with_each_family(uppers, bottoms, also, works):
    for turn in range(max(len(FAMILIES[uppers]), len(FAMILIES[bottoms]))):
        edges, table, actuals, settings = setting(uppers, bottoms, also, turn)
        base = dr.read_forecasts(table, actuals, residuals())
        hierarchy = dr.Hierarchy.from_edges(edges)
        result = dr.reconcile(base, hierarchy, methods=works, **settings).isel(
            reconciler=slice(1, None)
        )
        missing = (result.time == 2) & (result.horizon == 2)
        assert ((result.status == 3) == missing).all()
        assert result.status.isin([1, 2, 3]).all()
        for name in ("forecast_mean", "forecast_quantile", "crps", "energy_score"):
            assert (result[name].isnull() == missing).all()
        assert not (settings["nonnegative"] and (result.forecast_quantile < 0).any())
        means = result.forecast_mean.values
        sums = hierarchy.aggregate(means[..., len(hierarchy.uppers) :])
        np.testing.assert_allclose(means, sums, rtol=1e-8, atol=1e-9)
    for method in set(METHODS) - set(works):
        with pytest.raises(dr.InputError, match=r"^methods: .*[Uu]se "):
            dr.reconcile(base, hierarchy, methods=[method], **settings)


@pytest.fixture(scope="module")
def client():
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with Client(
        n_workers=1, threads_per_worker=1, processes=False, set_as_default=False, **loopback
    ) as client:
        yield client


@pytest.mark.parametrize(("uppers", "bottoms", "also", "works"), list(documented()))
def test_each_combination_takes_an_update(uppers, bottoms, also, works, client, tmp_path):
    edges, table, actuals, settings = setting(uppers, bottoms, also)
    names = "forecasts", "actuals", "residuals", "hierarchy"
    files = {name: tmp_path / f"{name}.parquet" for name in names}
    columns = ["parent", "child", "weight"][: len(edges[0])]
    pd.DataFrame(edges, columns=columns).to_parquet(files["hierarchy"])
    residuals().to_parquet(files["residuals"])
    config = (
        {name: str(path) for name, path in files.items()}
        | settings
        | {"methods": works, "chunk": 2}
    )
    for times in ([0, 2], [1]):
        table[table.time.isin(times)].to_parquet(files["forecasts"])
        actuals[actuals.time.isin(times)].to_parquet(files["actuals"])
        stored = dr.run(config, client=client, output=tmp_path / "result.zarr")
    base, hierarchy = dr.read_forecasts(table, actuals, residuals()), dr.Hierarchy.from_edges(edges)
    xr.testing.assert_equal(
        stored.compute(), dr.reconcile(base, hierarchy, methods=works, **settings)
    )

    for method in sorted(set(METHODS) - set(works))[:1]:
        with pytest.raises(dr.InputError, match="methods: "):
            dr.run(config | {"methods": [method]}, client=client, output=tmp_path / "refused.zarr")
        assert not (tmp_path / "refused.zarr").exists()

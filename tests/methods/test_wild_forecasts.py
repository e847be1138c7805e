"""A forecast that is far wider than its neighbours allow must not drag them along."""

import numpy as np
import pytest

import daskrecon as dr
from tests.builders import TREE, dataset, gaussian, poisson

MEANS = {"T": 80, "L": 30, "R": 35, "a": 10, "b": 20, "c": 15, "d": 20, "e": 15}
SOUND = {name: gaussian(mean, 4 if name in "TLR" else 2) for name, mean in MEANS.items()}
QUICK = {"methods": ["projection"], "energy_betas": [2]}

pytestmark = pytest.mark.filterwarnings("ignore:.*far wider")


def projected(base):
    return dr.reconcile(base, TREE, **QUICK).isel(reconciler=1, time=0)


@pytest.mark.parametrize("wild", ["a", "e", "L", "T", "aL", "ac"])
@pytest.mark.parametrize("size", [1e3, 1e6, 1e20])
@pytest.mark.parametrize("n_residuals", [0, 40])
def test_wild_forecasts_give_way(wild, size, n_residuals):
    base = dataset(SOUND | {name: gaussian(3**i * size, size) for i, name in enumerate(wild)})
    if n_residuals:
        errors = np.random.default_rng(0).normal(0, 2, (n_residuals, 5))
        base["residual"] = ("residual_time", "series"), TREE.aggregate(errors)
        base["residual"] = base.residual.isel(series=[*map(TREE.series.index, MEANS)]).variable
    found = projected(base).sel(series=list(MEANS))
    np.testing.assert_allclose(found.forecast_mean, list(MEANS.values()), atol=0.5)
    assert (found.forecast_variance < 12**2).all()


def test_two_wild_siblings_do_not_excuse_each_other():
    found = projected(dataset(SOUND | {"a": gaussian(2e6, 1e6), "b": gaussian(5e6, 1e6)}))
    np.testing.assert_allclose(found.forecast_mean.sel(series=["T", "L"]), [80, 30], atol=0.5)


def test_a_wild_count_gives_way():
    counts = {name: poisson(mean) for name, mean in MEANS.items()}
    found = projected(dataset(counts | {"a": poisson(2e6)})).sel(series=list(MEANS))
    np.testing.assert_allclose(found.forecast_mean, list(MEANS.values()), atol=0.5)

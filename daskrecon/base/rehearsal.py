"""Tiny made-up forecasts that between them call every kernel, so that all get compiled."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from daskrecon.base.inputs import Inputs
from daskrecon.hierarchy import Hierarchy
from daskrecon.settings import Method, Settings, parse

_EVERY_METHOD = ["bottom_up", "importance", "exact", "top_down", "gaussian"]


def rehearsals(settings: Settings | None) -> Iterator[Inputs]:
    """Without settings, these cover every method and family. With them, their common paths."""
    flat = Hierarchy.from_edges([("top", "a"), ("top", "b")])
    names = _EVERY_METHOD if settings is None else {method.name for method in settings.methods}
    yield _inputs(flat, ["poisson"] * 3, [*names])
    if settings is not None:
        return
    deep = Hierarchy.from_edges([("top", "mid"), ("top", "a"), ("mid", "b"), ("mid", "c")])
    ols = Method.model_validate({"name": "gaussian", "covariance": "ols", "label": "ols"})
    yield _inputs(deep, ["quantiles"] * 2 + ["poisson"] * 3, _EVERY_METHOD)
    yield _inputs(deep, ["gaussian"] * 2 + ["poisson"] * 3, _EVERY_METHOD)
    yield _inputs(deep, ["gaussian"] * 5, ["bottom_up", "importance", "top_down", ols])
    yield _inputs(deep, ["quantiles"] * 5, ["bottom_up", "importance"])


def _inputs(hierarchy: Hierarchy, families: list[str], methods: list) -> Inputs:
    mean = hierarchy.aggregate(np.full(len(hierarchy.bottoms), 2.0))
    base = xr.Dataset(
        {
            "mu": ("series", mean),
            "sigma": ("series", 3 * mean),
            "quantile_value": (("series", "quantile_level"), np.outer(mean, [0.4, 1.7])),
            "actual": ("series", mean),
        },
        {
            "time": [0],
            "series": list(hierarchy.series),
            "family": ("series", families),
            "quantile_level": [0.1, 0.9],
        },
    )
    settings = parse(Settings, {"methods": methods, "samples": 100, "energy_samples": 100}, "")
    return Inputs(base, hierarchy, settings)

"""Tiny made-up forecasts that between them call every kernel, so that all get compiled."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from daskrecon.hierarchy import Hierarchy
from daskrecon.inputs.dataset import Inputs
from daskrecon.methods import METHODS, method_class
from daskrecon.methods.mint.conditioning import MOST_DENSE_UPPERS
from daskrecon.options import parse
from daskrecon.settings import Settings


def warmup_inputs(settings: Settings | None) -> Iterator[Inputs]:
    """Without settings, these cover every method and family. With them, their common paths."""
    flat = Hierarchy.from_edges([("top", "a"), ("top", "b")])
    names = list(METHODS if settings is None else {method.name for method in settings.methods})
    yield _inputs(flat, ["poisson"] * 3, names)
    deep = Hierarchy.from_edges([("top", "mid"), ("top", "a"), ("mid", "b"), ("mid", "c")])
    for name in names if settings is None else ():
        for uppers, bottoms, options in method_class(name).warm_ups:
            yield _inputs(deep, [uppers] * 2 + [bottoms] * 3, [{"name": name, **options}])
    if settings is None:  # gaussian's path for many uppers, and the floor at 0
        wide = Hierarchy.temporal(2 * MOST_DENSE_UPPERS + 2, [2])
        yield _inputs(wide, ["gaussian"] * len(wide.series), ["gaussian"], nonnegative=True)


def _inputs(hierarchy: Hierarchy, families: list[str], methods: list, **more: bool) -> Inputs:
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
    given = {"methods": methods, "samples": 100, "energy_samples": 100, **more}
    settings = parse(Settings, given, "")
    if any(method.requires_residuals for method in settings.methods):
        base["residual"] = ("residual_time", "series"), np.eye(mean.size)
    return Inputs(base, hierarchy, settings)

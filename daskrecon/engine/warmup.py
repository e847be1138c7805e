"""Running a reconciler on a single reconciliation, so that the kernels it calls get compiled."""

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from daskrecon.core.options import parse
from daskrecon.engine.activity import has_forecast
from daskrecon.engine.batches import parts_with_errors
from daskrecon.engine.block import Block
from daskrecon.engine.dataset import Inputs
from daskrecon.engine.reconciliation import energy_draws, run_methods
from daskrecon.engine.settings import Settings
from daskrecon.hierarchy import Hierarchy
from daskrecon.linalg.conditioning import MOST_DENSE_UPPERS
from daskrecon.methods import method_class

BASE = "base"  # among the names of methods, it stands for scoring the base forecasts


def one_reconciliation(inputs: Inputs) -> Block | None:
    """The job's last, middle or first, whichever first has forecasts."""
    for share in (1, 0.5, 0):
        places = {dim: int(share * (size - 1)) for dim, size in inputs.sizes.items()}
        block = inputs.read({dim: slice(at, at + 1) for dim, at in places.items()})
        if has_forecast(block.given, block.actual.shape).any():
            return block
    return None


def warm_up(block: Block, counts: Mapping[str, bool], name: str) -> None:
    """Run the block's methods of this name, or BASE, and drop the results."""
    methods = tuple(method for method in block.settings.methods if method.name == name)
    settings = block.settings.model_copy(update={"methods": methods})
    for part in parts_with_errors(block, counts):
        actual, draws = np.nan_to_num(part.block.actual), energy_draws(settings)
        run_methods(part.block, settings, counts, actual, draws, with_base=not methods)


def warm_up_all_paths(name: str) -> None:
    """Run a method, or BASE, on made-up forecasts that between them call all its kernels."""
    for inputs in _made_up(name):
        warm_up(inputs.read({}), {}, name)


def compile_kernels(settings: Settings) -> None:
    """Compile, or load, in this process all that these settings' methods may call."""
    for name in (BASE, *(method.name for method in settings.methods)):
        warm_up_all_paths(name)


def _made_up(name: str) -> Iterator[Inputs]:
    method = "gaussian" if name == BASE else name
    yield _inputs(Hierarchy.from_edges([("top", "a"), ("top", "b")]), ["poisson"] * 3, [method])
    deep = Hierarchy.from_edges([("top", "mid"), ("top", "a"), ("mid", "b"), ("mid", "c")])
    for uppers, bottoms, options in method_class(method).warm_ups:
        yield _inputs(deep, [uppers] * 2 + [bottoms] * 3, [{"name": method, **options}])
    # Many wide counts under one upper are summed from their spectra.
    if any(case.bottoms == "poisson" for case in method_class(method).warm_ups):
        yield _inputs(Hierarchy.temporal(12, [12]), ["poisson"] * 13, [method], each=400.0)
    if method == "gaussian":  # its path for many uppers, and the floor at 0
        wide = Hierarchy.temporal(2 * MOST_DENSE_UPPERS + 2, [2])
        yield _inputs(wide, ["gaussian"] * len(wide.series), [method], nonnegative=True)


def _inputs(
    hierarchy: Hierarchy, families: list[str], methods: list, each: float = 2.0, **more: bool
) -> Inputs:
    mean = hierarchy.aggregate(np.full(len(hierarchy.bottoms), each))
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

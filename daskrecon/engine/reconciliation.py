"""One block from forecasts to scores. The Python API and the job both call this."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from daskrecon.core.flags import Status
from daskrecon.datasets.schema import COORDINATES, RESULT_VARIABLES, labels_variable
from daskrecon.engine.activity import filled_actuals
from daskrecon.engine.batches import (
    add_observed,
    batches,
    parts_with_errors,
    row_keys,
    without_negative_counts,
    without_observed,
)
from daskrecon.engine.block import Block
from daskrecon.engine.dataset import Inputs
from daskrecon.engine.resolved_settings import ResolvedSettings
from daskrecon.engine.settings import Settings
from daskrecon.hierarchy import Hierarchy
from daskrecon.hierarchy.keys import named_levels
from daskrecon.methods import unreconciled
from daskrecon.methods.bottom_up import BottomUp
from daskrecon.methods.gaussian import Gaussian, condition_rows
from daskrecon.runtime.resources import one_blas_thread, reuse_freed_memory
from daskrecon.scores.record import STATUS, Record, new_record, quantile_levels, score

_UNCHANGED = BottomUp(name="bottom_up", label="bottom_up")  # for forecasts that are in no sum
_SERIES_DIMS = ("series", "other_series")

Arrays = dict[str, np.ndarray]


class Output(NamedTuple):
    """What is wanted of a block: its scores, its draws, its pmfs or its covariances."""

    # From a part with one fixed hierarchy, to arrays of reconciler × row × their own dimensions.
    compute: Callable[[Block, ResolvedSettings], Arrays]
    own_dims: Mapping[str, tuple[str, ...]]
    sizes: Mapping[str, int] = {}  # of the dimensions that a result does not have


def _scores(part: Block, resolved: ResolvedSettings) -> Arrays:
    settings, actual = resolved.settings, filled_actuals(part.hierarchy, part.actual)
    records = run_methods(
        part, resolved.settings, resolved.counts, actual, draws=energy_draws(settings)
    )
    return score(records, actual, part.hierarchy, settings, part.observed)


def _draws(n: int, part: Block, resolved: ResolvedSettings) -> Arrays:
    actual = np.zeros_like(part.actual)
    records = run_methods(
        part, resolved.settings, resolved.counts, actual, draws=n, keep_draws=True
    )
    return {"draw": np.stack([r.sink.kept for r in records]), "status": _statuses(records)}


def _pmfs(size: int, part: Block, resolved: ResolvedSettings) -> Arrays:
    records = run_methods(
        part, resolved.settings, resolved.counts, np.full_like(part.actual, np.nan), pmf_size=size
    )
    pmfs = np.stack([record.marginals.pmf for record in records])
    return {"probability": pmfs, "status": _statuses(records)}


def _statuses(records: list[Record]) -> np.ndarray:
    return np.stack([record.diagnostics[:, STATUS] for record in records]).astype(np.int8)


def _covariances(part: Block, resolved: ResolvedSettings) -> Arrays:
    (method,) = resolved.settings.methods
    assert isinstance(method, Gaussian)
    values = np.full((1, *part.actual.shape, part.actual.shape[1]), np.nan)
    status = np.full((1, part.n_rows), Status.missing_forecast, np.int8)
    for rows, batch in batches(part, resolved.counts):
        if part.observed is not None:
            batch = without_observed(batch, part.observed[rows], part, rows.start)
        for row, found, _ in condition_rows(batch, method):
            status[0, rows.start + row] = Status.ok if found.adds_up else Status.incompatible
            if found.adds_up:
                values[0, rows.start + row] = found.covariance()
    return {"covariance": values, "status": status}


SCORES = Output(_scores, {n: v.dims[3:] for n, v in RESULT_VARIABLES.items() if n != "actual"})
# For settings whose one method is `gaussian`. The base is left out.
COVARIANCES = Output(_covariances, {"covariance": _SERIES_DIMS, "status": ()}, {"reconciler": 1})


def joint_draws(n: int) -> Output:
    """The variable `draw`, which adds up for every reconciler but base."""
    return Output(partial(_draws, n), {"draw": ("series", "sample"), "status": ()}, {"sample": n})


def count_pmfs(max_count: int) -> Output:
    """The variable `probability` of each count up to `max_count`. NaN for a continuous series."""
    dims = {"probability": ("series", "count"), "status": ()}
    return Output(partial(_pmfs, max_count + 1), dims, {"count": max_count + 1})


def reconcile_block(
    block: Block, resolved: ResolvedSettings, output: Output = SCORES
) -> xr.Dataset:
    """The output's variables over the block's times and extra labels, in the user's order."""
    coords = _coords(block.labels, resolved.hierarchy, resolved.settings)
    sizes = {name: coord.size for name, coord in coords.items()}
    sizes |= {"other_series": sizes["series"], **output.sizes}
    arrays, order = _by_parts(block, resolved, output, sizes), _user_order(block, resolved)
    variables = {}
    for name in RESULT_VARIABLES if output is SCORES else output.own_dims:
        if name == "actual":
            kept = tuple(slice(None) if dim in resolved.actual_dims else 0 for dim in block.labels)
            values = block.activity().actual.reshape(*block.shape, -1)[kept]
            dims = resolved.actual_dims
        else:
            values, dims = arrays.pop(name), ("reconciler", *block.labels, *output.own_dims[name])
            values = values.reshape(len(values), *block.shape, *values.shape[2:])
        for dim in {*dims} & {*_SERIES_DIMS}:
            values = values.take(order, axis=dims.index(dim))
        attrs = RESULT_VARIABLES[name].attrs if name in RESULT_VARIABLES else None
        variables[name] = xr.Variable(dims, values, attrs)
    if output is SCORES:
        return xr.Dataset(variables, coords)
    coords["reconciler"] = coords["reconciler"][-sizes["reconciler"] :]
    coords["other_series"] = xr.Variable("other_series", coords["series"].values)
    coords |= {d: xr.Variable(d, np.arange(n)) for d, n in output.sizes.items() if d not in coords}
    return xr.Dataset(variables, coords).set_coords("status")


def _by_parts(
    block: Block, resolved: ResolvedSettings, output: Output, sizes: Mapping[str, int]
) -> Arrays:
    """Compute each part that has forecasts, and put the results at its rows and series.

    The rest of each array is left as for a reconciliation with no forecast.
    """
    arrays: Arrays = {}
    reconcilers = np.arange(sizes["reconciler"])

    def blank(name: str) -> np.ndarray:
        fill = {"status": np.int8(Status.missing_forecast), "effect": np.int8(0)}.get(name, np.nan)
        own = (sizes[dim] for dim in output.own_dims[name])
        return np.full((sizes["reconciler"], block.n_rows, *own), fill)

    for part in parts_with_errors(block, resolved.counts):
        computed = output.compute(part.block, resolved)
        if part.block.rows is None:
            return computed
        arrays = arrays or {name: blank(name) for name in output.own_dims}
        for name, dims in output.own_dims.items():
            series = [part.series for dim in dims if dim in _SERIES_DIMS]
            arrays[name][np.ix_(reconcilers, part.rows, *series)] = computed[name]
    return arrays or {name: blank(name) for name in output.own_dims}


def energy_draws(settings: Settings) -> int:
    return settings.energy_samples if any(beta != 2 for beta in settings.energy_betas) else 0


def run_methods(
    block: Block,
    settings: Settings,
    counts: Mapping[str, bool],
    actual: np.ndarray,
    draws: int = 0,
    keep_draws: bool = False,
    pmf_size: int = 0,
    with_base: bool = True,
) -> list[Record]:
    """A record for the base and for each method, from a part with one fixed hierarchy."""
    betas = [beta for beta in settings.energy_betas if beta != 2]
    levels, matrix = quantile_levels(settings), block.hierarchy.matrix
    observed = block.observed if block.observed is not None and block.observed.any() else None
    remaining = actual if observed is None else actual - observed
    records = [
        new_record(own, levels, betas, matrix, draws, keep_draws, pmf_size)
        for own in (actual, *(remaining for _ in settings.methods))
    ]
    keys = [row_keys(block, name) for name in ("base", *(m.name for m in settings.methods))]
    methods = settings.methods if block.hierarchy.uppers else [_UNCHANGED] * len(settings.methods)
    reuse_freed_memory()
    with one_blas_thread():
        for rows, batch in batches(block, counts):
            parts = [record.of_rows(rows) for record in records]
            parts[0].diagnostics[batch.rows, STATUS] = Status.ok
            if with_base:
                unreconciled.run(batch, keys[0][rows], parts[0])
            if observed is not None:
                batch = without_observed(batch, observed[rows], block, rows.start)
            for method, key, part in zip(methods, keys[1:], parts[1:], strict=True):
                own = method.rows(batch)  # the base forecasts are there for whatever can use them
                part.diagnostics[own, STATUS] = parts[0].diagnostics[own, STATUS] = Status.ok
                floored = observed is not None and method.draws_kept_counts
                method.run(without_negative_counts(batch) if floored else batch, key[rows], part)
    if observed is not None:
        for record in records[1:]:
            add_observed(record, observed)
    return records


def _user_order(block: Block, resolved: ResolvedSettings) -> np.ndarray:
    place = {name: index for index, name in enumerate(block.hierarchy.series)}
    return np.array([place[name] for name in resolved.hierarchy.series])


def result_coords(inputs: Inputs) -> xr.Dataset:
    """The result's coordinates over the whole base."""
    labels = {dim: inputs.base[dim].values for dim in inputs.sizes}
    coords = _coords(labels, inputs.hierarchy, inputs.settings)
    coords["time"].attrs |= inputs.base["time"].attrs
    return xr.Dataset(coords=coords)


def _coords(
    labels: Mapping[str, np.ndarray], hierarchy: Hierarchy, settings: Settings
) -> dict[str, xr.Variable]:
    values = {
        "reconciler": np.array(settings.reconcilers, dtype=object),
        **labels,
        "series": np.array(hierarchy.series, dtype=object),
        "level": hierarchy.level,
        "level_name": named_levels(hierarchy.level, hierarchy._level_names),
        "quantile_level": np.array(settings.quantiles),
        "coverage": np.array(settings.coverages),
        "beta": np.array(settings.energy_betas),
    }
    along = {"level": "series", "level_name": "series"}
    coords = {
        name: labels_variable(
            along.get(name, name), array, {"long_name": COORDINATES.get(name, name)}
        )
        for name, array in values.items()
    }
    return coords | hierarchy._coords(labels["time"])

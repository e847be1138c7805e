"""One block from forecasts to scores. The Python API and the job both call this."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr

from daskrecon.core.flags import Status
from daskrecon.datasets.schema import COORDINATES, RESULT_VARIABLES
from daskrecon.engine.activity import filled_actuals
from daskrecon.engine.batches import (
    add_observed,
    batches,
    row_keys,
    with_errors,
    without_negative_counts,
    without_observed,
)
from daskrecon.engine.block import Block, parts_of
from daskrecon.engine.dataset import Inputs
from daskrecon.engine.resolved_settings import ResolvedSettings
from daskrecon.engine.settings import Settings
from daskrecon.hierarchy import Hierarchy
from daskrecon.methods import about_flag, unreconciled
from daskrecon.methods.bottom_up import BottomUp
from daskrecon.methods.gaussian import Gaussian, condition_rows
from daskrecon.periods.structure import PeriodHierarchy, period_coords
from daskrecon.runtime.resources import one_blas_thread
from daskrecon.scores.record import STATUS, Record, new_record, quantile_levels, score

_UNCHANGED = BottomUp(name="bottom_up", label="bottom_up")  # for forecasts that are in no sum
_SERIES_DIMS = ("series", "other_series")

Arrays = dict[str, np.ndarray]


def reconcile_block(block: Block, resolved: ResolvedSettings) -> xr.Dataset:
    """Every variable of the result, over the block's times and extra labels."""
    settings, actual = resolved.settings, block.activity().actual
    sampled = any(beta != 2 for beta in settings.energy_betas)
    coords = _coords(block.labels, resolved.hierarchy, settings)

    def scored(part: Block) -> Arrays:
        filled = actual if part.rows is None else filled_actuals(part.hierarchy, part.actual)
        records = _run(part, resolved, filled, draws=settings.energy_samples if sampled else 0)
        return score(records, filled, part.hierarchy, settings, part.observed)

    own_dims = {name: v.dims[3:] for name, v in RESULT_VARIABLES.items() if name != "actual"}
    sizes = {name: coord.size for name, coord in coords.items()}
    arrays = _by_parts(block, resolved, scored, own_dims, sizes)

    order, extra = _user_order(block, resolved), tuple(block.labels)[1:]
    variables = {}
    for name, variable in RESULT_VARIABLES.items():
        if name == "actual":
            kept = tuple(slice(None) if dim in resolved.actual_dims else 0 for dim in block.labels)
            values, dims = actual.reshape(*block.shape, -1)[kept], resolved.actual_dims
        else:
            values, dims = arrays.pop(name), variable.dims_with(extra)
            values = values.reshape(len(values), *block.shape, *values.shape[2:])
        if "series" in dims:
            values = values.take(order, axis=dims.index("series"))
        variables[name] = xr.Variable(dims, values, variable.attrs)
    return xr.Dataset(variables, coords)


def pmfs_of_block(block: Block, resolved: ResolvedSettings, max_count: int) -> xr.DataArray:
    """The probability of each count from 0 to `max_count`. NaN for a continuous series."""

    def pmfs(part: Block) -> Arrays:
        records = _run(part, resolved, np.full_like(part.actual, np.nan), counts=max_count + 1)
        return _with_statuses([record.marginals.pmf for record in records], records)

    return _labelled(block, resolved, pmfs, "count", max_count + 1)


def draws_of_block(block: Block, resolved: ResolvedSettings, n: int) -> xr.DataArray:
    """Joint draws, which add up for every reconciler but base."""

    def draws(part: Block) -> Arrays:
        records = _run(part, resolved, np.zeros_like(part.actual), draws=n, keep_draws=True)
        return _with_statuses([record.sink.kept for record in records], records)

    return _labelled(block, resolved, draws, "sample", n)


def covariances_of_block(block: Block, resolved: ResolvedSettings) -> xr.DataArray:
    """The reconciled covariances, for settings whose one method is `gaussian`."""
    (method,) = resolved.settings.methods
    assert isinstance(method, Gaussian)

    def covariances(part: Block) -> Arrays:
        values = np.full((1, *part.actual.shape, part.actual.shape[1]), np.nan)
        status = np.full((1, part.n_rows), Status.missing_forecast)
        for rows, batch in batches(part, resolved.counts):
            if part.observed is not None:
                batch = without_observed(batch, part.observed[rows], part, rows.start)
            for row, found, _ in condition_rows(batch, method):
                status[0, rows.start + row] = Status.ok if found.adds_up else Status.incompatible
                if found.adds_up:
                    values[0, rows.start + row] = found.covariance()
        return {"values": values, "status": status}

    matrices = _labelled(block, resolved, covariances, "other_series", block.actual.shape[1], 1)
    return matrices.assign_coords(other_series=matrices["series"].values)


def _by_parts(
    block: Block,
    resolved: ResolvedSettings,
    compute: Callable[[Block], Arrays],
    own_dims: Mapping[str, Sequence[str]],
    sizes: Mapping[str, int],
) -> Arrays:
    """Compute each part that has forecasts, and put the results at its rows and series.

    Each array is reconciler × row × its own dimensions. The rest of it is left as for a
    reconciliation with no forecast.
    """
    arrays: Arrays = {}

    def blank(name: str) -> np.ndarray:
        fill = {"status": np.int8(Status.missing_forecast), "effect": np.int8(0)}.get(name, np.nan)
        own = (sizes[dim] for dim in own_dims[name])
        return np.full((sizes["reconciler"], block.n_rows, *own), fill)

    whole, reconcilers = with_errors(block, resolved.counts), np.arange(sizes["reconciler"])
    for part in parts_of(whole, forecast_only=True):
        computed = compute(part.block)
        if part.block is whole:
            return computed
        arrays = arrays or {name: blank(name) for name in own_dims}
        for name, dims in own_dims.items():
            series = [part.series for dim in dims if dim in _SERIES_DIMS]
            arrays[name][np.ix_(reconcilers, part.rows, *series)] = computed[name]
    return arrays or {name: blank(name) for name in own_dims}


def _run(
    block: Block,
    resolved: ResolvedSettings,
    actual: np.ndarray,
    draws: int = 0,
    keep_draws: bool = False,
    counts: int = 0,
) -> list[Record]:
    settings = resolved.settings
    betas = [beta for beta in settings.energy_betas if beta != 2]
    levels, matrix = quantile_levels(settings), block.hierarchy.matrix
    observed = block.observed if block.observed is not None and block.observed.any() else None
    remaining = actual if observed is None else actual - observed
    records = [
        new_record(own, levels, betas, matrix, draws, keep_draws, counts)
        for own in (actual, *(remaining for _ in settings.methods))
    ]
    keys = [row_keys(block, name) for name in ("base", *(m.name for m in settings.methods))]
    methods = settings.methods if block.hierarchy.uppers else [_UNCHANGED] * len(settings.methods)
    with one_blas_thread():
        for rows, batch in batches(block, resolved.counts):
            parts = [record.of_rows(rows) for record in records]
            parts[0].diagnostics[batch.rows, STATUS] = Status.ok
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


def _with_statuses(values: list[np.ndarray], records: list[Record]) -> Arrays:
    status = np.stack([record.diagnostics[:, STATUS] for record in records])
    return {"values": np.stack(values), "status": status}


def _labelled(
    block: Block,
    resolved: ResolvedSettings,
    compute: Callable[[Block], Arrays],
    dim: str,
    size: int,
    n_reconcilers: int | None = None,
) -> xr.DataArray:
    """`compute` gives values as reconciler × row × series × `dim`, for the last reconcilers."""
    n_reconcilers = n_reconcilers or len(resolved.settings.reconcilers)
    sizes = {"reconciler": n_reconcilers, "series": block.actual.shape[1], dim: size}
    found = _by_parts(block, resolved, compute, {"values": ("series", dim), "status": ()}, sizes)
    order, status = _user_order(block, resolved), found["status"]
    values = found.pop("values")[:, :, order]
    values = values[..., order] if dim in _SERIES_DIMS else values
    values = values.reshape(len(values), *block.shape, *values.shape[2:])
    dims = ("reconciler", *block.labels, "series", dim)
    coords = _coords(block.labels, resolved.hierarchy, resolved.settings)
    coords = {name: coord for name, coord in coords.items() if set(coord.dims) <= set(dims)}
    coords["reconciler"] = coords["reconciler"][-len(values) :]
    status = status.astype(np.int8).reshape(values.shape[:-2])
    coords["status"] = xr.Variable(dims[:-2], status, RESULT_VARIABLES["status"].attrs)
    return xr.DataArray(values, {**coords, dim: np.arange(values.shape[-1])}, dims)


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
        "quantile_level": np.array(settings.quantiles),
        "coverage": np.array(settings.coverages),
        "beta": np.array(settings.energy_betas),
    }
    coords = {
        name: xr.Variable(
            "series" if name == "level" else name, array, {"long_name": COORDINATES.get(name, name)}
        )
        for name, array in values.items()
    }
    if isinstance(hierarchy, PeriodHierarchy):
        coords |= period_coords(hierarchy, labels["time"])
    return coords


def flag_advice(
    counts: Mapping[str, int], n_reconcilers: int, resolved: ResolvedSettings, first_gap: str = ""
) -> str | None:
    """The one warning about flagged forecasts, from each status' count over all reconcilers."""
    names = [method.name for method in resolved.settings.methods]
    gap = "some bottom has no forecast" + (first_gap and f", as at {first_gap}")
    if resolved.settings.absent == "missing":
        gap += ". If it does not exist then, set `absent: inactive`"
    advice = {
        "low_ess": about_flag("low_ess", names, resolved.usable_methods),
        "missing_forecast": gap,
        "incompatible": about_flag("incompatible", names, resolved.usable_methods),
    }
    # A forecast is missing for every reconciler alike, so it is counted once.
    counts = {**counts, "missing_forecast": counts.get("missing_forecast", 0) // n_reconcilers}
    parts = [f"{counts[flag]:,} {flag} ({why})" for flag, why in advice.items() if counts.get(flag)]
    return f"flagged in `status`: {'; '.join(parts)}." if parts else None

"""One block from forecasts to scores. The Python API and the job both call this."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from daskrecon.engine.batches import batches, row_keys
from daskrecon.engine.resolved_settings import ResolvedSettings, decide
from daskrecon.engine.warmup import warmup_inputs
from daskrecon.flags import Status
from daskrecon.hierarchy import Hierarchy
from daskrecon.inputs.block import Block
from daskrecon.inputs.dataset import Inputs, filled_actuals
from daskrecon.inputs.summary import summarise_input
from daskrecon.methods import unreconciled
from daskrecon.methods.advice import about_flag
from daskrecon.methods.gaussian import Gaussian, condition_rows
from daskrecon.runtime.blas import one_blas_thread
from daskrecon.schema import COORDINATES, RESULT_VARIABLES
from daskrecon.scores.record import STATUS, Record, new_record
from daskrecon.scores.results import quantile_levels, score
from daskrecon.settings import Settings

_ONLY_ACTUALS = "a time with only actuals"


def reconcile_block(block: Block, resolved: ResolvedSettings) -> xr.Dataset:
    """Every variable of the result, over the block's times and extra labels."""
    settings, hierarchy = resolved.settings, block.hierarchy
    actual = filled_actuals(hierarchy, block.actual)
    sampled = any(beta != 2 for beta in settings.energy_betas)
    records = _run(block, resolved, actual, draws=settings.energy_samples if sampled else 0)
    arrays = score(records, actual, hierarchy, settings)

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
    return xr.Dataset(variables, _coords(block.labels, resolved.hierarchy, settings))


def pmfs_of_block(block: Block, resolved: ResolvedSettings, max_count: int) -> xr.DataArray:
    """The probability of each count from 0 to `max_count`. NaN for a continuous series."""
    records = _run(block, resolved, np.full_like(block.actual, np.nan), counts=max_count + 1)
    values = np.stack([record.marginals.pmf for record in records])
    return _labelled(values, _statuses(records), block, resolved, "count")


def draws_of_block(block: Block, resolved: ResolvedSettings, n: int) -> xr.DataArray:
    """Joint draws, which add up for every reconciler but base."""
    records = _run(block, resolved, np.zeros_like(block.actual), draws=n, keep_draws=True)
    values = np.stack([record.joint.kept for record in records])
    return _labelled(values, _statuses(records), block, resolved, "sample")


def covariances_of_block(block: Block, resolved: ResolvedSettings) -> xr.DataArray:
    """The reconciled covariances, for a recipe whose one method is `gaussian`."""
    (method,) = resolved.settings.methods
    assert isinstance(method, Gaussian)
    order = _user_order(block, resolved)
    values = np.full((1, block.n_rows, order.size, order.size), np.nan)
    status = np.full((1, block.n_rows), Status.missing_forecast)
    for rows, batch in batches(block, resolved.counts):
        for row, found, _ in condition_rows(batch, method):
            status[0, rows.start + row] = Status.ok if found.adds_up else Status.incompatible
            if found.adds_up:
                values[0, rows.start + row] = found.covariance()[:, order]
    matrices = _labelled(values, status, block, resolved, "other_series")
    return matrices.assign_coords(other_series=matrices["series"].values)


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
    records = [
        new_record(actual, levels, betas, matrix, draws, keep_draws, counts)
        for _ in settings.reconcilers
    ]
    keys = [row_keys(block, name) for name in ("base", *(m.name for m in settings.methods))]
    with one_blas_thread():
        for rows, batch in batches(block, resolved.counts):
            parts = [record.of_rows(rows) for record in records]
            for part in parts:
                part.diagnostics[batch.rows, STATUS] = Status.ok
            unreconciled.run(batch, keys[0][rows], parts[0])
            for method, key, part in zip(settings.methods, keys[1:], parts[1:], strict=True):
                method.run(batch, key[rows], part)
    return records


def _user_order(block: Block, resolved: ResolvedSettings) -> np.ndarray:
    place = {name: index for index, name in enumerate(block.hierarchy.series)}
    return np.array([place[name] for name in resolved.hierarchy.series])


def _statuses(records: list[Record]) -> np.ndarray:
    return np.stack([record.diagnostics[:, STATUS] for record in records])


def _labelled(
    values: np.ndarray, status: np.ndarray, block: Block, resolved: ResolvedSettings, dim: str
) -> xr.DataArray:
    """From reconciler × row × series × `dim`, for the last of the recipe's reconcilers."""
    values = values[:, :, _user_order(block, resolved)]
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
    return {
        name: xr.Variable(
            "series" if name == "level" else name, array, {"long_name": COORDINATES.get(name, name)}
        )
        for name, array in values.items()
    }


def flag_advice(
    counts: Mapping[str, int], n_reconcilers: int, resolved: ResolvedSettings, first_gap: str = ""
) -> str | None:
    """The one warning about flagged forecasts, from each status' count over all reconcilers."""
    names = [method.name for method in resolved.settings.methods]
    advice = {
        "low_ess": about_flag("low_ess", names, resolved.usable_methods),
        "missing_forecast": f"some bottom has no forecast, as at {first_gap or _ONLY_ACTUALS}",
        "incompatible": about_flag("incompatible", names, resolved.usable_methods),
    }
    # A forecast is missing for every reconciler alike, so it is counted once.
    counts = {**counts, "missing_forecast": counts.get("missing_forecast", 0) // n_reconcilers}
    parts = [f"{counts[flag]:,} {flag} ({why})" for flag, why in advice.items() if counts.get(flag)]
    return f"flagged in `status`: {'; '.join(parts)}." if parts else None


def compile_kernels(settings: Settings | None = None) -> None:
    """Compile, or load, what these settings need. With none, everything."""
    for inputs in warmup_inputs(settings):
        block = inputs.read({})
        reconcile_block(block, decide(inputs, summarise_input(block)))

"""Reconciling an xarray Dataset in this process, or lazily if it is backed by Dask."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.core.errors import InputError, warn
from daskrecon.core.flags import Status
from daskrecon.core.limits import MAX_RETURNED_CELLS
from daskrecon.core.options import parse
from daskrecon.datasets.origins import origin_coordinate
from daskrecon.datasets.schema import WEIGHT
from daskrecon.datasets.source_layout import has_periods, merged_attrs
from daskrecon.engine.block import Block
from daskrecon.engine.checks import summarise_input
from daskrecon.engine.dataset import Inputs
from daskrecon.engine.layout import with_plain_labels
from daskrecon.engine.reconciliation import (
    COVARIANCES,
    Output,
    count_pmfs,
    joint_draws,
    reconcile_block,
    result_coords,
)
from daskrecon.engine.resolved_settings import ResolvedSettings, resolve_settings
from daskrecon.engine.settings import Settings
from daskrecon.engine.warnings import about_result
from daskrecon.hierarchy import Hierarchy
from daskrecon.periods.inputs import PeriodInputs
from daskrecon.periods.layout import no_hierarchy

_LEAST_PARTICLES = 100_000


def reconcile(
    base: xr.Dataset,
    hierarchy: Hierarchy | None = None,
    *,
    past_errors: bool = False,
    **settings: Any,
) -> xr.Dataset:
    """Reconcile and score every forecast in `base`, with the same numbers as a job gives.

    Args:
        base: forecasts, from `read_forecasts` or in the layout of a base store. If it is backed
            by Dask, so is the result, and a bad value or a warning is reported when its
            chunk is computed.
        hierarchy: which series are the sums of which. The default, None, suits only a base that
            was read with `periods`. Each series is then reconciled over its periods alone.
        past_errors: whether to take residuals from the errors that were known at each forecast's
            origin. The default is False.
        **settings: config keys, with the config's defaults: `methods`, `samples`, `seed`,
            `coverages`, `quantiles`, `energy_betas`, `energy_samples`, `error_window`, `counts`,
            `joint`, `nonnegative`, `absent`, `combine`, `periods`, `week_start`, `year_start` and
            `calendar`.

    Returns:
        The variables of a result store, such as `forecast_mean`, `forecast_quantile` and `crps`.
        Along `reconciler` it has the base forecasts, and then each method.

    Raises:
        InputError: the input or a setting is bad, or a method cannot work on this input.

    >>> import daskrecon as dr, pandas as pd
    >>> rows = {"time": 1, "series": ["all", "a", "b"], "mu": [33.0, 10.0, 20.0], "sigma": 2.0}
    >>> shops = dr.Hierarchy.from_edges([("all", "a"), ("all", "b")])
    >>> result = dr.reconcile(dr.read_forecasts(pd.DataFrame(rows)), shops, methods=["gaussian"])
    >>> result["forecast_mean"].sel(reconciler="gaussian", time=1).round(6).values
    array([32., 11., 21.])
    """
    inputs = checked_inputs("reconcile", base, hierarchy, past_errors, settings)
    origins = origin_coordinate(inputs.base)
    if any(variable.chunks for variable in inputs.given_base.data_vars.values()):
        from daskrecon.engine.lazy import reconcile_lazily

        result = with_plain_labels(reconcile_lazily(inputs))
        if origins is not None:
            result.coords["origin"] = origins.chunk({d: result.chunksizes[d] for d in origins.dims})
        return result.assign_attrs(merged_attrs(inputs.base))
    block, resolved = _prepare(inputs)
    result = reconcile_block(block, resolved).assign_coords(result_coords(inputs).coords)
    if inputs.combination:
        result[WEIGHT.name] = inputs.combination.weights(inputs.whole({}))
    for message in about_result(result, block, resolved):
        warn(message)
    if origins is not None:
        result.coords["origin"] = origins.load()
    return with_plain_labels(result).assign_attrs(merged_attrs(inputs.base))


def sample(
    base: xr.Dataset,
    hierarchy: Hierarchy | None = None,
    *,
    method: str | Mapping[str, Any] = "importance",
    samples: int = 1000,
    past_errors: bool = False,
    **settings: Any,
) -> xr.DataArray:
    """Draw joint values, which add up, from each reconciled distribution.

    Args:
        base, hierarchy, past_errors: as for `reconcile`.
        method: a name, or a mapping with options as in a config. The default, `importance`, picks
            the draws from at least 100,000 weighted ones.
        samples: the number of draws, 1,000 by default.
        **settings: as for `reconcile`, such as `seed` and `nonnegative`.

    Returns:
        The draws over (time, ..., series, sample), with a coordinate `status`. They are NaN where
        a reconciliation failed.

    >>> import daskrecon as dr, pandas as pd
    >>> rows = pd.DataFrame({"time": 1, "series": ["all", "a", "b"], "mu": [6.0, 0.5, 0.8]})
    >>> shops = dr.Hierarchy.from_edges([("all", "a"), ("all", "b")])
    >>> draws = dr.sample(dr.read_forecasts(rows, family="poisson"), shops, samples=500)
    >>> bool((draws.sel(series="all") == draws.sel(series=["a", "b"]).sum("series")).all())
    True
    """
    if isinstance(samples, bool) or not isinstance(samples, int | np.integer) or samples < 1:
        raise InputError(f"sample: samples must be a whole number from 1 up, not {samples!r}.")
    settings |= {"methods": [method], "samples": min(max(samples, _LEAST_PARTICLES), 10**7)}
    inputs = checked_inputs("sample", base, hierarchy, past_errors, settings)
    return _of_one_method(inputs, joint_draws(int(samples)), samples)


def probabilities(
    base: xr.Dataset,
    hierarchy: Hierarchy | None = None,
    *,
    max_count: int,
    method: str | Mapping[str, Any] = "exact",
    past_errors: bool = False,
    **settings: Any,
) -> xr.DataArray:
    """The reconciled probability of each count.

    Args:
        base, hierarchy, past_errors: as for `reconcile`.
        max_count: the largest count to give the probability of. It has no default.
        method: a name, or a mapping with options as in a config. The default is `exact`.
        **settings: as for `reconcile`.

    Returns:
        The probabilities over (time, ..., series, count), with a coordinate `status`. They are NaN
        for a continuous series, and where a reconciliation failed.

    >>> import daskrecon as dr, pandas as pd
    >>> rows = pd.DataFrame({"time": 1, "series": ["all", "a", "b"], "mu": [6.0, 0.5, 0.8]})
    >>> shops = dr.Hierarchy.from_edges([("all", "a"), ("all", "b")])
    >>> pmf = dr.probabilities(dr.read_forecasts(rows, family="poisson"), shops, max_count=3)
    >>> pmf.sel(series="all", time=1).round(3).values
    array([0.022, 0.169, 0.33 , 0.286])
    """
    if isinstance(max_count, bool) or not isinstance(max_count, int | np.integer) or max_count < 0:
        raise InputError(f"probabilities: max_count must be a count, not {max_count!r}.")
    inputs = checked_inputs(
        "probabilities", base, hierarchy, past_errors, settings | {"methods": [method]}
    )
    pmfs = _of_one_method(inputs, count_pmfs(int(max_count)), max_count + 1)
    if pmfs.isnull().all() and pmfs["status"].isin([Status.ok, Status.low_ess]).any():
        raise InputError(
            f"probabilities: needs counts, but every forecast by {inputs.settings.reconcilers[-1]} "
            "is continuous here. Give counts, as with `family: nbinom` or `counts: true` for "
            "samples and quantiles, to a method that keeps them whole. Or use sample."
        )
    return pmfs


def covariance(
    base: xr.Dataset,
    hierarchy: Hierarchy | None = None,
    *,
    method: str | Mapping[str, Any] = "gaussian",
    past_errors: bool = False,
    **settings: Any,
) -> xr.DataArray:
    """The reconciled covariance Σ − K C Σ of the method `gaussian`.

    Here C = [I, −A] states the sums, and K = Σ Cᵀ (C Σ Cᵀ)⁺. This is MinT (Wickramasuriya,
    Athanasopoulos and Hyndman 2019).

    Args:
        base, hierarchy, past_errors: as for `reconcile`.
        method: `gaussian`, the default, or a mapping with its options as in a config, such as
            `{"name": "gaussian", "covariance": "ols"}`.
        **settings: as for `reconcile`.

    Returns:
        The covariances over (time, ..., series, other_series), with a coordinate `status`.

    >>> import daskrecon as dr, pandas as pd
    >>> rows = {"time": 1, "series": ["all", "a", "b"], "mu": [33.0, 10.0, 20.0], "sigma": 3.0}
    >>> shops = dr.Hierarchy.from_edges([("all", "a"), ("all", "b")])
    >>> dr.covariance(dr.read_forecasts(pd.DataFrame(rows)), shops).sel(time=1).round(6).values
    array([[ 6.,  3.,  3.],
           [ 3.,  6., -3.],
           [ 3., -3.,  6.]])
    """
    inputs = checked_inputs(
        "covariance", base, hierarchy, past_errors, settings | {"methods": [method]}
    )
    if [chosen.name for chosen in inputs.settings.methods] != ["gaussian"]:
        raise InputError("covariance: only gaussian has one in closed form. Use sample for others.")
    if inputs.settings.nonnegative:
        raise InputError("covariance: with `nonnegative` it has no closed form. Use sample.")
    n_series = len(inputs.hierarchy.series)
    return _of_one_method(inputs, COVARIANCES, n_series)


def checked_inputs(
    caller: str,
    base: xr.Dataset,
    hierarchy: Hierarchy | None,
    past_errors: bool,
    settings: dict[str, Any],
) -> Inputs:
    if hierarchy is None and has_periods(base):
        hierarchy = no_hierarchy()
    if not isinstance(hierarchy, Hierarchy):
        raise InputError(
            f"{caller}: give a Hierarchy, not a {type(hierarchy).__name__}. "
            "Build one with Hierarchy.from_edges, from_matrix, from_keys or temporal."
        )
    parsed = parse(Settings, settings, caller)
    if parsed.calendar is not None:
        from daskrecon.tables.calendars import on_calendar

        base = on_calendar(base, parsed)
    kind = PeriodInputs if parsed.periods or has_periods(base) else Inputs
    return kind(base, hierarchy, parsed, past_errors=past_errors)


def _prepare(inputs: Inputs) -> tuple[Block, ResolvedSettings]:
    block = inputs.read({})
    return block, resolve_settings(inputs, summarise_input(block))


def _of_one_method(inputs: Inputs, output: Output, each: int) -> xr.DataArray:
    cells = math.prod(inputs.sizes.values()) * len(inputs.hierarchy.series) * each
    if cells > MAX_RETURNED_CELLS:
        raise InputError(
            f"that would be {cells:,} numbers, past the limit of {MAX_RETURNED_CELLS:,}. "
            "Select fewer times first, as in base.isel(time=[-1])."
        )
    block, resolved = _prepare(inputs)
    found = reconcile_block(block, resolved, output).isel(reconciler=-1, drop=True)
    (result,) = found.values()
    result["time"].attrs |= inputs.base["time"].attrs
    for message in about_result(found, block, resolved):
        warn(message)
    return with_plain_labels(result)

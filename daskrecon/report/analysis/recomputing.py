"""Reconciling a part of a store again, for what the store does not hold.

Random numbers depend only on the seed and the labels, so the distributions are the stored ones.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.errors import InputError

if TYPE_CHECKING:
    from daskrecon.engine.resolved_settings import ResolvedSettings
    from daskrecon.inputs.block import Block


def read_again(
    store: Any, part: xr.Dataset, changes: Mapping[str, Any]
) -> tuple["Block", "ResolvedSettings"]:
    """The base forecasts of the smallest region that holds this part, with settings changed."""
    from daskrecon.engine.resolved_settings import decide
    from daskrecon.inputs.summary import summarise_input

    inputs = store.inputs(store.settings.model_copy(update=changes))
    region = {}
    for dim in inputs.sizes:
        at = pd.Index(inputs.base[dim].values).get_indexer(np.atleast_1d(part[dim].values))
        if (at < 0).any():
            raise _changed(store)
        region[dim] = slice(at.min(), at.max() + 1)
    block = inputs.read(region)
    return block, decide(inputs, summarise_input(block), store.counts)


def check_unchanged(store: Any, stored: xr.DataArray, fresh: xr.DataArray) -> None:
    """Refuse unless the means that were computed again are the stored ones."""
    if not np.allclose(fresh.values, stored.values, rtol=1e-6, atol=1e-9, equal_nan=True):
        raise _changed(store)


def _changed(store: Any) -> InputError:
    return InputError(
        f"{store.path}: the base forecasts no longer give the stored results. Run the job again."
    )


class Recomputed:
    """One reconciler's distributions over a block of stored results."""

    def __init__(self, store: Any, stored: xr.Dataset, label: str) -> None:
        self._store, self._stored, self._label = store, stored, label
        methods = tuple(method for method in store.settings.methods if method.label == label)
        self._changes = {"methods": methods, "energy_betas": (2.0,)}

    def quantiles(self, levels: Sequence[float] | np.ndarray) -> xr.DataArray:
        return self._checked(quantiles=tuple(levels))[2]

    def draws(self, n: int) -> xr.DataArray:
        from daskrecon.engine.reconciliation import draws_of_block

        return self._own(draws_of_block(*self._checked()[:2], n))

    def probabilities(self, max_count: int) -> xr.DataArray:
        from daskrecon.engine.reconciliation import pmfs_of_block

        return self._own(pmfs_of_block(*self._checked()[:2], max_count))

    def _checked(self, **changes: Any) -> tuple["Block", "ResolvedSettings", xr.DataArray]:
        from daskrecon.engine.reconciliation import reconcile_block

        block, resolved = read_again(self._store, self._stored, self._changes | changes)
        again = reconcile_block(block, resolved)
        stored = self._stored["forecast_mean"].sel(reconciler=self._label)
        check_unchanged(self._store, stored, self._own(again["forecast_mean"]))
        return block, resolved, self._own(again["forecast_quantile"])

    def _own(self, fresh: xr.DataArray) -> xr.DataArray:
        """At the stored block's labels, and NaN where the job has not reached yet."""
        stored = self._stored.sel(reconciler=self._label)
        labels = {dim: stored[dim].values for dim in stored["forecast_mean"].dims}
        own = fresh.sel(reconciler=self._label).sel(labels)
        return own.where(stored["status"].variable != 0)

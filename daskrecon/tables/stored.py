"""What a store's earlier runs settled, so that tonight's few rows do not decide it again."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.datasets.source_layout import SourceLayout
from daskrecon.hierarchy.timeline import ticks_of


class StoredHorizons(NamedTuple):
    """The origin, the time and the horizon of some stored reconciliations."""

    origins: np.ndarray
    times: np.ndarray
    horizons: np.ndarray


class StoreView:
    """A view of a store's base forecasts. With None, it stands for a new store."""

    def __init__(self, base: xr.Dataset | None = None) -> None:
        self.dataset = xr.Dataset() if base is None else base
        self.layout = SourceLayout.of(self.dataset)

    def has(self, dimension: str) -> bool:
        return dimension in self.dataset.dims

    @cached_property
    def has_forecasts(self) -> bool:
        return "family" in self.dataset.variables and bool((self._families != "").any())

    @cached_property
    def times(self) -> np.ndarray:
        """As int64 ticks."""
        return ticks_of(self.dataset["time"].values) if self.has("time") else np.empty(0, np.int64)

    @property
    def has_integer_times(self) -> bool:
        return self.has("time") and self.dataset["time"].dtype.kind != "M"

    @cached_property
    def _families(self) -> xr.Variable:
        family = self.dataset["family"]
        return xr.Variable(family.dims, np.asarray(family.values).astype(object))

    def family(self, model: str | None, series: np.ndarray) -> str | None:
        """The one family that the store has for these series, or else for all of this model's."""
        if not self.has_forecasts:
            return None
        families = self._families
        if model is not None and self.has("model"):
            models = [str(name) for name in self.dataset["model"].values]
            if model not in models:
                return None
            families = families.isel(model=models.index(model), missing_dims="ignore")
        own = pd.Index(self.dataset["series"].values.astype(object)).isin(series)
        found = set(families.isel(series=own, missing_dims="ignore").values.ravel()) - {""}
        found = found or set(families.values.ravel()) - {""}
        return found.pop() if len(found) == 1 else None

    def horizons(self, last: int) -> StoredHorizons:
        """Of the reconciliations with an origin, among the last few times."""
        if "origin" not in self.dataset or not self.has("horizon"):
            return StoredHorizons(*np.empty((3, 0), np.int64))
        recent = self.dataset["origin"].isel(time=slice(-last, None)).compute()
        columns = [
            part.values for part in xr.broadcast(recent, recent["time"], self.dataset.horizon)
        ]
        known = ~pd.isna(columns[0])
        return StoredHorizons(*(ticks_of(column[known]) for column in columns))

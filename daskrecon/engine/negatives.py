"""The warning that data which is never negative got a negative forecast."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import xarray as xr

from daskrecon.core.errors import listing
from daskrecon.engine.block import label_text
from daskrecon.engine.resolved_settings import ResolvedSettings
from daskrecon.engine.warnings import Finding

_ROUNDING = 1e-12  # relative to the largest mean of the same reconciliation


class Negatives(NamedTuple):
    """A tally of forecasts with a mean or quantile below 0. Two blocks' tallies can be added."""

    found: Finding = Finding()
    by_method: Counter[str] = Counter()  # noqa: RUF012

    def __add__(self, other: "Negatives") -> "Negatives":  # type: ignore[override]
        return Negatives(self.found + other.found, self.by_method + other.by_method)

    def warning(self, resolved: ResolvedSettings) -> str | None:
        if not self.found.times:
            return None
        methods = [m for m in resolved.settings.methods if self.by_method[m.label]]
        message = (
            f"the data is never negative, but {self.found.times:,} forecast(s) by "
            f"{listing(method.label for method in methods)} have a negative mean or quantile, "
            f"as at {self.found.first}. If the series cannot be negative, set `nonnegative: true`"
        )
        if others := [m.label for m in resolved.settings.methods if not m.takes_nonnegative]:
            message += f", and leave out {listing(others)}"
        return f"{message}."


def find_negatives(result: xr.Dataset, resolved: ResolvedSettings) -> Negatives:
    """Tally the negative forecasts among a block's reconciled ones."""
    if not resolved.unexpected_negatives:
        return Negatives()
    mean = lowest = result["forecast_mean"].values[1:]
    if resolved.unexpected_negatives == "quantiles":
        level = int(result["quantile_level"].values.argmin())
        lowest = np.minimum(mean, result["forecast_quantile"].values[1:, ..., level])
    size = np.fmax.reduce(np.abs(mean), axis=-1, keepdims=True)
    negative = lowest < -_ROUNDING * size
    if not negative.any():
        return Negatives()
    counts = negative.reshape(len(negative), -1).sum(axis=1).tolist()
    by_method = Counter(dict(zip(resolved.settings.reconcilers[1:], counts, strict=True)))
    *where, series = np.unravel_index(negative.any(axis=0).argmax(), negative.shape[1:])
    dims = zip(result["status"].dims[1:], where, strict=True)
    labels = ", ".join(f"{dim} {label_text(result[dim].values[index])}" for dim, index in dims)
    first = f"{labels}, series {result['series'].values[series]!r}"
    return Negatives(Finding(sum(counts), first), by_method)

"""The layout `nixtla`: a column for each model and reconciler, and two for each interval."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import xarray as xr

from daskrecon.errors import warn
from daskrecon.report.layouts.labels import RowLabels
from daskrecon.report.layouts.request import Request, free_column
from daskrecon.tables.vocabulary import fold

_NAMES = {"series": "unique_id", "time": "ds", "origin": "cutoff"}


def tables(request: Request) -> Iterator[pa.Table]:
    results, source = request.results, request.labels.source
    intervals = _intervals(results.dataset["quantile_level"].values)
    if not intervals:
        warn(
            "no two of the stored quantiles are the ends of a central interval, so only means "
            "are written. Run the job with such `quantiles` as [0.05, 0.5, 0.95]."
        )
    labels = RowLabels(results, across="model")
    for block in request.blocks(["forecast_quantile", "actual"], whole="model"):
        columns = labels.of(block)
        origin = columns.pop("origin")
        keys = {_NAMES[name]: columns.pop(name) for name in ("series", "time")}
        if labels.has_origins:
            keys["cutoff"] = origin
        if results.by_period and fold(source.columns.get("period", "")) == "temporal_id":
            del columns["period"]
            keys = {"temporal_id": labels.temporal_ids(block), **keys}
        # utilsforecast takes any other column for a model's, so the cutoff stands for the horizon.
        if labels.has_origins:
            columns.pop("horizon", None)
        columns |= labels.keys(block) if source.keyed else {}
        keys |= {free_column(name, [*keys, "y"]): column for name, column in columns.items()}

        numbers: dict[str, np.ndarray] = {}
        for model, own in _by_model(block, source.model):
            for label in request.reconcilers:
                name, forecast = f"{model}/{label}", own.sel(reconciler=label)
                numbers[name] = labels.flat(block, forecast["forecast_mean"].variable)
                for suffix, at in intervals.items():
                    quantile = forecast["forecast_quantile"].variable[..., at]
                    numbers[f"{name}-{suffix}"] = labels.flat(block, quantile)
        known = ~np.all([np.isnan(values) for values in numbers.values()], axis=0)
        wanted = request.wanted(block)
        known &= labels.flat(block, wanted.any("model") if "model" in wanted.dims else wanted)
        actual = (
            block["actual"].max("model") if "model" in block["actual"].dims else block["actual"]
        )
        if results.has_actuals:
            numbers = {"y": labels.flat(block, actual.variable), **numbers}
        arrays = {name: pa.array(values, from_pandas=True) for name, values in numbers.items()}
        yield pa.table(keys | arrays).filter(known)


def their_columns(request: Request) -> dict[str, str]:
    return {name: _NAMES.get(name, name) for name in request.labels.source.dtypes}


def _by_model(block: xr.Dataset, only: str | None) -> list[tuple[str, xr.Dataset]]:
    if "model" not in block.dims:
        return [(only or "model", block)]
    return [(str(model), block.sel(model=model)) for model in block["model"].values]


def _intervals(levels: np.ndarray) -> dict[str, int]:
    """The position of each quantile that ends a central interval, by a suffix such as `lo-90`."""
    ends = {}
    for at in np.argsort(levels).tolist():
        coverage = abs(1 - 2 * levels[at])
        if coverage and np.isclose(levels, 1 - levels[at], rtol=0, atol=1e-12).any():
            ends[f"{'lo' if levels[at] < 0.5 else 'hi'}-{100 * coverage:.10g}"] = at
    return ends

"""The layout `forecasts`: each forecast's labels, mean and quantiles, and nothing else."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from daskrecon.report.layouts.request import Request, free_column


def tables(request: Request) -> Iterator[pa.Table]:
    for block in request.blocks(["forecast_quantile"]):
        labels = request.labels.of(block) | {
            name: keys for name, keys in request.labels.keys(block).items() if name != "series"
        }
        wanted = request.labels.flat(block, request.wanted(block))
        for label in request.reconcilers:
            mean = request.values(block, "forecast_mean", reconciler=label)
            numbers = {"mean": mean} | {
                f"q{level:.15g}": request.values(
                    block, "forecast_quantile", reconciler=label, quantile_level=level
                )
                for level in block["quantile_level"].values
            }
            named = {free_column(k, ["reconciler", *numbers]): v for k, v in labels.items()}
            table = pa.table({"reconciler": pa.repeat(label, mean.size), **named, **numbers})
            yield table.filter(wanted & ~np.isnan(mean))


def their_columns(request: Request) -> dict[str, str]:
    return {name: name for name in request.labels.source.dtypes}

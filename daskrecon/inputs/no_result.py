"""Saying why no reconciliation has a forecast for each of its bottoms."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from daskrecon.errors import InputError, listing
from daskrecon.inputs.activity import has_forecast
from daskrecon.inputs.block import label_text
from daskrecon.inputs.dataset import Inputs
from daskrecon.inputs.parts import parts_of

_TIMES_AT_ONCE = 16


def no_result(inputs: Inputs) -> InputError:
    """Build the error for such a run. The base is read only until an example is found."""
    example, lacking = "", ""
    for place, present, absent in _rows(inputs):
        if not example and absent:
            lacking = absent[0]
            example = (
                f" At {place}, there is one for {listing(present, 3)}, but none for "
                f"{listing(absent, 3)}."
            )
        elif lacking in present:
            example += f" {lacking!r} has one at {place}."
            break
    return InputError(
        f"{inputs.source}: no reconciliation has a forecast for every bottom, so there would be "
        f"no result.{example} Forecast all series for the same times, from the same origin. If a "
        "series does not exist where it has no forecast, set `absent: inactive`."
    )


def _rows(inputs: Inputs) -> Iterator[tuple[str, list[str], list[str]]]:
    """For each reconciliation with forecasts: where it is, and its bottoms with and without one."""
    for start in range(0, inputs.sizes["time"], _TIMES_AT_ONCE):
        region = {"time": slice(start, start + _TIMES_AT_ONCE)}
        block = inputs.read(region)
        origins = np.full(block.n_rows, np.nan)
        if "origin" in inputs.base:
            origin = inputs.base["origin"].variable.isel(region, missing_dims="ignore")
            origins = origin.set_dims(dict(zip(block.labels, block.shape, strict=True))).values
        for part in parts_of(block, forecast_only=True):
            bottoms = np.array(part.block.hierarchy.bottoms, object)
            given = has_forecast(part.block.given, part.block.actual.shape)[:, -bottoms.size :]
            for row, has in zip(part.rows, given, strict=True):
                if has.any():
                    place = block.place(int(row)) + _origin_text(origins.flat[row])
                    yield place, bottoms[has].tolist(), bottoms[~has].tolist()


def _origin_text(origin: np.generic) -> str:
    if pd.isna(origin):
        return ""
    return (
        f" (origin {label_text(origin if origin.dtype.kind == 'M' else origin.astype(np.int64))})"
    )

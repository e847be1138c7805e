"""Labels in the type that all of xarray works with, for results that are handed to a user."""

from typing import TypeVar

import numpy as np
import xarray as xr

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


def with_plain_labels(result: Labelled) -> Labelled:
    """Text labels as NumPy's fixed-width strings, and every coordinate in memory.

    `idxmin` and `where` fail on StringDType, which Zarr's text loads as, and plots fail on objects
    too. The encoding makes `to_zarr` still write the variable-width text that Zarr specifies.
    """
    coords = {}
    for name, coord in result.coords.items():
        if _is_text(coord):
            labels = np.array(coord.values.tolist(), str)
            coords[name] = xr.Variable(coord.dims, labels, coord.attrs, {"dtype": object})
        elif coord.chunks:
            coords[name] = coord.variable.compute(scheduler="synchronous")
    return result.assign_coords(coords)


def _is_text(coord: xr.DataArray) -> bool:
    return coord.dtype.kind in "OT" and set(map(type, coord.values.flat)) <= {str, np.str_}

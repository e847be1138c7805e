"""Going through a base dataset a region at a time, since the whole may not fit in memory."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

# A job's own datasets may have this coordinate over time and the extra dimensions. Where it is
# False no forecast variable has a value, so nothing need be read. It is never stored.
FILLED = "_filled"
SLAB_CELLS = 2**22

Slab = dict[str, np.ndarray]  # ascending positions, by dimension


def slabs(filled: xr.Variable, width: int) -> Iterator[Slab]:
    """A few times at once, with just the extra labels that are filled then.

    `width` is the number of cells in one reconciliation.
    """
    step = max(SLAB_CELLS // (math.prod(filled.shape[1:]) * width), 1)
    for start in range(0, len(filled), step):
        times, *extra = map(np.unique, np.nonzero(filled.values[start : start + step]))
        if times.size:
            yield dict(zip(map(str, filled.dims), (start + times, *extra), strict=True))


class RegionArray(BackendArray):
    """Values that are worked out for each read. Unlike a Dask array, it has no graph to build."""

    shape: tuple[int, ...]
    dtype: np.dtype

    def read(self, key: Sequence[Any]) -> np.ndarray:
        """For each axis, `key` has an integer, a slice or ascending positions."""
        raise NotImplementedError

    def variable(self, dims: Sequence[Any]) -> xr.Variable:
        return xr.Variable(tuple(dims), indexing.LazilyIndexedArray(self))

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self.read)

    def __deepcopy__(self, memo: dict[int, Any]) -> "RegionArray":
        return self  # xarray copies deeply to sort or align, and this is read-only

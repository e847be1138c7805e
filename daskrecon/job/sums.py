"""The partial sums of a stretch of blocks, and keeping them in the store for later runs."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from daskrecon import __version__
from daskrecon.store.blocks import SUMS, Marker, block_name
from daskrecon.store.folder import Folder
from daskrecon.store.grid import Index
from daskrecon.store.packing import pack_datasets, unpack_datasets
from daskrecon.summaries import pooled, totals
from daskrecon.summaries.groups import group_codes

# Larger sums are kept only if they are much smaller than the results that they stand for.
ALWAYS_KEPT_BYTES = 1_000_000
FEWEST_TIMES_KEPT = 16


@dataclass(frozen=True)
class Sums:
    totals: xr.Dataset
    pooled: xr.Dataset

    @classmethod
    def of(cls, result: xr.Dataset, first_time: int) -> "Sums":
        return cls(totals.partial_sums(result), pooled.pooled_sums(result, first_time))

    def __add__(self, other: "Sums") -> "Sums":
        both = totals.combine(self.totals, other.totals)
        return Sums(both, pooled.merge(self.pooled, other.pooled))

    def save(self, folder: Folder, key: str, markers: list[Marker]) -> None:
        n_times = sum(marker.shape[0] for marker in markers)
        small = self.totals.nbytes + self.pooled.nbytes <= ALWAYS_KEPT_BYTES
        if small or n_times >= FEWEST_TIMES_KEPT:
            folder.put({key: pack_datasets(_stamp(markers), vars(self))})

    @classmethod
    def load(
        cls, folder: Folder, key: str, markers: list[Marker], labels: xr.Dataset
    ) -> "Sums | None":
        """Load stored sums. None if they are missing, or were made from other results than these.

        `labels` are the store's coordinates.
        """
        found = unpack_datasets(folder.get(key))
        if found is None or found[0] != _stamp(markers):
            return None
        sums, level = cls(**found[1]), group_codes(labels)
        before = sums.pooled.variables["series_level"].values
        most = pooled.MAX_SERIES_WITH_STRETCHES
        if (before != level[: before.size]).any() or before.size <= most < level.size:
            return None  # they were pooled in another way
        if before.size == level.size:
            return sums
        return cls(_widened(sums.totals, labels), _widened(sums.pooled, labels))


def sums_key(height: int, index: Index) -> str:
    """The key of stored sums. Height 0 is one block, and each height above it a longer stretch."""
    return f"{SUMS}/{height}/{block_name(index)}"


def _stamp(markers: Iterable[Marker]) -> str:
    """A hash that changes whenever one of these blocks is rewritten, so stale sums are noticed."""
    written = [(marker.run, marker.fingerprint) for marker in markers]
    return hashlib.sha256(
        repr((__version__, totals.SUMMED_VARIABLES, written)).encode()
    ).hexdigest()


def _widened(sums: xr.Dataset, labels: xr.Dataset) -> xr.Dataset:
    """The sums, padded with zeros for the series that the store has gained since."""
    gained = labels.sizes["series"] - sums.sizes["series"]
    variables, coords = {}, {}
    for name, variable in sums.variables.items():
        values = variable.values
        if name in sums.data_vars:
            widths = [(0, gained if dim == "series" else 0) for dim in variable.dims]
            variables[name] = variable.dims, np.pad(values, widths)
            continue
        if "series" in variable.dims:
            values = (
                group_codes(labels) if name == "series_level" else labels.variables[name].values
            )
        coords[name] = variable.dims, values, variable.attrs
    return xr.Dataset(variables, coords, sums.attrs)

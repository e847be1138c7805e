"""The reduce step: from the blocks' partial sums to the groups `summary` and `pooled`.

Sums are added up a tree over time, whose full nodes are kept in the store. A later run needs only
the blocks that it computes, and a few nodes for all the rest.
"""

import hashlib
import math
import pickle
from collections.abc import Iterable, Iterator, Mapping, Set
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numcodecs import Zstd

from daskrecon import __version__
from daskrecon.core.flags import Status
from daskrecon.datasets import summaries
from daskrecon.datasets.summaries import described_pooled, finish, group_codes, merge_pooled
from daskrecon.store.arrays import (
    Array,
    Group,
    Node,
    arrays_of,
    group_node,
    metadata_objects,
    pack_datasets,
    unpack_datasets,
)
from daskrecon.store.blocks import NOT_FORECAST, SUMS, Grid, Index, Marker, block_name
from daskrecon.store.folder import Folder
from daskrecon.store.journal import put
from daskrecon.store.lock import Lock

# ---
# The partial sums of a stretch of blocks, and keeping them in the store for later runs.


# Larger sums are kept only if they are much smaller than the results that they stand for.
ALWAYS_KEPT_BYTES = 1_000_000
FEWEST_TIMES_KEPT = 16
_LEAST_PIECE = 2**17  # bytes; the sums of fewer series are sent as they are


@dataclass(frozen=True)
class Sums:
    totals: xr.Dataset
    pooled: xr.Dataset

    @classmethod
    def of(cls, result: xr.Dataset, first_time: int) -> "Sums":
        totals = summaries.partial_sums(result)
        return cls(totals, summaries.pooled_sums(result, first_time, totals=totals))

    def __reduce__(self) -> tuple[Any, ...]:
        """Dask holds several copies of what it sends. Sums over few times repeat most rows."""
        row = max(8 * self.totals.sizes["series"], _LEAST_PIECE)
        if row == _LEAST_PIECE:
            return Sums, (self.totals, self.pooled)
        buffers: list[pickle.PickleBuffer] = []
        labels = pickle.dumps((self.totals, self.pooled), 5, buffer_callback=buffers.append)
        arrays, distinct = [], dict[bytes, bytes]()  # a pickle holds the same object only once
        for raw in (buffer.raw() for buffer in buffers):
            pieces = (Zstd(-1).encode(raw[at : at + row]) for at in range(0, len(raw), row))
            arrays.append((len(raw), tuple(distinct.setdefault(piece, piece) for piece in pieces)))
        return _received, (Zstd(1).encode(labels), arrays, row)

    def __add__(self, other: "Sums") -> "Sums":
        both = summaries.combine(self.totals, other.totals)
        return Sums(both, summaries.merge_pooled(self.pooled, other.pooled))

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
        most = summaries.MAX_SERIES_WITH_STRETCHES
        if (before != level[: before.size]).any() or before.size <= most < level.size:
            return None  # they were pooled in another way
        if before.size == level.size:
            return sums
        return cls(_widened(sums.totals, labels), _widened(sums.pooled, labels))


def _received(labels: bytes, arrays: list[tuple[int, tuple[bytes, ...]]], row: int) -> Sums:
    buffers = {pieces: np.empty(size, np.uint8) for size, pieces in arrays}  # equal ones only once
    for pieces, buffer in buffers.items():
        for place, piece in enumerate(pieces):
            Zstd().decode(piece, buffer[place * row : (place + 1) * row])
    return Sums(*pickle.loads(Zstd().decode(labels), buffers=[buffers[p] for _, p in arrays]))


def sums_key(height: int, index: Index) -> str:
    """The key of stored sums. Height 0 is one block, and each height above it a longer stretch."""
    return f"{SUMS}/{height}/{block_name(index)}"


def _stamp(markers: Iterable[Marker]) -> str:
    """A hash that changes whenever one of these blocks is rewritten, so stale sums are noticed."""
    written = [(m.run, m.fingerprint, m.shape, m.reconcilers) for m in markers]
    return hashlib.sha256(
        repr((__version__, summaries.SUMMED_VARIABLES, written)).encode()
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


# ---
# Adding them up.


BRANCHES = 4  # the node at height h and place i holds the blocks from i × 4^h on along time


class Reduction:
    """Adds up the blocks' sums as they arrive.

    Once all the times of a region of the extra dimensions are in, its summary is written and its
    sums are dropped from memory.
    """

    def __init__(
        self,
        grid: Grid,
        labels: xr.Dataset,
        lock: Lock,
        done: Mapping[Index, Marker],
        empty: Set[Index],
    ) -> None:
        self.grid, self.labels, self.lock, self.markers = grid, labels, lock, dict(done)
        marked_empty = {index for index, m in done.items() if m.fingerprint == NOT_FORECAST}
        self.empty = _only_counted(grid, {*empty, *marked_empty})
        for index in empty - self.empty:
            self.markers[index] = Marker.of_empty(grid.shape(index), labels["reconciler"].values)
        self.height = 0
        while BRANCHES**self.height < grid.counts[0]:
            self.height += 1
        self.unfinished: dict[tuple[int, Index], tuple[Sums, int]] = {}  # with the blocks so far
        self.pooled: xr.Dataset | None = None
        self.arrays: dict[str, Array] = {}
        self.nodes: dict[str, Node] = {}

    def needed_blocks(self) -> Iterator[Index]:
        """Yield the blocks that are due or have no stored sums, and add the others' stored sums."""
        for index in self.grid:
            if index[0] == 0:
                yield from self._needed(self.height, index)

    def _count_empty(self, counts: xr.Variable, blocks: Iterable[Index], at: Mapping) -> None:
        """Add the blocks' statuses. `at` gives each label's place along the dimensions kept."""
        counts.values = counts.values.copy()  # what a worker sent may be read-only
        for index in blocks:
            region = self.grid.region(index)
            each = math.prod(
                r.stop - r.start for dim, r in region.items() if dim not in counts.dims
            )
            places = np.ix_(*(at[dim][region[str(dim)]] for dim in counts.dims[1:-1]))
            for of_reconciler in counts.values[..., Status.missing_forecast]:
                np.add.at(of_reconciler, places, each)

    def add(self, index: Index, sums: Sums, marker: Marker) -> None:
        self.markers[index] = marker
        self._add(0, index, sums)

    def _blocks(self, height: int, index: Index) -> list[Index]:
        first = index[0] * BRANCHES**height
        stop = min(first + BRANCHES**height, self.grid.counts[0])
        blocks = ((time, *index[1:]) for time in range(first, stop))
        return [block for block in blocks if block not in self.empty]

    def _is_full(self, height: int, index: Index) -> bool:
        return (index[0] + 1) * BRANCHES**height <= self.grid.counts[0]

    def _needed(self, height: int, index: Index) -> Iterator[Index]:
        blocks = self._blocks(height, index)
        if (
            blocks
            and self._is_full(height, index)
            and all(block in self.markers for block in blocks)
        ):
            markers = [self.markers[block] for block in blocks]
            if sums := Sums.load(self.lock.folder, sums_key(height, index), markers, self.labels):
                self._add(height, index, sums)
                return
        if height == 0:
            yield from blocks
        elif blocks:
            for place in range(index[0] * BRANCHES, (index[0] + 1) * BRANCHES):
                yield from self._needed(height - 1, (place, *index[1:]))

    def _add(self, height: int, index: Index, sums: Sums) -> None:
        """Add a finished node to its parent, which may be finished by that."""
        if height == self.height:
            own, so_far = sums.pooled, self.pooled
            self.pooled = own if so_far is None else merge_pooled(so_far, own)
            if empty := self.empty & {(time, *index[1:]) for time in range(self.grid.counts[0])}:
                sizes, chunks = self.grid.sizes, self.grid.chunks
                inside = {dim: np.arange(sizes[dim]) % chunks[dim] for dim in sizes}
                self._count_empty(sums.totals.variables["status_count"], empty, inside)
            self._write_region(index, finish(sums.totals))
            return
        parent, count = (
            (height + 1, (index[0] // BRANCHES, *index[1:])),
            len(self._blocks(height, index)),
        )
        if earlier := self.unfinished.pop(parent, None):
            sums, count = earlier[0] + sums, earlier[1] + count
        blocks = self._blocks(*parent)
        if count < len(blocks):
            self.unfinished[parent] = sums, count
            return
        if self._is_full(*parent):
            sums.save(self.lock.folder, sums_key(*parent), [self.markers[i] for i in blocks])
        self._add(*parent, sums)

    def finish(self) -> dict[str, Node]:
        """Write what is left, and return the metadata that the root is to list."""
        assert self.pooled is not None and not self.unfinished
        if self.empty:
            counts, labels = self.pooled.variables["status_count"], self.labels.indexes
            kept = counts.dims[2:-1]
            at = {dim: self.pooled.indexes[dim].get_indexer(labels[dim]) for dim in kept}
            at["time"] = np.arange(self.grid.sizes["time"]) // self.pooled.attrs["stretch_length"]
            self._count_empty(counts, self.empty, at)
        group = Group("pooled", described_pooled(self.pooled), {})
        nodes = self.nodes | group.nodes()
        put(self.lock, group.chunks())
        put(self.lock, metadata_objects(nodes))
        return nodes

    def _write_region(self, index: Index, summary: xr.Dataset) -> None:
        if not self.arrays:
            summary = summary.assign_coords(level_name=self.labels.variables["level_name"])
            self.arrays = arrays_of(summary, "summary", self.grid.chunks, self.grid.sizes)
            self.nodes = {array.path: array.node() for array in self.arrays.values()}
            self.nodes["summary"] = group_node(summary)
            for name in map(str, summary.coords):
                whole = self.labels if name in self.grid.sizes else summary
                put(self.lock, self.arrays[name].encode_all(whole.variables[name]))
        position = self.grid.position(index)
        chunks = (
            (array.key(position), array.encode(summary.variables[name].values))
            for name, array in self.arrays.items()
            if name in summary.data_vars
        )
        put(self.lock, chunks)


def _only_counted(grid: Grid, empty: set[Index]) -> set[Index]:
    """The empty blocks, for which only the statuses are counted and no sums are made.

    One block of each time and of each region is summed in any case, so that no label is lacking.
    """
    if empty:
        summed = [index for index in grid if index not in empty]
        times, regions = {index[0] for index in summed}, {index[1:] for index in summed}
        for index in sorted(empty):
            if index[0] not in times or index[1:] not in regions:
                empty.remove(index)
                times.add(index[0])
                regions.add(index[1:])
    return empty

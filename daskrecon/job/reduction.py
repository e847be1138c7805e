"""The reduce step: from the blocks' partial sums to the groups `summary` and `pooled`.

Sums are added up a tree over time, whose full nodes are kept in the store. A later run needs only
the blocks that it computes, and a few nodes for all the rest.
"""

from collections.abc import Iterator, Mapping

import xarray as xr

from daskrecon.job.sums import Sums, sums_key
from daskrecon.store.arrays import Array, Group, Node, arrays_of, group_node, metadata_objects
from daskrecon.store.blocks import Marker
from daskrecon.store.grid import Grid, Index
from daskrecon.store.journal import Objects, batches
from daskrecon.store.lock import Lock
from daskrecon.summaries import pooled, totals

BRANCHES = 4  # the node at height h and place i holds the blocks from i × 4^h on along time


class Reduction:
    """A region of the extra dimensions is written and dropped once all its times are in."""

    def __init__(
        self, grid: Grid, labels: xr.Dataset, lock: Lock, done: Mapping[Index, Marker]
    ) -> None:
        self.grid, self.labels, self.lock, self.markers = grid, labels, lock, dict(done)
        self.height = 0
        while BRANCHES**self.height < grid.counts[0]:
            self.height += 1
        self.unfinished: dict[tuple[int, Index], tuple[Sums, int]] = {}  # with the blocks so far
        self.pooled: xr.Dataset | None = None
        self.arrays: dict[str, Array] = {}
        self.nodes: dict[str, Node] = {}

    def needed_blocks(self) -> Iterator[Index]:
        """Those that are due or have no stored sums. The others' sums are added along the way."""
        for index in self.grid:
            if index[0] == 0:
                yield from self._needed(self.height, index)

    def add(self, index: Index, sums: Sums, marker: Marker) -> None:
        self.markers[index] = marker
        self._add(0, index, sums)

    def _blocks(self, height: int, index: Index) -> list[Index]:
        first = index[0] * BRANCHES**height
        stop = min(first + BRANCHES**height, self.grid.counts[0])
        return [(time, *index[1:]) for time in range(first, stop)]

    def _needed(self, height: int, index: Index) -> Iterator[Index]:
        blocks = self._blocks(height, index)
        if len(blocks) == BRANCHES**height and all(block in self.markers for block in blocks):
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
            self.pooled = own if so_far is None else pooled.merge(so_far, own)
            self._write_region(index, totals.finish(sums.totals))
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
        if count == BRANCHES ** parent[0]:
            sums.save(self.lock.folder, sums_key(*parent), [self.markers[i] for i in blocks])
        self._add(*parent, sums)

    def finish(self) -> dict[str, Node]:
        """Write what is left, and return the metadata that the root is to list."""
        assert self.pooled is not None and not self.unfinished
        group = Group("pooled", pooled.described(self.pooled), {})
        nodes = self.nodes | group.nodes()
        self._put(group.chunks())
        self._put(metadata_objects(nodes))
        return nodes

    def _write_region(self, index: Index, summary: xr.Dataset) -> None:
        if not self.arrays:
            self.arrays = arrays_of(summary, "summary", self.grid.chunks, self.grid.sizes)
            self.nodes = {array.path: array.node() for array in self.arrays.values()}
            self.nodes["summary"] = group_node(summary)
            for name in map(str, summary.coords):
                whole = self.labels if name in self.grid.sizes else summary
                self._put(self.arrays[name].encode_all(whole.variables[name]))
        position = self.grid.position(index)
        self._put(
            (array.key(position), array.encode(summary.variables[name].values))
            for name, array in self.arrays.items()
            if name in summary.data_vars
        )

    def _put(self, objects: Objects) -> None:
        for batch in batches(objects):
            self.lock.check()
            self.lock.folder.put(batch)

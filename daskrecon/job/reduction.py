"""The reduce step: from the blocks' partial sums to the groups `summary` and `pooled`."""

from collections import Counter

import xarray as xr

from daskrecon.job.tasks import BlockSums
from daskrecon.store.arrays import Array, Group, Node, arrays_of, group_node, metadata_objects
from daskrecon.store.grid import Grid, Index
from daskrecon.store.journal import Objects, batches
from daskrecon.store.lock import Lock
from daskrecon.summaries import pooled, totals


class Reduction:
    """A region of the extra dimensions is written and dropped once all its times are in."""

    def __init__(self, grid: Grid, labels: xr.Dataset, lock: Lock) -> None:
        self.grid, self.labels, self.lock = grid, labels, lock
        self.sums: dict[Index, xr.Dataset] = {}
        self.seen: Counter[Index] = Counter()
        self.pooled: xr.Dataset | None = None
        self.arrays: dict[str, Array] = {}
        self.nodes: dict[str, Node] = {}

    def add(self, index: Index, sums: BlockSums) -> None:
        self.pooled = sums.pooled if self.pooled is None else pooled.merge(self.pooled, sums.pooled)
        region, earlier = index[1:], self.sums.get(index[1:])
        self.sums[region] = sums.totals if earlier is None else totals.combine(earlier, sums.totals)
        self.seen[region] += 1
        if self.seen[region] == self.grid.counts[0]:
            del self.seen[region]
            self._write_region(index, totals.finish(self.sums.pop(region)))

    def finish(self) -> dict[str, Node]:
        """Write what is left, and return the metadata that the root is to list."""
        assert self.pooled is not None and not self.sums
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

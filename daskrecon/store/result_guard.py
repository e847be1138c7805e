"""Telling a damaged result chunk from one that is rightly absent."""

import numpy as np

from daskrecon.store.arrays import Array, Position
from daskrecon.store.blocks import Marker, read_marker
from daskrecon.store.grid import Index
from daskrecon.store.lazy import DamageError, EveryChunk, arrays_in, lazy_dataset
from daskrecon.store.root import Root
from daskrecon.store.spans import time_spans

REPAIR = "Run `daskrecon verify {} --repair`, and then its job again."


class ResultGuard:
    """A block's marker says which of its chunks must exist. It is read only if one does not."""

    def __init__(self, root: Root) -> None:
        self.root, self.blocks = root, root.blocks
        self._markers: dict[Index, Marker | None] = {}

    def unreadable(self, array: Array, position: Position, missing: bool) -> np.ndarray | None:
        folder = self.root.folder
        labels = EveryChunk(folder, REPAIR.format(folder))
        if array.path not in self.blocks.arrays:
            return labels.unreadable(array, position, missing)
        index = tuple(position.get(dim, 0) for dim in self.blocks.grid.sizes)
        if missing:
            if index in self._markers and not self._needs(index, array, position):
                return None
            # A run may have cleared the block meanwhile, or finished it, so look at both again.
            self._markers[index] = read_marker(folder, index)
            if not self._needs(index, array, position):
                return None
            if (chunk := array.decode(folder.get(array.key(position)))) is not None:
                return chunk
        time = {"time": arrays_in(self.root.nodes, "")["time"]}
        times = lazy_dataset(folder, time, {}, labels).variables["time"]
        raise DamageError(
            f"{folder}: is damaged: it has lost {array.path} at "
            f"{time_spans(times, [array.region(position)['time']])}. {REPAIR.format(folder)}"
        )

    def _needs(self, index: Index, array: Array, position: Position) -> bool:
        marker = self._markers[index]
        return marker is not None and marker.needs(array, position)

    def after_reading(self) -> None:
        pass

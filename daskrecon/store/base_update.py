"""Which chunks of the stored base a run has to write, and which times they change.

Only the chunks at tonight's times are read and compared, unless labels have had to move.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.datasets.regions import FILLED, SLAB_CELLS
from daskrecon.store import journal
from daskrecon.store.arrays import (
    METADATA,
    Array,
    Group,
    Position,
    metadata_objects,
)
from daskrecon.store.journal import Objects
from daskrecon.store.lock import Lock
from daskrecon.store.merging import holds_nothing
from daskrecon.store.stored_base import (
    NOTHING,
    Holding,
    StoredBase,
    any_by_time,
    inventory_file,
)

# An array that has grown past this many chunks along a dimension, as when forecasts come with ever
# more draws, is rewritten with larger chunks.
MOST_CHUNKS_ACROSS = 8

Chunks = list[tuple[str, Position]]  # by variable
Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]  # here, or on the workers


@dataclass
class BaseUpdate:
    group: Group
    inventory: dict[str, Holding] = field(default_factory=dict)
    chunks: Chunks = field(default_factory=list)  # to write
    removed: list[str] = field(default_factory=list)
    present: Collection[str] = ()  # the keys in the store; no other chunk is written if it is empty
    # For each chunk that differs, its position and that of its first changed time. Labels that
    # have moved count too. A position that lacks an extra dimension stands for all of it.
    changes: list[tuple[Position, int]] = field(default_factory=list)
    affects_all: bool = False  # something that is not tied to a time has changed
    # Some series has lost its draws or quantiles that are no counts, in one chunk at least.
    may_restore_counts: bool = False

    @classmethod
    def whole(cls, name: str, base: xr.Dataset, chunks: Mapping[str, int]) -> "BaseUpdate":
        """An update that writes every chunk with a value, for a group that is not stored yet."""
        group = Group(name, base.drop_vars(FILLED, errors="ignore"), chunks)
        wanted = [
            (variable, position)
            for variable in map(str, base.data_vars)
            for position in group.arrays[variable].positions()
            if not holds_nothing(base, variable, group.arrays[variable].region(position))
        ]
        return cls(group, chunks=wanted, affects_all=True)

    def write_chunks(self, lock: Lock, prefix: str, each: Map) -> list[str]:
        """Write the values under a prefix, and return their keys. It comes before `objects`."""
        task = partial(_write, self.group, set(self.present), lock, prefix)
        written = []
        for holdings in each(task, _batches(self.group, self.chunks)):
            written += holdings
            self.inventory |= holdings
        self.inventory = {key: held for key, held in self.inventory.items() if held != NOTHING}
        return written

    def objects(self) -> Objects:
        """The keys and bytes of the labels, the metadata and the inventory."""
        yield from self.group.chunks(map(str, self.group.dataset.coords))
        yield from metadata_objects(self.group.nodes())
        yield from inventory_file(self.inventory).items()


def _batches(group: Group, chunks: Chunks) -> Iterator[Chunks]:
    """Enough chunks to be worth a task, and few enough to fit in memory."""
    batch, cells = Chunks(), 0
    for name, position in chunks:
        batch.append((name, position))
        cells += math.prod(group.arrays[name].chunks)
        if cells >= SLAB_CELLS or len(batch) == journal.BATCH_KEYS:
            yield batch
            batch, cells = [], 0
    if batch:
        yield batch


def _write(
    group: Group, present: Collection[str], lock: Lock, prefix: str, chunks: Chunks
) -> dict[str, Holding]:
    holdings, objects = {}, []
    for name, position in chunks:
        array = group.arrays[name]
        key, values = (
            array.key(position),
            group.dataset.variables[name][array.region(position)].values,
        )
        if (holding := Holding.of(array, values)) != NOTHING or key in present:
            holdings[key] = holding
            objects.append((prefix + key, array.encode(values)))
    journal.put(lock, objects, durable=True)
    return holdings


def plan_update(
    old: StoredBase | None,
    new: xr.Dataset,
    chunks: Mapping[str, int],
    times: pd.Index | None,
    each: Map = map,
) -> BaseUpdate:
    """Find the chunks that must be written to turn `old` into `new`.

    The two can differ only at `times`, or anywhere if that is None.
    """
    if old is None:
        return BaseUpdate.whole("base", new, chunks)
    growing = {name: a for name, a in old.variables.items() if _may_grow(a, new, chunks)}
    group = Group("base", new.drop_vars(FILLED, errors="ignore"), chunks, growing)
    update = BaseUpdate(group, present=old.keys)
    moved = {str(dim): _first_moved(old.dataset, new, str(dim)) for dim in new.dims}
    suspect = np.ones(new.sizes.get("time", 0), bool)
    if times is not None and "time" in new.indexes:
        suspect = new.indexes["time"].isin(times)
    if (first := moved.pop("time", None)) is not None:
        suspect[max(first - 1, 0) :] = True  # the chunk before a dropped time holds it as padding
        update.changes.append(({}, first))
    relabelled = any(first is not None for first in moved.values())
    reread = relabelled or _families_differ(old.dataset, new)
    update.affects_all = reread or set(old.variables) != set(new.data_vars)

    in_doubt = Chunks()
    wanted = {f"{path}/{METADATA}" for path in update.group.nodes()}
    for name, array in update.group.arrays.items():
        before = old.arrays.get(name)
        in_place = before and (before.dims, before.chunks) == (array.dims, array.chunks)
        for position in array.positions():
            key = array.key(position)
            wanted.add(key)
            if name not in new.data_vars:
                continue
            if (
                key not in old.keys
                and key not in old.replaced
                and holds_nothing(new, name, array.region(position))
            ):
                update.affects_all |= not in_place
            elif not in_place:
                update.chunks.append((name, position))
                update.affects_all = True
            elif reread or _is_in_doubt(old, array, position, suspect):
                in_doubt.append((name, position))
            elif old.inventory and key in old.inventory:
                update.inventory[key] = old.inventory[key]
    for found in each(partial(_compared, group, old), _batches(group, in_doubt)):
        update.inventory |= found.inventory
        update.chunks += found.chunks
        update.changes += found.changes
        update.affects_all |= found.affects_all
        update.may_restore_counts |= found.may_restore_counts
    update.removed = sorted(old.keys - wanted)
    return update


def _may_grow(array: Array, new: xr.Dataset, chunks: Mapping[str, int]) -> bool:
    """Whether an array can keep its chunk shape. More series alone never force a new shape."""
    return all(
        new.sizes.get(dim, 0) <= MOST_CHUNKS_ACROSS * extent
        for dim, extent in zip(array.dims, array.chunks, strict=True)
        if dim not in chunks and dim != "series"
    )


def _is_in_doubt(old: StoredBase, array: Array, position: Position, suspect: np.ndarray) -> bool:
    key = array.key(position)
    if old.inventory is None or key in old.replaced or "time" not in array.dims:
        return True
    return bool(suspect[array.region(position)["time"]].any())


def _compared(group: Group, old: StoredBase, chunks: Chunks) -> BaseUpdate:
    """What these chunks add to the update. It has an empty group, as it is sent back."""
    update = BaseUpdate(Group(group.name, xr.Dataset(), {}))
    for name, position in chunks:
        _compare(update, group, old, name, position)
    return update


def _compare(
    update: BaseUpdate, group: Group, old: StoredBase, name: str, position: Position
) -> None:
    array = group.arrays[name]
    key, region = array.key(position), array.region(position)
    before, now = old.read(array, position), array.blank(array.chunks)
    values = group.dataset.variables[name][region].values
    now[tuple(map(slice, values.shape))] = values
    if (holding := Holding.of(array, now)) != NOTHING:
        update.inventory[key] = holding
    same = (before == now) | (pd.isna(before) & pd.isna(now))
    differs = np.flatnonzero(any_by_time(array, np.logical_not(same)))
    if differs.size or key in old.replaced:
        update.chunks.append((name, position))
        if name in ("sample_value", "quantile_value"):
            lost = _not_counts(array, before) > _not_counts(array, now)
            update.may_restore_counts |= bool(lost.any())
    if "time" not in array.dims:
        # The inputs' `time_digests` say which times read the actuals of a period.
        update.affects_all |= (
            bool(differs.size) and name != "period_actual"
        ) or key in old.replaced
    elif differs.size or key in old.replaced:
        first = 0 if key in old.replaced else int(differs[0])
        update.changes.append((position, region["time"].start + first))


def _not_counts(array: Array, chunk: np.ndarray) -> np.ndarray:
    """For each series of a chunk, whether it has a value that is negative or not whole."""
    others = tuple(axis for axis, dim in enumerate(array.dims) if dim != "series")
    return np.asarray(((chunk < 0) | (chunk > np.floor(chunk))).any(axis=others))


def _first_moved(old: xr.Dataset, new: xr.Dataset, dim: str) -> int | None:
    """The first position whose label is no longer there. None if labels were only appended."""
    for name in _label_names(old, dim):
        if name not in new.coords:
            return 0
        before, now = old[name].values, new[name].values[: old.sizes[dim]]
        differs = (
            np.flatnonzero(before[: now.size] != now)
            if before.dtype.kind == now.dtype.kind
            else [0]
        )
        if len(differs) or now.size < before.size:
            return int(differs[0]) if len(differs) else now.size
    return None


def _label_names(dataset: xr.Dataset, dim: str) -> Iterator[str]:
    if dim in dataset.coords:
        return iter([dim])
    return (str(name) for name, coord in dataset.coords.items() if coord.dims == (dim,))


def _families_differ(old: xr.Dataset, new: xr.Dataset) -> bool:
    """Whether a series that had a family now has another."""
    if "family" not in old.variables or "family" not in new.variables:
        return False
    before, now = xr.align(*(d["family"].reset_coords(drop=True) for d in (old, new)), join="inner")
    return bool(((before.variable != now.variable) & (before.variable != "")).any())

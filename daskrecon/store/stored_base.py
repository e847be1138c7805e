"""The base forecasts and actuals that a store holds, and telling damage from missing values.

The store may hold the only copy of earlier nights' tables. So an inventory records how many values
each chunk holds. A chunk that is lost stops the run, unless tonight's tables hold it all again.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.core.errors import JobError
from daskrecon.datasets.regions import FILLED
from daskrecon.datasets.schema import BASE_VARIABLES, extra_dims
from daskrecon.runtime.filesystems import is_http
from daskrecon.store import journal
from daskrecon.store.arrays import METADATA, Array, Position, pack, time_spans, unpack
from daskrecon.store.folder import JOB, Folder
from daskrecon.store.lazy import DamageError, lazy_dataset, parse_group
from daskrecon.store.merging import FORECAST_VARIABLES

INVENTORY = f"{JOB}/inventory"

Chunk = tuple[Array, Position]
Results = Callable[[], xr.Dataset]

# Along these an array can gain chunks that earlier times lack.
_WIDENING = {dim for v in BASE_VARIABLES.values() for dim in v.dims} - {"time"}


class Holding(NamedTuple):
    """How many values a chunk holds, and from which of its times until which."""

    n_values: int
    start: int
    stop: int

    @classmethod
    def of(cls, array: Array, chunk: np.ndarray) -> "Holding":
        known = pd.notna(chunk)
        times = np.flatnonzero(any_by_time(array, known))
        return cls(int(known.sum()), int(times[0]), int(times[-1]) + 1) if times.size else NOTHING


NOTHING = Holding(0, 0, 0)


def any_by_time(array: Array, flags: np.ndarray) -> np.ndarray:
    """For each time of a chunk, whether any flag is set. A chunk with no time counts as one."""
    others = tuple(axis for axis, dim in enumerate(array.dims) if dim != "time")
    return np.atleast_1d(flags.any(axis=others))


def read_inventory(folder: Folder) -> dict[str, Holding] | None:
    """What each chunk holds, by key. None for format 1, or if the inventory is itself damaged."""
    found = unpack(folder.get(INVENTORY))
    return found and {key: Holding(*entry) for key, entry in found[0].items()}


def inventory_file(inventory: Mapping[str, Holding]) -> dict[str, bytes]:
    return {INVENTORY: pack(dict(sorted(inventory.items())), {})}


def lost_chunks(folder: Folder) -> list[str]:
    """The lost chunks of a base store that `prepare` wrote, if its folders can be listed."""
    inventory = None if is_http(folder.address) else read_inventory(folder)
    names = {key.partition("/")[0] for key in inventory or ()}
    present = {f"{name}/{chunk}" for name in names for chunk in folder.names(name)}
    return sorted(set(inventory or ()) - present)


class StoredBase:
    """The group `base` of a result store. It needs nothing of the root, which may be damaged."""

    def __init__(self, folder: Folder, unlocked: bool = False) -> None:
        """`unlocked` says that another run may be writing to the store meanwhile."""
        self.folder, self._unlocked = folder, unlocked
        self._metadata = folder.get(f"base/{METADATA}")
        self.arrays, attrs = parse_group(folder, "base", self._metadata)
        self.replaced: set[str] = set()  # damaged chunks that this run writes anew
        self._put_off: set[str] | None = None
        try:
            self.dataset = lazy_dataset(folder, self.arrays, attrs, guard=self)
        finally:  # a label that another run has moved meanwhile is not damage
            self.after_reading()

    @cached_property
    def inventory(self) -> dict[str, Holding] | None:
        return read_inventory(self.folder)

    @cached_property
    def keys(self) -> set[str]:
        return set(self.folder.keys("base"))

    @property
    def variables(self) -> dict[str, Array]:
        return {str(name): self.arrays[str(name)] for name in self.dataset.data_vars}

    def with_filled(self) -> xr.Dataset:
        """The dataset, with the coordinate that says where forecasts may be, by the inventory."""
        if self.inventory is None or "time" not in self.dataset.dims:
            return self.dataset
        dims = ("time", *extra_dims(self.dataset))
        filled = np.zeros([self.dataset.sizes[dim] for dim in dims], bool)
        for key in self.inventory:
            _, name, chunk = key.split("/")
            if name in FORECAST_VARIABLES and (array := self.arrays.get(name)):
                position = dict(zip(array.dims, map(int, chunk.split(".")[1:]), strict=True))
                region = array.region(position)
                if "time" in region:
                    region["time"] = self.times_of(array, position)
                filled[tuple(region.get(dim, slice(None)) for dim in dims)] = True
        return self.dataset.assign_coords({FILLED: (dims, filled)})

    def holds_values(self, array: Array, position: Position) -> bool:
        if self.inventory is None:  # format 1 wrote every chunk, and had one across its series
            counts = self.arrays[array.path.removeprefix("base/")].counts
            return all(position[d] < (1 if d in _WIDENING else n) for d, n in counts.items())
        return array.key(position) in self.inventory

    def unreadable(self, array: Array, position: Position, missing: bool) -> np.ndarray | None:
        self.after_reading()
        if self._put_off is not None:
            self._put_off.add(array.key(position))
        elif array.key(position) not in self.replaced and self.holds_values(array, position):
            raise self.error([(array, position)])
        return None

    def put_off_damage(self) -> None:
        """Read damaged chunks as empty until `heal`, since this run's tables may mend them."""
        self._put_off = set()

    def after_reading(self) -> None:
        if self._unlocked:
            now = self.folder
            if not isinstance(now, journal.Committed):
                now = journal.as_committed(now)
            if now.get(f"base/{METADATA}") != self._metadata:
                raise JobError(
                    f"{self.folder}: another run has changed its base forecasts while they were "
                    "being read. Run the same command again."
                )

    def read(self, array: Array, position: Position) -> np.ndarray:
        """A whole chunk, padding included."""
        key = array.key(position)
        chunk = array.decode(self.folder.get(key)) if key in self.keys else None
        if chunk is None:
            self.unreadable(array, position, key not in self.keys)
            return array.blank(array.chunks)
        return chunk

    def damaged(self, to_read: Callable[[Array, Position], bool]) -> list[Chunk]:
        """Every chunk that is lost, and among those chosen to be read, the corrupt ones."""
        found = []
        for array in self.variables.values():
            for position in array.positions():
                key = array.key(position)
                if not self.holds_values(array, position):
                    continue
                if key not in self.keys:
                    found.append((array, position))
                elif to_read(array, position):
                    chunk = array.decode(self.folder.get(key))
                    expected = self.inventory and self.inventory[key]
                    if chunk is None or (expected and expected != Holding.of(array, chunk)):
                        found.append((array, position))
        return found

    def times_of(self, array: Array, position: Position) -> slice:
        """The positions of the times at which a chunk held values."""
        if "time" not in array.dims:
            return slice(0, 0)
        times = array.region(position)["time"]
        if holding := (self.inventory or {}).get(array.key(position)):
            return slice(times.start + holding.start, times.start + holding.stop)
        return times

    def describe(self, chunks: Iterable[Chunk]) -> list[str]:
        """A phrase for each variable, as in "base/actual at 2024-01-05 to 2024-01-08"."""
        spans: dict[str, list[slice]] = {}
        for array, position in chunks:
            spans.setdefault(array.path, []).append(self.times_of(array, position))
        times = self.dataset.variables.get("time")
        return [
            f"{path} at {time_spans(times, parts)}" if times is not None and parts[0].stop else path
            for path, parts in spans.items()
        ]

    def error(self, chunks: Iterable[Chunk]) -> DamageError:
        return DamageError(
            f"{self.folder}: is damaged: it has lost {'; '.join(self.describe(chunks))}. "
            f"Its results are untouched. {self.remedy}"
        )

    @property
    def remedy(self) -> str:
        return (
            "To heal it, run its job with the whole tables of those times again, in one run. If "
            f"they are gone, `daskrecon verify {self.folder} --drop-lost` goes on without them."
        )

    def heal(self, tonight: xr.Dataset | None, remade: Iterable[str], results: Results) -> None:
        """Refuse any damage that this run does not make good, and read the rest as empty.

        Chunks are read only if tonight's tables touch them. `remade` names the variables that
        the run makes anew, and `results` opens the store's results.
        """
        sent = np.zeros(self.dataset.sizes.get("time", 0), bool)
        if tonight is not None and "time" in tonight.indexes and sent.size:
            sent = self.dataset.indexes["time"].isin(tonight.indexes["time"])

        met, self._put_off = self._put_off or set(), None

        def to_read(array: Array, position: Position) -> bool:
            if "time" not in array.dims or array.key(position) in met:
                return True
            return bool(sent[array.region(position)["time"]].any())

        remade_paths = {f"base/{name}" for name in remade}
        damaged = self.damaged(to_read)
        remaining = [
            (array, position)
            for array, position in damaged
            if array.path not in remade_paths
            and not self._is_resent(array, position, tonight, results)
        ]
        if remaining:
            raise self.error(remaining)
        self.replaced = {array.key(position) for array, position in damaged}

    def _is_resent(
        self, array: Array, position: Position, tonight: xr.Dataset | None, results: Results
    ) -> bool:
        name, region = array.path.removeprefix("base/"), array.region(position)
        if "time" in region:
            region["time"] = self.times_of(array, position)
        lost = self.dataset[name].isel(region)
        given = _values_given(lost, None if tonight is None else tonight.get(name))
        if self.inventory is not None:
            return int(given.sum()) >= self.inventory[array.key(position)].n_values
        if "time" not in region:
            return bool(given.any())
        # With no inventory, the results show which times had actuals or forecasts.
        shown = results()["actual"] if name == "actual" else results()["forecast_mean"][0]
        labels = {d: lost[d].values for d in lost.dims if d in shown.dims and d != "quantile_level"}
        had = shown.reindex(labels).notnull()
        had_times = had.any([dim for dim in had.dims if dim != "time"]).values
        return bool((any_by_time(array, given) >= had_times).all())


def _values_given(lost: xr.DataArray, new: xr.DataArray | None) -> np.ndarray:
    """For each cell of a lost chunk, whether the new tables have a value for it."""
    if new is None:
        return np.zeros(lost.shape, bool)
    if "time" in new.dims:  # the tables may not fit in memory
        new = new.isel(time=new.indexes["time"].isin(lost.indexes.get("time", new.indexes["time"])))
        if not new.size:
            return np.zeros(lost.shape, bool)
    known = new.notnull().any([dim for dim in new.dims if dim not in lost.dims])
    if "pmf_entry" in known.dims:
        entries = {"pmf_entry": ["pmf_series", "pmf_count"]}
        known, lost = known.set_index(entries), lost.set_index(entries)
    values = known.variable
    for dim in known.dims:
        if dim in known.indexes and dim in lost.indexes:
            places = known.indexes[dim].get_indexer(lost.indexes[dim])
            values = values.isel({dim: places}) & xr.Variable(dim, places >= 0)
    return values.set_dims(dict(lost.sizes)).values

"""A block's chunks and its marker.

A block owns one chunk of each result variable. Its marker says how far they can be trusted:
with no marker none is written, with an empty one some may be, and with a fingerprint all are.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from itertools import islice

import xarray as xr

from daskrecon.flags import count_flags
from daskrecon.store.arrays import Array, to_json
from daskrecon.store.folder import JOB, Folder
from daskrecon.store.grid import Grid, Index
from daskrecon.store.lock import Lock

MARKERS = f"{JOB}/blocks"
BLOCKS_PER_REQUEST = 200
# What a marker stands for if it names no variables, as those of the first release do not.
FORMAT_1_VARIABLES = (
    *("forecast_mean", "forecast_variance", "forecast_quantile", "actual", "effect", "status"),
    *("energy_score", "interval_score", "squared_error", "absolute_error", "crps"),
    *("energy_score_skill", "interval_score_skill", "squared_error_skill"),
    *("absolute_error_skill", "crps_skill", "interval_width", "covered"),
    *("coherent_absolute_error", "log_coherence", "ess", "dropped_mass", "n_residuals"),
)


@dataclass(frozen=True)
class Marker:
    fingerprint: str = ""  # of the block's inputs and the settings
    shape: tuple[int, ...] = ()  # along time and the extra dimensions
    run: str = ""
    status: Mapping[str, int] = field(default_factory=dict)  # how many have each flag
    variables: tuple[str, ...] = ()

    @classmethod
    def parse(cls, content: bytes | None) -> "Marker | None":
        if content is None:
            return None
        try:
            found = json.loads(content)
            shape, names = tuple(found["shape"]), tuple(found.get("variables", FORMAT_1_VARIABLES))
            return cls(found["fingerprint"], shape, found["run"], found["status"], names)
        except (ValueError, KeyError, TypeError):
            return cls()


_STARTED = b"{}"


def marker_key(index: Index) -> str:
    return f"{MARKERS}/{'.'.join(map(str, index))}.json"


def read_marker(folder: Folder, index: Index) -> Marker | None:
    return Marker.parse(folder.get(marker_key(index)))


def read_markers(folder: Folder, grid: Grid) -> Iterator[tuple[Index, Marker]]:
    """Those that there are."""
    present = {f"{MARKERS}/{name}" for name in folder.names(MARKERS)}
    for batch in _batched(index for index in grid if marker_key(index) in present):
        contents = folder.get_many(map(marker_key, batch)).values()
        for index, content in zip(batch, contents, strict=True):
            if marker := Marker.parse(content):
                yield index, marker


@dataclass(frozen=True)
class Blocks:
    """The result variables of a store, a block at a time."""

    folder: Folder
    grid: Grid
    arrays: Mapping[str, Array]

    def write(self, index: Index, result: xr.Dataset, fingerprint: str, lock: Lock) -> None:
        position = self.grid.position(index)
        chunks = {
            array.key(position): array.encode(result.variables[name].transpose(*array.dims).values)
            for name, array in self._owned(index).items()
        }
        status = self.arrays["status"].key(position)
        last = {status: chunks.pop(status)}  # so that nothing reads as ok before it is there
        flags = count_flags(result.variables["status"].values)
        marker = Marker(fingerprint, self.grid.shape(index), lock.run, flags, tuple(self.arrays))
        key = marker_key(index)
        lock.check()
        self.folder.put({key: _STARTED}, chunks, last, {key: to_json(asdict(marker))})

    def read(self, index: Index, names: Iterable[str], labels: xr.Dataset) -> xr.Dataset | None:
        """None if a chunk is missing or damaged. `labels` are the whole store's coordinates."""
        position, labels = self.grid.position(index), labels.isel(self.grid.region(index))
        arrays = {name: self.arrays[name] for name in names}
        contents = self.folder.get_many(array.key(position) for array in arrays.values())
        variables = {}
        for (name, array), content in zip(arrays.items(), contents.values(), strict=True):
            try:
                chunk = array.decode(content or b"")
            except (RuntimeError, ValueError):
                return None
            variables[name] = array.dims, chunk[tuple(slice(labels.sizes[d]) for d in array.dims)]
        return xr.Dataset(variables, labels.coords)

    def clear(self, indices: Iterable[Index], lock: Lock) -> None:
        """Make these blocks read as pending and NaN."""
        for batch in _batched(indices):
            markers = [marker_key(index) for index in batch]
            lock.check()
            self.folder.put(dict.fromkeys(markers, _STARTED))
            positions = {index: self.grid.position(index) for index in batch}
            self.folder.delete(map(self.arrays["status"].key, positions.values()))
            self.folder.delete(
                array.key(position)
                for index, position in positions.items()
                for array in self._owned(index).values()
            )
            self.folder.delete(markers)

    def _owned(self, index: Index) -> dict[str, Array]:
        """`actual` may lack an extra dimension. The first block along it then owns the chunk."""
        later = [dim for dim, i in self.grid.position(index).items() if i]
        return {name: array for name, array in self.arrays.items() if set(later) <= set(array.dims)}


def _batched(indices: Iterable[Index]) -> Iterator[list[Index]]:
    remaining = iter(indices)
    while batch := list(islice(remaining, BLOCKS_PER_REQUEST)):
        yield batch

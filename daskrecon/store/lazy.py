"""Our own stores as lazy datasets that notice damage.

Zarr reads a lost chunk as NaN, which here means that nothing is known. So each chunk that is
missing or cannot be decoded goes to a `Guard`, which knows whether that is damage.
"""

import json
from collections.abc import Mapping, Sequence
from itertools import islice, pairwise, product
from typing import Any, Protocol

import numpy as np
import xarray as xr

from daskrecon.core.errors import InputError
from daskrecon.datasets.regions import RegionArray
from daskrecon.store.arrays import METADATA, Array, Node, Position
from daskrecon.store.folder import Folder

CHUNKS_PER_REQUEST = 16
RESTORE = "Restore it from a copy of the store."


class DamageError(InputError):
    """A part of one of our stores is lost or cannot be decoded."""


class Guard(Protocol):
    def unreadable(self, array: Array, position: Position, missing: bool) -> np.ndarray | None:
        """Raise DamageError, or return the chunk, or None if it holds no value."""

    def after_reading(self) -> None:
        """Raise if what was just read cannot be trusted."""


class EveryChunk:
    """The guard of arrays that are always written whole."""

    def __init__(self, folder: Folder, remedy: str) -> None:
        self.folder, self.remedy = folder, remedy

    def unreadable(self, array: Array, position: Position, missing: bool) -> np.ndarray | None:
        fault = "is missing" if missing else "cannot be decoded"
        raise DamageError(
            f"{self.folder}: is damaged: {array.key(position)} {fault}. {self.remedy}"
        )

    def after_reading(self) -> None:
        pass


def arrays_in(nodes: Mapping[str, Node], group: str) -> dict[str, Array]:
    """The arrays directly inside a group, by name. The root's `group` is ""."""
    return {
        path.rpartition("/")[2]: Array.of(path, node)
        for path, node in nodes.items()
        if "shape" in node and path.rpartition("/")[0] == group
    }


def parse_group(
    folder: Folder, name: str, metadata: bytes | None
) -> tuple[dict[str, Array], dict[str, Any]]:
    """A group's arrays and attributes, from its own metadata, since the root may be damaged."""
    try:
        group = json.loads(metadata or b"")
        nodes = {f"{name}/{k}": v for k, v in group["consolidated_metadata"]["metadata"].items()}
        return arrays_in(nodes, name), group["attributes"]
    except (ValueError, KeyError, TypeError):
        raise DamageError(
            f"{folder}: is damaged: {name}/{METADATA} cannot be read. {RESTORE}"
        ) from None


def lazy_dataset(
    folder: Folder,
    arrays: Mapping[str, Array],
    attrs: Mapping[str, Any],
    remedy: str = RESTORE,
    guard: Guard | None = None,
) -> xr.Dataset:
    """Labels are read at once. Other values, the origins too, are read when they are asked for.

    Labels are always written whole. So are the other arrays, unless they have a `guard`.
    """
    whole = EveryChunk(folder, remedy)
    beside = attrs.get("coordinates", "").split()
    variables, coords = {}, {}
    for name, array in arrays.items():
        is_label = array.dims == (name,) or (name in beside and name != "origin")
        stored = _StoredArray(folder, array, whole if is_label else guard or whole)
        own = {key: value for key, value in array.attrs.items() if key != "coordinates"}
        variable = stored.variable(array.dims)
        variable.attrs = own
        if is_label:
            coords[name] = xr.Variable(array.dims, variable.values, own, fastpath=True)
        elif name in beside:
            coords[name] = variable
        else:
            variables[name] = variable
    return xr.Dataset(variables, coords, {k: v for k, v in attrs.items() if k != "coordinates"})


class _StoredArray(RegionArray):
    def __init__(self, folder: Folder, array: Array, guard: Guard) -> None:
        self.folder, self.array, self.guard = folder, array, guard
        self.shape, self.dtype = array.shape, array.dtype

    def read(self, key: Sequence[Any]) -> np.ndarray:
        array = self.array
        picks = [
            np.arange(*part.indices(size)) if isinstance(part, slice) else np.atleast_1d(part)
            for part, size in zip(key, self.shape, strict=True)
        ]
        values = array.blank([pick.size for pick in picks])
        pieces = product(*map(_by_chunk, picks, array.chunks))
        while batch := list(islice(pieces, CHUNKS_PER_REQUEST)):
            positions = [
                {dim: axis[0] for dim, axis in zip(array.dims, piece, strict=True)}
                for piece in batch
            ]
            contents = self.folder.get_many(map(array.key, positions))
            for piece, position in zip(batch, positions, strict=True):
                content = contents[array.key(position)]
                chunk = array.decode(content)
                if chunk is None:
                    chunk = self.guard.unreadable(array, position, missing=content is None)
                if chunk is not None:
                    for axis, (_, _, inside) in enumerate(piece):
                        chunk = chunk[(slice(None),) * axis + (inside,)]
                    values[tuple(target for _, target, _ in piece)] = chunk
        self.guard.after_reading()
        dropped = [i for i, part in enumerate(key) if isinstance(part, int | np.integer)]
        return values.squeeze(tuple(dropped))


def _by_chunk(pick: np.ndarray, extent: int) -> list[tuple[int, slice, slice | np.ndarray]]:
    """For each run of positions in one chunk: the chunk, their place in `pick` and in the chunk."""
    chunks, inside = np.divmod(pick, extent)
    edges = np.flatnonzero(np.diff(chunks, prepend=-1, append=-1)).tolist()
    runs: list[tuple[int, slice, slice | np.ndarray]] = []
    for start, stop in pairwise(edges):
        own = inside[start:stop]
        unbroken = (np.diff(own) == 1).all()
        within = slice(own[0], own[-1] + 1) if unbroken else own
        runs.append((int(chunks[start]), slice(start, stop), within))
    return runs

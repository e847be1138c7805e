"""Zarr 3 arrays as keys and bytes, laid out as xarray reads them.

Stores are encoded here and not by Zarr: a crash must find the keys written in an order that we
chose, and the format must not change with a library's defaults. Only whole chunks are written.
"""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from numcodecs import VLenUTF8, Zstd

from daskrecon.datasets.schema import with_long_names

METADATA = "zarr.json"
LABELS_PER_CHUNK = 16_384

Node = dict[str, Any]  # the metadata of an array or a group
Position = Mapping[str, int]  # of a chunk on an array's grid, by dimension

ZSTD = {"level": 1, "checksum": True}
_NO_TIME = np.iinfo(np.int64).min
# A fixed unit: one chosen from the first dates could not hold a later time of day.
_TIME_ATTRS = {
    "M": {"units": "nanoseconds since 1970-01-01", "calendar": "proleptic_gregorian"},
    "m": {"units": "nanoseconds", "dtype": "timedelta64[ns]"},
}
_FILL_VALUES = {"f": math.nan, "M": _NO_TIME, "m": _NO_TIME, "O": "", "b": False}


@dataclass(frozen=True)
class Array:
    path: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype
    attrs: Mapping[str, Any]
    absent: int = 0  # for flags: the one that a missing chunk reads as

    @classmethod
    def like(
        cls,
        path: str,
        variable: xr.Variable,
        chunks: Mapping[str, int],
        sizes: Mapping[str, int] | None = None,
    ) -> "Array":
        """Describe an array that can hold this variable.

        A dimension with no entry in `chunks` is one chunk. `sizes` overrides the variable's sizes.
        """
        dims = tuple(map(str, variable.dims))
        shape = tuple((sizes or {}).get(dim, variable.sizes[dim]) for dim in dims)
        extents = tuple(chunks.get(d, max(n, 1)) for d, n in zip(dims, shape, strict=True))
        kind = variable.dtype.kind
        dtype = object if kind in "OUT" else f"{kind}8[ns]" if kind in "Mm" else variable.dtype
        return cls(path, dims, shape, extents, np.dtype(dtype), variable.attrs)

    @classmethod
    def of(cls, path: str, node: Node) -> "Array":
        chunks = tuple(node["chunk_grid"]["configuration"]["chunk_shape"])
        attrs = dict(node["attributes"])
        dtype = object if node["data_type"] == "string" else node["data_type"]
        for kind, encoding in _TIME_ATTRS.items():
            if attrs.get("units") == encoding["units"]:
                dtype, attrs = f"{kind}8[ns]", {k: attrs[k] for k in attrs if k not in encoding}
        dims = tuple(node.get("dimension_names") or ())
        absent = node["fill_value"] if dtype == "int8" else 0
        return cls(path, dims, tuple(node["shape"]), chunks, np.dtype(dtype), attrs, absent)

    @property
    def counts(self) -> dict[str, int]:
        """How many chunks there are along each dimension."""
        return {d: -(-n // c) for d, n, c in zip(self.dims, self.shape, self.chunks, strict=True)}

    def positions(self, at: Position | None = None) -> Iterator[Position]:
        """The positions of all chunks, or only of those that lie at `at` along its dimensions."""
        ranges = [[at[d]] if at and d in at else range(n) for d, n in self.counts.items()]
        return (dict(zip(self.dims, index, strict=True)) for index in product(*ranges))

    def region(self, position: Position) -> dict[str, slice]:
        return {
            dim: slice(position[dim] * extent, min((position[dim] + 1) * extent, size))
            for dim, extent, size in zip(self.dims, self.chunks, self.shape, strict=True)
        }

    def blank(self, shape: Sequence[int]) -> np.ndarray:
        return np.full(shape, self.fill_value, self.dtype)

    def is_blank(self, values: np.ndarray) -> bool:
        """Whether these numbers would read the same with no chunk."""
        if self.dtype.kind != "f":
            return not values.any()
        return bool(np.isnan(values.flat[0]) and np.isnan(values).all())

    @property
    def fill_value(self) -> Any:
        """What a missing chunk reads as. Zarr's own default, 0.0, would be a perfect score."""
        return _FILL_VALUES.get(self.dtype.kind, self.absent)

    @property
    def _stored_dtype(self) -> np.dtype:
        return np.dtype("<i8") if self.dtype.kind in "Mm" else self.dtype.newbyteorder("<")

    def node(self) -> Node:
        text = self.dtype.kind == "O"
        serializer = ("vlen-utf8", {}) if text else ("bytes", {"endian": "little"})
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.shape),
            "data_type": "string" if text else self._stored_dtype.name,
            "chunk_grid": _named("regular", {"chunk_shape": list(self.chunks)}),
            "chunk_key_encoding": _named("default", {"separator": "."}),
            "fill_value": "NaN" if self.dtype.kind == "f" else self.fill_value,
            "codecs": [_named(*serializer), _named("zstd", ZSTD)],
            "attributes": _plain({**self.attrs, **_TIME_ATTRS.get(self.dtype.kind, {})}),
            "dimension_names": list(self.dims),
        }

    def key(self, position: Position) -> str:
        """The key of the chunk at this position. A dimension that is left out is at 0."""
        return ".".join([f"{self.path}/c", *(str(position.get(dim, 0)) for dim in self.dims)])

    def encode(self, values: np.ndarray) -> bytes:
        if self.dtype.kind in "Mm":
            values = values.astype(self.dtype).view(np.int64)
        chunk = np.asarray(values, self._stored_dtype, order="C")
        if chunk.shape != self.chunks:
            # The padding shows when the array grows, and a flag there is still to be worked out.
            chunk = np.full(self.chunks, _FILL_VALUES.get(self.dtype.kind, 0), self._stored_dtype)
            chunk[tuple(map(slice, values.shape))] = values
        flat = chunk.reshape(-1)
        raw = VLenUTF8().encode(flat.copy()) if self.dtype.kind == "O" else flat
        return bytes(Zstd(**ZSTD).encode(raw))

    def decode(self, content: bytes | None) -> np.ndarray | None:
        """A whole chunk, padding included. None if it is missing, cut short or corrupt."""
        try:
            raw = Zstd().decode(content or b"")
            if self.dtype.kind == "O":
                return VLenUTF8().decode(raw).reshape(self.chunks)
            chunk = np.frombuffer(raw, self._stored_dtype).reshape(self.chunks)
        except (RuntimeError, ValueError):
            return None
        return chunk.view(self.dtype) if self.dtype.kind in "Mm" else chunk

    def encode_all(self, variable: xr.Variable) -> Iterator[tuple[str, bytes]]:
        """Encode a variable one chunk at a time, so that a lazy one is never loaded whole."""
        for position in self.positions():
            yield self.key(position), self.encode(variable[self.region(position)].values)


def arrays_of(
    dataset: xr.Dataset,
    group: str,
    chunks: Mapping[str, int],
    sizes: Mapping[str, int] | None = None,
) -> dict[str, Array]:
    """An array for each variable and coordinate, by name. The root's `group` is ""."""
    beside = {str(name): dataset.variables[name] for name in dataset.coords}
    beside = {name: coord for name, coord in beside.items() if coord.dims != (name,)}
    arrays = {}
    for name, variable in dataset.variables.items():
        path = f"{group}/{name}".lstrip("/")
        if variable.dims == (name,):
            # Labels that can grow keep their chunk size, so that old metadata still reads them.
            extent = {str(name): LABELS_PER_CHUNK} if name in chunks else {}
            arrays[str(name)] = Array.like(path, variable, extent, sizes)
            continue
        linked = [other for other, coord in beside.items() if set(coord.dims) <= set(variable.dims)]
        if linked and name not in beside:
            variable = variable.copy(deep=False)
            variable.attrs = {**variable.attrs, "coordinates": " ".join(linked)}
        arrays[str(name)] = Array.like(path, variable, chunks, sizes)
    return arrays


class Group:
    """A dataset as it is to be stored under a name, with every variable described."""

    def __init__(
        self,
        name: str,
        dataset: xr.Dataset,
        chunks: Mapping[str, int],
        stored: Mapping[str, Array] | None = None,
    ) -> None:
        """An array that is `stored` already keeps its chunk shape, so that it can grow in place."""
        self.name, self.dataset = name, with_long_names(dataset)
        self.arrays = arrays_of(self.dataset, name, chunks)
        for key, old in (stored or {}).items():
            new = self.arrays.get(key)
            if new and (new.dims, new.dtype) == (old.dims, old.dtype):
                self.arrays[key] = replace(new, chunks=old.chunks)

    def nodes(self) -> dict[str, Node]:
        members = {array.path: array.node() for array in self.arrays.values()}
        return {self.name: group_node(self.dataset), **members} if self.name else members

    def chunks(self, names: Iterable[str] | None = None) -> Iterator[tuple[str, bytes]]:
        for name in self.arrays if names is None else names:
            yield from self.arrays[name].encode_all(self.dataset.variables[name])

    def objects(self) -> Iterator[tuple[str, bytes]]:
        yield from self.chunks()
        yield from metadata_objects(self.nodes())


def metadata_objects(nodes: Mapping[str, Node]) -> Iterator[tuple[str, bytes]]:
    """The arrays' files, and then the groups', each of which can be opened by itself."""
    for path, node in sorted(nodes.items(), key=lambda item: "shape" not in item[1]):
        if "shape" not in node:
            inside = {p.removeprefix(f"{path}/"): n for p, n in nodes.items() if _is_in(p, path)}
            node = consolidated(node, inside)
        yield f"{path}/{METADATA}", to_json(node)


def _is_in(path: str, group: str) -> bool:
    return path.startswith(f"{group}/")


def group_node(dataset: xr.Dataset | None = None, attrs: Mapping[str, Any] | None = None) -> Node:
    attrs = {**(dataset.attrs if dataset is not None else {}), **(attrs or {})}
    if dataset is not None and (
        beside := [str(c) for c in dataset.coords if c not in dataset.dims]
    ):
        attrs["coordinates"] = " ".join(beside)
    return {"zarr_format": 3, "node_type": "group", "attributes": _plain(attrs)}


def consolidated(group: Node, members: Mapping[str, Node]) -> Node:
    """A group that repeats its members' metadata, so that a reader needs one request."""
    ordered = sorted(members, key=lambda path: (path.count("/"), path))  # as Zarr expects
    listed = {
        path: members[path] if "shape" in members[path] else consolidated(members[path], {})
        for path in ordered
    }
    inline = {"kind": "inline", "must_understand": False, "metadata": listed}
    return {**group, "consolidated_metadata": inline}


def to_json(value: Any) -> bytes:
    return json.dumps(value, allow_nan=False).encode()


def _named(name: str, configuration: Mapping[str, Any]) -> Node:
    return {"name": name, "configuration": dict(configuration)}


def _plain(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    text = json.dumps(dict(attrs), default=lambda value: value.tolist())
    return json.loads(text, parse_constant=str)  # JSON has no infinity or NaN


# ---
# Several named parts in one object with a checksum, so that one request reads or writes them.


Parts = dict[str, Any]  # bytes, or a view of them


def pack(header: Any, parts: Mapping[str, Any]) -> bytes:
    """One line of JSON, and then the parts end to end."""
    line = to_json([header, {name: len(part) for name, part in parts.items()}])
    return bytes(Zstd(**ZSTD).encode(b"".join([line, b"\n", *parts.values()])))


def unpack(content: bytes | None) -> tuple[Any, Parts] | None:
    """The inverse of `pack`. None if the object is missing or damaged."""
    try:
        raw = Zstd().decode(content or b"")
        start = raw.index(b"\n") + 1
        header, lengths = json.loads(raw[:start])
    except (RuntimeError, ValueError):
        return None
    parts = {}
    for name, length in lengths.items():
        parts[name] = memoryview(raw)[start : start + length]
        start += length
    return header, parts


def pack_datasets(header: Any, datasets: Mapping[str, xr.Dataset]) -> bytes:
    layouts, parts = {}, {}
    for title, dataset in datasets.items():
        variables = {}
        for name, variable in dataset.variables.items():
            values = variable.values
            if values.dtype.kind in "OUT":
                dtype, content = "text", to_json(values.tolist())
            else:
                dtype, content = values.dtype.str, values.tobytes()
            variables[name] = variable.dims, values.shape, dtype, variable.attrs
            parts[f"{title}/{name}"] = content
        layouts[title] = variables, list(dataset.coords), dataset.attrs
    return pack([header, layouts], parts)


def unpack_datasets(content: bytes | None) -> tuple[Any, dict[str, xr.Dataset]] | None:
    if (found := unpack(content)) is None:
        return None
    (header, layouts), parts = found
    datasets = {}
    for title, (layout, coords, attrs) in layouts.items():
        variables = {}
        for name, (dims, shape, dtype, own_attrs) in layout.items():
            part = parts[f"{title}/{name}"]
            if dtype == "text":
                values = np.array(json.loads(bytes(part)), object)
            else:
                values = np.frombuffer(part, dtype).copy()
            variables[name] = xr.Variable(dims, values.reshape(shape), own_attrs)
        labels = {name: variables.pop(name) for name in coords}
        datasets[title] = xr.Dataset(variables, labels, attrs)
    return header, datasets


# ---
# Naming stretches of a store's times in a message.


MOST_SPANS = 20


def label_span(labels: np.ndarray, part: slice) -> str:
    """Describe a range of labels, as in "2024-01-05 to 2024-01-08"."""
    ends = labels[[part.start, part.stop - 1]]
    texts = np.datetime_as_string(ends, unit="auto") if ends.dtype.kind == "M" else ends
    return " to ".join(dict.fromkeys(map(str, texts)))


def time_spans(times: xr.Variable, parts: Iterable[slice]) -> str:
    """The times at these positions. Stretches that touch or overlap are joined."""
    joined: list[slice] = []
    for part in sorted(parts, key=lambda part: part.start):
        if joined and part.start <= joined[-1].stop:
            joined[-1] = slice(joined[-1].start, max(part.stop, joined[-1].stop))
        else:
            joined.append(part)
    if len(joined) > MOST_SPANS:
        joined[MOST_SPANS - 1 :] = [slice(joined[MOST_SPANS - 1].start, joined[-1].stop)]
    zone = " (UTC)" if times.attrs.get("timezone") else ""
    return ", ".join(label_span(times.values, part) for part in joined) + zone

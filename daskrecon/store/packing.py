"""Several named parts in one object with a checksum, so that one request reads or writes them."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numcodecs import Zstd

from daskrecon.store.arrays import ZSTD, to_json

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

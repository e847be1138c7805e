"""Reading a job's base forecasts a block at a time, and fingerprinting what was read."""

import hashlib
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from daskrecon.datasets.origins import FORECAST_LEADS
from daskrecon.distributions.families import FAMILIES
from daskrecon.distributions.family import Cells
from daskrecon.engine.block import Block
from daskrecon.engine.dataset import Inputs
from daskrecon.engine.settings import Settings
from daskrecon.history import Windows
from daskrecon.job.compatibility import bound_settings
from daskrecon.store.arrays import label_span
from daskrecon.store.blocks import Grid, Index, Marker


@dataclass(frozen=True)
class Reader:
    inputs: Inputs
    grid: Grid
    salt: str  # a hash of the settings, which goes into every block's fingerprint
    filled: np.ndarray | None = None  # over the grid's labels; where False, nothing is forecast
    _with_fewer_methods: dict[frozenset[str], "Reader"] = field(default_factory=dict)

    @classmethod
    def of(cls, inputs: Inputs, chunks: dict[str, int]) -> "Reader":
        bound = [bound_settings(inputs.settings, inputs.past_errors), inputs.actual_dims]
        salt = hashlib.sha256(json.dumps(bound, sort_keys=True).encode()).hexdigest()
        return cls(inputs, Grid(inputs.sizes, chunks), salt)

    def read(self, index: Index, shape: tuple[int, ...] = (), history: bool = True) -> Block:
        """Read a block, only up to `shape` if that is given."""
        region = self.grid.region(index)
        for (dim, part), size in zip(region.items(), shape, strict=False):
            region[dim] = slice(part.start, min(part.start + size, part.stop))
        return self.inputs.read(region, history)

    def may_have_forecasts(self, index: Index) -> bool:
        return self.filled is None or bool(self.filled[*self.grid.region(index).values()].any())

    def is_empty(self, index: Index) -> bool:
        """Whether the block has no forecast, and no actual that is its own to store."""
        if "horizon" not in self.grid.sizes:
            return False
        names = [*FORECAST_LEADS] if self.may_have_forecasts(index) else []
        if all(dim in self.inputs.actual_dims for dim, i in self.grid.position(index).items() if i):
            names += ["actual"]
        variables, region = self.inputs.base.variables, self.grid.region(index)
        return all(
            np.isnan(variables[name].isel(region, missing_dims="ignore").values).all()
            for name in names
            if name in variables
        )

    def fingerprint(self, block: Block) -> str:
        return hashlib.sha256((self.salt + block.fingerprint()).encode()).hexdigest()

    def fingerprint_for(self, index: Index, marker: Marker, whole: Block | None = None) -> str:
        """The fingerprint of just the times, labels and methods that a marker covers.

        `whole` is the block, if it has been read already.
        """
        if not marker.reconcilers:  # format 1 hashed other things
            return "unknown"
        reader = self.for_methods(marker.reconcilers)
        if whole is None or reader is not self or whole.shape != marker.shape:
            whole = reader.read(index, shape=marker.shape)
        return reader.fingerprint(whole)

    def digests(self, block: Block) -> np.ndarray:
        """For each reconciliation, a hash of all that its results depend on."""
        return (
            _row_digests(block, self._series_keys) ^ np.uint64(int(self.salt[:16], 16))
        ).reshape(block.shape)

    def same_rows(self, index: Index, block: Block, marker: Marker, digests: bytes) -> np.ndarray:
        """Which of a block's reconciliations have the input that they had under this marker."""
        reader, same = self.for_methods(marker.reconcilers), np.zeros(block.shape, bool)
        before = np.frombuffer(digests, np.uint64).reshape(marker.shape)
        now = reader.digests(block if reader is self else reader.read(index))
        both = tuple(map(slice, np.minimum(marker.shape, block.shape)))
        same[both] = before[both] == now[both]
        return same

    @cached_property
    def _series_keys(self) -> np.ndarray:
        """By name, so that a new series changes no digest of the times before it."""
        return pd.util.hash_array(np.array(self.inputs.sorted.series, object), categorize=False)

    def for_methods(self, labels: Collection[str]) -> "Reader":
        """A reader for only these methods.

        A block holds residuals only if some method uses them, so its fingerprint depends on the
        methods.
        """
        inputs, key = self.inputs, frozenset(labels)
        if key >= set(inputs.settings.reconcilers):
            return self
        if key not in self._with_fewer_methods:
            settings = only_methods(inputs.settings, key)
            fewer = type(inputs)(
                inputs.given_base,
                inputs.hierarchy,
                settings,
                inputs.source,
                past_errors=inputs.past_errors,
                scores=inputs.scores,
            )
            self._with_fewer_methods[key] = Reader.of(fewer, dict(self.grid.chunks))
        return self._with_fewer_methods[key]

    def describe(self, index: Index) -> str:
        region = self.grid.region(index).items()
        spans = (f"{dim} {label_span(self.inputs.base[dim].values, part)}" for dim, part in region)
        return f"the block of {', '.join(spans)}"


def only_methods(settings: Settings, labels: Collection[str]) -> Settings:
    methods = tuple(method for method in settings.methods if method.label in labels)
    return settings.model_copy(update={"methods": methods})


# ---
# A 64-bit hash of each row's input. Unlike the block's fingerprint, which says whether any work is
# due, it says which. Sums of hashes wrap around, and gaps add nothing to them.


_RADIX = 0x9E3779B97F4A7C15  # odd, so that it has an inverse modulo 2^64
_BY_ROW = {*FAMILIES, "actual", "observed", "residual", "covariance", "history", "past_actuals"}


def _row_digests(block: Block, keys: np.ndarray) -> np.ndarray:
    digest = np.zeros((), np.uint64)
    for labels in block.labels.values():
        digest = _mixed(digest[..., None] + pd.util.hash_array(labels))
    sums = block.hierarchy._digests(block.labels["time"]).astype(np.uint64)
    parts = {"sums": sums.repeat(block.n_rows // sums.size)}
    parts["own"] = _of_forecasts(block.given, block.actual, keys)
    if block.observed is not None:
        parts["observed"] = _of_table(block.observed, keys)
    for name, windows in vars(block.history).items():
        if isinstance(windows, Windows):
            parts[name] = _of_windows(
                _of_table(windows.values, keys[windows.series]), *windows[1:4]
            )
    if earlier := block.earlier:
        each = _of_forecasts(earlier.given, earlier.actual, keys)[None, earlier.usable]
        parts["earlier"] = _of_windows(each, 0, earlier.start, earlier.stop)
    for name, array in block.arrays():  # whatever else there is may bear on any row
        if name not in _BY_ROW and name not in block.labels:
            parts[name] = _mixed(parts.get(name, _key(b"")) + _key(array.tobytes()))
    return digest.ravel() + sum(_mixed(part + _key(n.encode())) for n, part in parts.items())


def _key(content: bytes) -> np.ndarray:
    return np.frombuffer(hashlib.sha256(content).digest(), np.uint64, 1)


def _mixed(bits: np.ndarray) -> np.ndarray:
    return pd.util.hash_array(bits.ravel()).reshape(bits.shape)


def _bits(values: np.ndarray) -> np.ndarray:
    return np.asarray(values, np.float64).view(np.uint64)


def _sums(values: np.ndarray) -> np.ndarray:
    """Running sums from 0, along the last axis."""
    return np.insert(values.cumsum(axis=-1), 0, 0, axis=-1)


def _of_table(values: np.ndarray, keys: np.ndarray) -> np.ndarray:
    return _mixed(_bits(values) + keys).sum(axis=-1, where=~np.isnan(values))


def _of_forecasts(given: Mapping[str, Cells], actual: np.ndarray, keys: np.ndarray) -> np.ndarray:
    digest, first_cells = _of_table(actual, keys), np.arange(len(actual) + 1) * keys.size
    for family, cells in given.items():
        each = _mixed(keys[cells.index % keys.size] + _key(family.encode()))
        for values in cells.scalars.values():
            each = _mixed(each + _bits(values))
        if cells.values.size:
            entries = _mixed(_mixed(_bits(cells.labels)) + _bits(cells.values))
            each = _mixed(each + np.diff(_sums(entries)[cells.pointer]))
        digest += np.diff(_sums(each)[cells.index.searchsorted(first_cells)])
    return digest


def _of_windows(
    each: np.ndarray, table: np.ndarray | int, start: np.ndarray, stop: np.ndarray
) -> np.ndarray:
    """From a hash of each table and time, one of each window that depends on the order in it.

    It is a polynomial that is counted back from the window's end, wherever that lies.
    """
    up, down = (
        np.full(each.shape[1] + 1, radix, np.uint64).cumprod()
        for radix in (_RADIX, pow(_RADIX, -1, 2**64))
    )
    sums = _sums(each * up[:-1])
    return (sums[table, stop] - sums[table, start]) * down[stop]

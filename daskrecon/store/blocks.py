"""The results a block at a time: the grid of blocks, their chunks, markers and ledger.

A block owns the chunks of each result variable over its times and extra labels. Series and
reconcilers that are added later go into further chunks, which earlier blocks simply lack.

The marker is written last, and once. It says what the block holds and which chunks must exist.

One origin fills only a diagonal of time × horizon, so most blocks of such a store may be empty.
They have no marker and no chunk: there an absent chunk of `status` reads as `missing_forecast`, and
every other block is given one that says `pending` before it can be seen.
"""

import json
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from itertools import islice, product
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.core.flags import Status, count_flags
from daskrecon.datasets.schema import WEIGHT
from daskrecon.store.arrays import Array, Position, pack, to_json, unpack
from daskrecon.store.folder import JOB, Folder
from daskrecon.store.lock import Lock

# ---
# How time and the extra dimensions are cut into blocks.


Index = tuple[int, ...]  # a block's position along time and then each extra dimension


@dataclass(frozen=True)
class Grid:
    sizes: Mapping[str, int]  # time first
    chunks: Mapping[str, int]

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-size // self.chunks[dim]) for dim, size in self.sizes.items())

    def __len__(self) -> int:
        return math.prod(self.counts)

    def __iter__(self) -> Iterator[Index]:
        """Time runs fastest, so that sums over time are finished one region after another."""
        times, *extra = map(range, self.counts)
        return ((time, *others) for others in product(*extra) for time in times)

    def __contains__(self, index: Index) -> bool:
        return all(i < count for i, count in zip(index, self.counts, strict=True))

    def position(self, index: Index) -> dict[str, int]:
        return dict(zip(self.sizes, index, strict=True))

    def region(self, index: Index) -> dict[str, slice]:
        return {
            dim: slice(i * self.chunks[dim], min((i + 1) * self.chunks[dim], self.sizes[dim]))
            for dim, i in self.position(index).items()
        }

    def shape(self, index: Index) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.region(index).values())


# ---
# A block's chunks and its marker.


MARKERS = f"{JOB}/blocks"
SET_ASIDE = f"{JOB}/aside"
DIGESTS = f"{JOB}/digests"
SUMS = f"{JOB}/sums"
BLOCKS_PER_REQUEST = 200
# A crash can leave a block with chunks but no marker. To find such a block with one listing, one
# chunk is written before all its others, even if blank, and deleted after them. It is that of a
# small diagnostic, and must stay so: the stores of earlier releases have no other sign.
SIGN_OF_START = "n_residuals"
NOT_FORECAST = "not forecast"  # stands for the fingerprint of a block that has no input at all
# Markers of format 1 list no variables, and stand for these.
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
    variables: tuple[str, ...] = FORMAT_1_VARIABLES
    # Format 1 has none of the fields from here on.
    reconcilers: tuple[str, ...] = ()
    series: int = 0  # how many the store had
    empty: int = 0  # reconciliations for which no series has a forecast
    chunks: tuple[str, ...] = ()  # those that were written; the others hold no value

    @classmethod
    def parse(cls, content: bytes | None) -> "Marker | None":
        """None if there is no marker. A damaged one gives an empty marker that matches nothing."""
        if content is None:
            return None
        try:
            return cls.of(json.loads(content))
        except (ValueError, TypeError, AttributeError):
            return cls()

    @classmethod
    def of(cls, fields: Mapping) -> "Marker":
        given: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()}
        return cls(**given)

    @classmethod
    def of_empty(cls, shape: tuple[int, ...], reconcilers: Iterable[str]) -> "Marker":
        """What an empty block would say, if it had a marker."""
        return cls(NOT_FORECAST, shape, reconcilers=tuple(reconcilers))

    def needs(self, array: Array, position: Position) -> bool:
        """Whether this chunk of the block must exist."""
        if array.path == "origin":
            return bool(self.shape) and self.fingerprint != NOT_FORECAST
        if self.reconcilers:
            return array.key(position) in self.chunks
        added_later = position.get("series") or position.get("reconciler")
        return bool(self.shape) and array.path in self.variables and not added_later


def block_name(index: Index) -> str:
    return ".".join(map(str, index))


def marker_key(index: Index) -> str:
    return f"{MARKERS}/{block_name(index)}.json"


def marker_keys(folder: Folder) -> set[str]:
    return {f"{MARKERS}/{name}" for name in folder.names(MARKERS)}


def read_marker(folder: Folder, index: Index) -> Marker | None:
    return Marker.parse(folder.get(marker_key(index)))


def read_markers(folder: Folder, indices: Iterable[Index]) -> Iterator[tuple[Index, Marker]]:
    """Yield the marker of each of these blocks that has one."""
    for batch in _batched(indices):
        contents = folder.get_many(map(marker_key, batch)).values()
        for index, content in zip(batch, contents, strict=True):
            if marker := Marker.parse(content):
                yield index, marker


@dataclass(frozen=True)
class Written:
    """A block's chunks as a run wrote them, by key. One that is lost is None."""

    marker: Marker
    contents: Mapping[str, bytes | None]
    in_place: bool = True  # or set aside
    digests: bytes | None = None  # of each reconciliation's input


@dataclass(frozen=True)
class Blocks:
    """The result variables of a store, a block at a time."""

    folder: Folder
    grid: Grid
    arrays: Mapping[str, Array]
    weights: Array | None = None  # of a combination, for all models

    def owns(self, index: Index, name: str) -> bool:
        """Whether this block is the one that writes the variable's chunk.

        `actual` may lack an extra dimension. Only the first block along that dimension then writes
        it.
        """
        return all(d in self.arrays[name].dims for d, i in self.grid.position(index).items() if i)

    def chunks(self, index: Index) -> Iterator[tuple[Array, Position]]:
        for name, array in self.arrays.items():
            if self.owns(index, name):
                yield from ((array, each) for each in array.positions(self.grid.position(index)))
        position = self.grid.position(index)
        if self.weights and self.owner(self.weights, position) == index:
            del position["model"]
            yield from ((self.weights, each) for each in self.weights.positions(position))

    def owner(self, array: Array, position: Position) -> Index:
        """The block that writes this chunk. The combination, which is last, writes all weights."""
        if array.path == WEIGHT.name:
            position = {
                **position,
                "model": (self.grid.sizes["model"] - 1) // self.grid.chunks["model"],
            }
        return tuple(position.get(dim, 0) for dim in self.grid.sizes)

    def is_current(self, index: Index, marker: Marker) -> bool:
        """Whether the marker covers all of the block's labels, reconcilers and variables."""
        shape = self.grid.shape(index)
        cells = self.arrays["status"].shape[0] * math.prod(shape)
        whole = marker.shape == shape and sum(marker.status.values()) == cells
        return whole and self.arrays.keys() <= {*marker.variables}

    def write(
        self,
        index: Index,
        result: xr.Dataset,
        fingerprint: str,
        digests: bytes,
        lock: Lock,
        old: Written | None,
        weights: xr.Variable | None = None,
    ) -> Marker:
        """Write a block's chunks, and then its marker.

        Chunks with no value are left out, and so are those that `old` already has in place.
        """
        started, chunks = self._start_key(index), {}
        for array, position in self.chunks(index):
            inside = {
                d: part for d, part in array.region(position).items() if d not in self.grid.sizes
            }
            if weights is not None and array is self.weights:
                variable = weights.isel(model=array.region(position)["model"])
            else:
                variable = result.variables[array.path]
            values = variable.transpose(*array.dims).isel(inside).values
            if array.key(position) == started or not array.is_blank(values):
                chunks[array.key(position)] = array.encode(values)
        means = result.variables["forecast_mean"].values[0]
        marker = Marker(
            fingerprint=fingerprint,
            shape=self.grid.shape(index),
            run=lock.run,
            status=count_flags(result.variables["status"].values),
            variables=tuple(self.arrays),
            reconcilers=tuple(result["reconciler"].values),
            series=result.sizes["series"],
            empty=int(np.isnan(means).all(axis=-1).sum()),
            chunks=tuple(chunks),
        )
        present = old.contents if old and old.in_place else {}
        needless = present.keys() - chunks.keys()
        chunks = {key: content for key, content in chunks.items() if content != present.get(key)}
        chunks[_digests_key(index)] = pack(fingerprint, {"rows": digests})
        first = {started: chunks.pop(started)} if started in chunks else {}
        # `status` comes last, so that nothing reads as ok before it is there.
        last = {key: chunks.pop(key) for key in list(chunks) if key.startswith("status/")}
        lock.check()
        self.folder.delete(needless)
        self.folder.put(first, chunks, last, {marker_key(index): to_json(asdict(marker))})
        return marker

    def pending(self, index: Index) -> dict[str, bytes]:
        """The chunks of `status` that a block needs in order to read as pending."""
        status = self.arrays["status"]
        if "horizon" not in status.dims:
            return {}
        content = status.encode(np.full(status.chunks, Status.pending))
        return dict.fromkeys(map(status.key, status.positions(self.grid.position(index))), content)

    def status_keys(self) -> set[str]:
        return {f"status/{name}" for name in self.folder.names("status")}

    def empty(self, marked: Collection[Index]) -> set[Index]:
        """The blocks that have no input, and so neither a marker nor a status."""
        status = self.arrays["status"]
        if not status.absent or len(marked) == len(self.grid):
            return set()
        present, unmarked = self.status_keys(), (i for i in self.grid if i not in marked)
        return {i for i in unmarked if status.key(self.grid.position(i)) not in present}

    def digests(self, index: Index, marker: Marker) -> bytes | None:
        """A hash of the input of each of the marker's reconciliations. Older stores have none."""
        found = unpack(self.folder.get(_digests_key(index)))
        return bytes(found[1]["rows"]) if found and found[0] == marker.fingerprint else None

    def fetch(self, index: Index, names: Iterable[str] | None = None) -> Written | None:
        """The chunks of these variables, or of all, if the block has a marker."""
        marker, wanted = read_marker(self.folder, index), set(names or (*self.arrays, WEIGHT.name))
        if marker is None:
            return None
        keys = (a.key(p) for a, p in self.chunks(index) if a.path in wanted and marker.needs(a, p))
        return Written(marker, self.folder.get_many(keys))

    def decode(
        self, index: Index, written: Written, names: Iterable[str], labels: xr.Dataset
    ) -> xr.Dataset | None:
        """The results under `labels`, the block's coordinates. None if a chunk is damaged."""
        places = [list(labels["reconciler"].values).index(r) for r in written.marker.reconcilers]
        variables = {}
        for name in names:
            array = self.arrays[name]
            values = array.blank([labels.sizes[dim] for dim in array.dims])
            for position in array.positions(self.grid.position(index)):
                if array.key(position) not in written.contents:
                    continue
                if (chunk := array.decode(written.contents[array.key(position)])) is None:
                    return None
                region = array.region(position)
                part = values[
                    tuple(slice(None) if d in self.grid.sizes else region[d] for d in region)
                ]
                part[...] = chunk[tuple(map(slice, part.shape))]
            if "reconciler" in array.dims and places != list(range(len(places))):
                values, earlier = array.blank(values.shape), values
                values[places] = earlier[: len(places)]
            variables[name] = array.dims, values
        return xr.Dataset(variables, labels.coords)

    def set_aside(self, index: Index, digests: bytes | None, lock: Lock) -> None:
        """Before a block is cleared, copy it to where its next task finds it."""
        written = self.fetch(index)
        if written and all(written.contents.values()):
            digests = digests or self.digests(index, written.marker) or b""
            parts = {**written.contents, DIGESTS: digests}
            lock.check()
            self.folder.put({_aside_key(index): pack(asdict(written.marker), parts)})

    def earlier(self, index: Index) -> Written | None:
        """What earlier runs left of a block, in place or set aside, with its digests."""
        if written := self.fetch(index):
            return replace(written, digests=self.digests(index, written.marker))
        if (found := unpack(self.folder.get(_aside_key(index)))) is None:
            return None
        digests = bytes(found[1].pop(DIGESTS, b"")) or None
        return Written(Marker.of(found[0]), found[1], in_place=False, digests=digests)

    def started(self, indices: Iterable[Index]) -> list[Index]:
        """Those of these blocks that have any chunk."""
        present = {f"{SIGN_OF_START}/{name}" for name in self.folder.names(SIGN_OF_START)}
        return [index for index in indices if self._start_key(index) in present]

    def clear(self, indices: Iterable[Index], lock: Lock) -> None:
        """Make these blocks read as pending and NaN."""
        for batch in _batched(indices):
            last = set(map(self._start_key, batch))
            keys = {a.key(p) for index in batch for a, p in self.chunks(index)} - last
            statuses = {key for key in keys if key.startswith("status/")}
            pending = {key: chunk for index in batch for key, chunk in self.pending(index).items()}
            lock.check()
            self.folder.delete(map(marker_key, batch), durable=True)
            self.folder.put(pending)
            rest = (keys - statuses) | set(map(_digests_key, batch))
            for step in (statuses - pending.keys(), rest, last):
                self.folder.delete(sorted(step))

    def _start_key(self, index: Index) -> str:
        return self.arrays[SIGN_OF_START].key(self.grid.position(index))


def _digests_key(index: Index) -> str:
    return f"{DIGESTS}/{block_name(index)}"


def _aside_key(index: Index) -> str:
    return f"{SET_ASIDE}/{block_name(index)}"


def _batched(indices: Iterable[Index]) -> Iterator[list[Index]]:
    remaining = iter(indices)
    while batch := list(islice(remaining, BLOCKS_PER_REQUEST)):
        yield batch


# ---
# One object that says which blocks are up to date, so that a night need not look at each.
#
# An entry is a promise that the block's marker fits the base forecasts that the store holds. The
# ledger changes in the same transaction as they do. It only saves work: without it, a run reads
# every block and compares its fingerprint.


LEDGER = f"{MARKERS}/ledger"


@dataclass(frozen=True)
class Ledger:
    markers: Mapping[Index, Marker] = field(default_factory=dict)  # without their lists of chunks
    # What the checks of earlier runs saw, by series in the store's order, and over all series.
    by_series: Mapping[str, np.ndarray] = field(default_factory=dict)
    seen: Mapping[str, Any] = field(default_factory=dict)
    scores: np.ndarray | None = None  # that a combination learns from, by time
    digests: bytes = b""  # the inputs' `time_digests`, if they have any

    @classmethod
    def read(cls, folder: Folder, marked: set[str]) -> "Ledger":
        """Read the ledger, leaving out the blocks whose markers are gone.

        `marked` holds the keys of the markers that exist. So deleting a marker makes its block due.
        """
        if (found := unpack(folder.get(LEDGER))) is None:
            return cls()
        header, parts = found
        kinds = [tuple(map(tuple, kind)) for kind in header["kinds"]]
        markers = {
            tuple(index): Marker(fingerprint, tuple(shape), run, status, *kinds[kind], *rest)
            for index, fingerprint, shape, run, status, kind, *rest in header["blocks"]
            if marker_key(index) in marked
        }
        arrays = {
            name: np.frombuffer(parts[name], dtype) for name, dtype in header["types"].items()
        }
        shape = header.get("scores")
        scores = shape and np.frombuffer(parts["scores"]).reshape(shape)
        return cls(markers, arrays, header["seen"], scores, parts.get("digests", b""))

    def with_markers(self, markers: Mapping[Index, Marker]) -> "Ledger":
        written = {index: marker for index, marker in markers.items() if marker.run}
        return replace(self, markers={**self.markers, **written})

    def file(self) -> dict[str, bytes]:
        kinds: dict[tuple, int] = {}  # nearly all blocks have the same variables and reconcilers
        blocks = []
        for index, m in sorted(self.markers.items()):
            kind = kinds.setdefault((m.variables, m.reconcilers), len(kinds))
            blocks.append((index, m.fingerprint, m.shape, m.run, m.status, kind, m.series, m.empty))
        types = {name: values.dtype.str for name, values in self.by_series.items()}
        header = {"kinds": list(kinds), "blocks": blocks, "types": types, "seen": self.seen}
        parts = {name: values.tobytes() for name, values in self.by_series.items()}
        if self.scores is not None:
            header["scores"], parts["scores"] = self.scores.shape, self.scores.tobytes()
        return {LEDGER: pack(header, parts | {"digests": self.digests})}

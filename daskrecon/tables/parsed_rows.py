"""The form that every layout is read into: values, labelled by time, series and other keys.

Rows can be cut down to an outline, with one row for each time, origin and extra label. It is small,
and enough to settle horizons, models and axes. The full rows are put aside as records, in memory or
on a shelf that all workers see, and fetched for one region at a time.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol
from uuid import uuid4

import numpy as np
import pandas as pd

from daskrecon.datasets.source_layout import SourceLayout
from daskrecon.tables.cells import Labels, combined
from daskrecon.tables.rows import Rows
from daskrecon.tables.times import Times

# The keys that tell values apart within one reconciliation.
INNER_KEYS = ("series", "count", "pmf_entry", "sample", "quantile_level")


class Shelf(Protocol):
    """Storage for one run, which every worker can reach."""

    def put(self, name: str, content: bytes) -> None: ...

    def get(self, name: str, ranges: Sequence[tuple[int, int]]) -> bytes:
        """These ranges of bytes, end to end."""


@dataclass(frozen=True)
class Records:
    """The values behind an outline, each with its inner keys' codes and its row's position."""

    dtype: np.dtype
    positions: np.ndarray  # in the table, of the outline's rows
    bounds: np.ndarray  # where the records of each of those rows start and stop
    is_wide: bool
    content: np.ndarray | tuple[Shelf, str]

    def on(self, shelf: Shelf) -> "Records":
        if not isinstance(self.content, np.ndarray):
            return self
        shelf.put(name := uuid4().hex, self.content.tobytes())
        return replace(self, content=(shelf, name))

    def behind(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The records of these rows of the outline, and how many each of them has."""
        order = self.positions.argsort()
        rows = order[self.positions.searchsorted(positions, sorter=order)]
        starts, stops = self.bounds[rows], self.bounds[rows + 1]
        gap = starts[1:] != stops[:-1]
        runs = np.stack([starts[np.append(True, gap)], stops[np.append(gap, True)]], axis=1)
        if isinstance(self.content, np.ndarray):
            content = b"".join(self.content[start:stop].view(np.uint8).data for start, stop in runs)
        else:
            shelf, name = self.content
            content = shelf.get(name, (runs * self.dtype.itemsize).tolist())
        return np.frombuffer(content, self.dtype), stops - starts


@dataclass(frozen=True)
class ParsedRows:
    """Some rows of one table. Keys and values broadcast together; the last axis is the rows."""

    rows: Rows
    keys: dict[str, Labels]  # by dimension; times are ticks of `clock`
    clock: Times
    origin: Labels | None = None
    values: dict[str, np.ndarray] = field(default_factory=dict)  # by base variable
    family: str = ""
    from_cutoff: bool = False  # the origin is a Nixtla `cutoff`, so horizons are always counted
    by_position: bool = False  # the table has no time column, so its rows are the times 0, 1, ...
    may_repeat: bool = False  # rows may repeat a value, as each row of a forecast does its actual
    has_temporal_ids: bool = False  # its periods or series are a column `temporal_id`
    version: Labels | None = None  # when each value was published, if there are revisions
    source: SourceLayout = field(default_factory=SourceLayout)
    # Only an outline has these. It has no values, and its inner keys only list their labels.
    records: Records | None = None

    def stating(
        self, values: dict[str, np.ndarray], family: str = "", **keys: Labels
    ) -> "ParsedRows":
        return replace(self, values=values, family=family, keys=self.keys | keys)

    @property
    def keys_and_origin(self) -> dict[str, Labels]:
        """What tells forecasts apart before their horizons are counted."""
        return self.keys if self.origin is None else self.keys | {"origin": self.origin}

    def without(self, *dimensions: str) -> "ParsedRows":
        return replace(self, keys={d: v for d, v in self.keys.items() if d not in dimensions})

    def where(self, kept: np.ndarray) -> "ParsedRows":
        if kept.all():
            return self
        return replace(
            self,
            rows=self.rows.where(kept),
            keys={dimension: labels.where(kept) for dimension, labels in self.keys.items()},
            origin=self.origin and self.origin.where(kept),
            version=self.version and self.version.where(kept),
            values={name: values[..., kept] for name, values in self.values.items()},
        )

    def outlined(self, shelf: Shelf | None = None) -> "ParsedRows":
        """The outline, whose rows are the first of their kind, so that messages name the same."""
        if self.records:
            return replace(self, records=self.records.on(shelf)) if shelf else self
        shape, length = self.shape, len(self.rows)
        width = int(np.prod(shape)) // length  # values in a row
        outer = {dim: labels for dim, labels in self.keys.items() if dim not in INNER_KEYS}
        kinds = combined([*outer.values(), *filter(None, [self.origin])])[0]
        kinds = np.broadcast_to(kinds.astype(np.min_scalar_type(kinds.max())), length)
        is_sorted = (kinds[1:] >= kinds[:-1]).all()
        order = slice(None) if is_sorted else np.argsort(kinds, kind="stable")
        bounds = np.append(0, np.bincount(kinds).cumsum())
        firsts = np.arange(length)[order][bounds[:-1]]

        inner = {dim: labels for dim, labels in self.keys.items() if dim in INNER_KEYS}
        if "count" in inner:  # a pmf is stored by the pairs of series and count that occur
            pairs, labels = combined(list(inner.values()))
            inner = {dim: Labels(pairs, values) for dim, values in zip(inner, labels, strict=True)}
        positions = self.rows.positions
        columns = {"position": _compact(positions, int(positions.max())), **self.values}
        columns |= {d: _compact(labels.codes, labels.values.size) for d, labels in inner.items()}
        content = np.empty((length, width), [(name, a.dtype) for name, a in columns.items()])
        for name, column in columns.items():
            content[name] = np.broadcast_to(column, shape).reshape(width, length)[:, order].T
        is_wide = self.keys["series"].codes.ndim > 1
        records = Records(
            content.dtype, positions[firsts], bounds * width, is_wide, content.ravel()
        )

        def of_firsts(labels: Labels) -> Labels:
            return Labels(np.broadcast_to(labels.codes, length)[firsts], labels.values)

        def listed(labels: Labels) -> Labels:
            size = labels.values.size
            return Labels(_compact(np.arange(size), size)[:, None], labels.values)

        return replace(
            self,
            rows=self.rows.at(records.positions),
            keys={d: listed(inner[d]) if d in inner else of_firsts(outer[d]) for d in self.keys},
            origin=self.origin and of_firsts(self.origin),
            version=None,
            values=dict.fromkeys(self.values, np.empty((0, firsts.size))),
            records=records.on(shelf) if shelf else records,
        )

    def expanded(self) -> "ParsedRows":
        """The full rows behind an outline, under the labels that it has now."""
        if not self.records:
            return self
        records, counts = self.records.behind(self.rows.positions)

        def repeated(labels: Labels) -> Labels:
            if labels.codes.size == 1:
                return labels
            return Labels(labels.codes.repeat(counts), labels.values)

        keys = {}
        for dim, labels in self.keys.items():
            if dim in INNER_KEYS:
                listed = records[dim if dim in (records.dtype.names or ()) else "count"]
                codes = labels.codes.ravel().take(listed)
                keys[dim] = Labels(codes[None] if self.records.is_wide else codes, labels.values)
            else:
                keys[dim] = repeated(labels)
        return replace(
            self,
            rows=self.rows.at(records["position"]),
            keys=keys,
            origin=self.origin and repeated(self.origin),
            values={name: records[name] for name in self.values},
            records=None,
        )

    @property
    def n_values(self) -> int:
        return int(self.records.bounds[-1] if self.records else np.prod(self.shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(labels.codes.shape for labels in self.keys.values()))

    def row(self, index: int) -> int:
        """The row that holds this element of the flattened values."""
        return index % len(self.rows)

    def place(self, index: int) -> str:
        return self.rows.place(self.row(index))

    def describe(self, index: int) -> str:
        named = []
        for dimension, labels in self.keys.items():
            if dimension == "pmf_entry":
                continue
            label = labels.values[np.broadcast_to(labels.codes, self.shape).flat[index]]
            show = {"time": self.clock.text, "series": repr}.get(dimension, str)
            named.append(f"{dimension} {show(label)}")
        return ", ".join(named)


def having(group: Sequence[ParsedRows], wanted: Mapping[str, np.ndarray]) -> list[ParsedRows]:
    """The rows with one of the wanted labels in each of these dimensions that their table has."""
    found = []
    for parsed in group:
        kept = np.ones(len(parsed.rows), bool)
        for dim in wanted.keys() & parsed.keys.keys():
            codes, labels = parsed.keys[dim]
            kept &= pd.Index(labels, dtype=labels.dtype).isin(wanted[dim])[codes]
        if kept.any():
            found.append(parsed.where(kept))
    return found


def full_rows(group: Sequence[ParsedRows], wanted: Mapping[str, np.ndarray]) -> list[ParsedRows]:
    return [parsed.expanded() for parsed in having(group, wanted)]


def _compact(codes: np.ndarray, size: int) -> np.ndarray:
    return codes.astype(np.min_scalar_type(size), copy=False)

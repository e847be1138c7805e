"""A block of the base forecasts in plain arrays: rows are reconciliations, series go by name."""

import hashlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from daskrecon.distributions.families import FAMILIES
from daskrecon.distributions.family import Cells
from daskrecon.engine.activity import (
    Activity,
    find_activity,
    has_forecast,
    only_bottoms,
    present_bottoms,
    select_cells,
    structures_of_rows,
    varies,
)
from daskrecon.engine.settings import Settings
from daskrecon.hierarchy import Hierarchy
from daskrecon.hierarchy.structure import Structure
from daskrecon.hierarchy.timeline import groups_of
from daskrecon.history import History


class EarlierForecasts(NamedTuple):
    """What `past_errors` are worked out from, once it is known which series are counts."""

    given: dict[str, Cells]  # of the series that were active
    actual: np.ndarray  # with the uppers filled in by the sums of their own time
    usable: np.ndarray  # the rows with any error, by extra labels and then by time
    start: np.ndarray  # for each row of the block, its window in `usable`
    stop: np.ndarray
    times: np.ndarray  # of the usable rows, as positions among the base's times

    def select(self, rows: np.ndarray, series: np.ndarray) -> "EarlierForecasts":
        n_rows, n_series = self.actual.shape
        given = select_cells(self.given, n_series, np.arange(n_rows), series)
        window = self.start[rows], self.stop[rows]
        return EarlierForecasts(given, self.actual[:, series], self.usable, *window, self.times)


@dataclass(frozen=True)
class Block:
    source: str
    hierarchy: Hierarchy  # in order of name
    settings: Settings
    labels: dict[str, np.ndarray]  # of time and the extra dimensions; rows run through them all
    given: dict[str, Cells]  # by family
    actual: np.ndarray  # row × series, as given
    history: History
    earlier: EarlierForecasts | None = None
    rows: np.ndarray | None = None  # in a block from `select`, its rows in the whole block
    # With `periods`, row × series: the part of each upper that is past, so that u = A b + observed.
    observed: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(labels.size for labels in self.labels.values())

    @property
    def n_rows(self) -> int:
        return math.prod(self.shape) if self.rows is None else self.rows.size

    def activity(self) -> Activity:
        """The active series and their actuals.

        Call it on a whole block only: in one that comes from `select`, every series is active.
        """
        times = self.labels["time"]
        return find_activity(self.hierarchy, self.settings, times, self.given, self.actual)

    def select(self, rows: np.ndarray, series: np.ndarray, hierarchy: Hierarchy) -> "Block":
        """A smaller block with these rows, in ascending order, and only this hierarchy's series."""
        return replace(
            self,
            hierarchy=hierarchy,
            given=select_cells(self.given, self.actual.shape[1], rows, series),
            actual=self.actual[np.ix_(rows, series)],
            history=self.history.select(rows, series),
            earlier=self.earlier and self.earlier.select(rows, series),
            rows=rows,
            observed=None if self.observed is None else self.observed[np.ix_(rows, series)],
        )

    def place(self, row: int, series: int | None = None) -> str:
        """Where something is, for a message."""
        parts = [] if series is None else [f"series {self.hierarchy.series[series]!r}"]
        position = np.unravel_index(row if self.rows is None else self.rows[row], self.shape)
        for (dim, labels), index in zip(self.labels.items(), position, strict=True):
            name = self.settings.time_name if dim == "time" else dim
            parts.append(f"{name} {label_text(labels[index])}")
        return ", ".join(parts)

    def place_of_cell(self, cell: int) -> str:
        return self.place(*divmod(int(cell), len(self.hierarchy.series)))

    def fingerprint(self) -> str:
        """A hash of the labels and of every number that the results depend on.

        It covers the sums of the block's own times, and no series that is inactive at all of them.
        """
        block = self
        if varies(self.hierarchy, self.settings):
            series = np.flatnonzero(self.activity().active.any(axis=0))
            if series.size < self.actual.shape[1]:
                block = self.select(np.arange(self.n_rows), series, self.hierarchy)
        digest = hashlib.sha256(self.hierarchy._digests(self.labels["time"]).tobytes())
        for name, array in block.arrays():
            digest.update(f"{name}{array.shape}".encode())
            if array.dtype.kind == "O":
                digest.update(repr(array.tolist()).encode())
            elif array.dtype.kind == "f":
                digest.update(np.ascontiguousarray(np.where(np.isnan(array), np.nan, array)).data)
            else:
                digest.update(array.astype(np.int64).tobytes())
        return digest.hexdigest()

    def arrays(self) -> Iterator[tuple[str, np.ndarray]]:
        """All that the results depend on, apart from the settings and the sums."""
        yield from self.labels.items()
        yield from _cell_arrays(self.given)
        yield "actual", self.actual
        if self.observed is not None:
            yield "observed", self.observed
        yield from self.history.given_arrays()
        if self.earlier:
            yield from _cell_arrays(self.earlier.given)
            yield from (("history", array) for array in self.earlier[1:-1])
        if past := self.history.past_actuals:
            yield from (("past_actuals", array) for array in (past.values, past.of_row, past.stop))


def label_text(label: object) -> str:
    is_time = isinstance(label, np.datetime64)
    return str(np.datetime_as_string(label, unit="auto") if is_time else label)  # type: ignore[call-overload]


def _cell_arrays(given: dict[str, Cells]) -> Iterator[tuple[str, np.ndarray]]:
    for family, cells in given.items():
        for array in (
            cells.index,
            *cells.scalars.values(),
            cells.pointer,
            cells.labels,
            cells.values,
        ):
            yield FAMILIES[family].name, array


# ---
# A block split by structure, so that each part is a block with one fixed hierarchy.
#
# Checks, methods and scores see only such parts. A part holds just its active series, in order of
# name, so neither its numbers nor its random streams depend on series that exist at other times.


# The digest of the sums that the dates give, and the packed mask of the bottoms that are present.
StructureKey = tuple[int, bytes]

_SAMPLED = 12


class Part(NamedTuple):
    rows: np.ndarray  # positions in the whole block
    series: np.ndarray
    block: Block
    key: StructureKey


def parts_of(block: Block, forecast_only: bool = False) -> Iterator[Part]:
    """Split a block into parts that each have one fixed hierarchy.

    Rows with no active upper are left out. With `forecast_only`, so are rows with no forecast.
    """
    forecast, times = has_forecast(block.given, block.actual.shape), block.labels["time"]
    wanted = np.logical_or(forecast.any(axis=1), not forecast_only)
    if wanted.all() and not varies(block.hierarchy, block.settings):
        yield Part(np.arange(block.n_rows), np.arange(forecast.shape[1]), block, (0, b""))
        return
    digests = np.repeat(block.hierarchy._digests(times), block.n_rows // times.size)
    for dated_rows, dated in structures_of_rows(block.hierarchy, times, block.n_rows):
        rows = dated_rows[wanted[dated_rows]]
        for own, present in _by_presence(block, forecast, rows, dated):
            if structure := only_bottoms(dated, present):
                key = int(digests[own[0]]), b"" if present.all() else np.packbits(present).tobytes()
                part = block.select(own, structure.series, structure.hierarchy)
                yield Part(own, structure.series, part, key)


def _by_presence(
    block: Block, forecast: np.ndarray, rows: np.ndarray, dated: Structure
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Groups of the rows, each with a mask of the bottoms that `absent` leaves active."""
    bottoms = dated.series[len(dated.hierarchy.uppers) :]
    if not rows.size:
        return
    if block.settings.absent == "missing":
        yield rows, np.ones(bottoms.size, bool)
        return
    present = present_bottoms(forecast[np.ix_(rows, bottoms)])
    seen: dict[bytes, int] = {}
    codes = [seen.setdefault(mask.tobytes(), len(seen)) for mask in np.packbits(present, axis=1)]
    for group in groups_of(np.array(codes)):
        yield rows[group], present[group[0]]


@dataclass(frozen=True)
class Structures:
    """The structures that occur in rows with forecasts, each with the first time that has it."""

    first_time: Mapping[StructureKey, Any] = field(default_factory=dict)

    def merge(self, other: "Structures") -> "Structures":
        ours, theirs = self.first_time, other.first_time
        shared = {key: min(ours[key], theirs[key]) for key in ours.keys() & theirs.keys()}
        return Structures({**ours, **theirs, **shared})

    def sample(self) -> "Structures":
        """A few structures, spread from first to last. Advice need not check them all."""
        items = sorted(self.first_time.items(), key=lambda item: (item[1], item[0]))
        chosen = np.linspace(0, len(items) - 1, min(len(items), _SAMPLED)).round().astype(int)
        return Structures(dict(items[index] for index in chosen))

    def each(self, hierarchy: Hierarchy) -> Iterator[tuple[Any, Structure]]:
        """Yield the structures in order of time."""
        for time, (_, mask) in sorted((time, key) for key, time in self.first_time.items()):
            for _, dated in hierarchy._structures(np.array([time])):
                bits = np.unpackbits(np.frombuffer(mask, np.uint8))[: len(dated.hierarchy.bottoms)]
                if structure := (only_bottoms(dated, bits.astype(bool)) if mask else dated):
                    yield time, structure

"""A block of the base forecasts in plain arrays: rows are reconciliations, series go by name."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from daskrecon.distributions.families.family import Cells
from daskrecon.hierarchy import Hierarchy
from daskrecon.inputs.activity import Activity, find_activity, select_cells, varies
from daskrecon.inputs.past_actuals import PastActuals
from daskrecon.settings import Settings


class Shared(NamedTuple):
    """Residual or covariance matrices. Each is held once, however many rows use it."""

    values: np.ndarray
    of_row: np.ndarray
    series: np.ndarray  # the series that have a column

    def select(self, rows: np.ndarray, series: np.ndarray, square: bool) -> "Shared":
        """Keep only these rows and series.

        `square` is for a covariance, both of whose axes are series. Residuals are time × series.
        """
        used, of_row = np.unique(self.of_row[rows], return_inverse=True)
        if square:
            return Shared(self.values[np.ix_(used, series, series)], of_row, np.arange(series.size))
        kept = np.flatnonzero(np.isin(series, self.series))
        values = self.values.take(self.series.searchsorted(series[kept]), axis=2)[used]
        return Shared(values[:, ~np.isnan(values).all(axis=(0, 2))], of_row, kept)


@dataclass(frozen=True)
class ErrorHistory:
    """Earlier forecasts and actuals, from which `past_errors` takes a window for each row."""

    given: dict[str, Cells]  # of the series that were active
    actual: np.ndarray  # with the uppers filled in by the sums of their own time
    usable: np.ndarray  # the rows with any error, by extra labels and then by time
    start: np.ndarray  # for each row of the block, its window in `usable`
    stop: np.ndarray
    errors: np.ndarray | None = None  # usable × series, once the engine has worked them out

    def select(self, rows: np.ndarray, series: np.ndarray) -> "ErrorHistory":
        start, stop = self.start[rows], self.stop[rows]
        if self.errors is None:
            n_rows, n_series = self.actual.shape
            given = select_cells(self.given, n_series, np.arange(n_rows), series)
            return ErrorHistory(given, self.actual[:, series], self.usable, start, stop)
        first = start.min()
        errors = self.errors[first : stop.max()].take(series, axis=1)
        return ErrorHistory({}, errors[:0], self.usable[:0], start - first, stop - first, errors)


@dataclass(frozen=True)
class Block:
    source: str
    hierarchy: Hierarchy  # in order of name
    settings: Settings
    labels: dict[str, np.ndarray]  # of time and the extra dimensions; rows run through them all
    given: dict[str, Cells]  # by family
    actual: np.ndarray  # row × series, as given
    residuals: Shared | None = None
    covariance: Shared | None = None
    history: ErrorHistory | None = None
    past_actuals: PastActuals | None = None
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
            residuals=self.residuals and self.residuals.select(rows, series, square=False),
            covariance=self.covariance and self.covariance.select(rows, series, square=True),
            history=self.history and self.history.select(rows, series),
            past_actuals=self.past_actuals and self.past_actuals.select(rows, series),
            rows=rows,
            observed=None if self.observed is None else self.observed[np.ix_(rows, series)],
        )

    def place(self, row: int, series: int | None = None) -> str:
        """Where something is, for a message."""
        parts = [] if series is None else [f"series {self.hierarchy.series[series]!r}"]
        position = np.unravel_index(row if self.rows is None else self.rows[row], self.shape)
        for (dim, labels), index in zip(self.labels.items(), position, strict=True):
            name = "origin" if dim == "time" and self.settings.periods else dim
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
        for name, array in block._arrays():
            digest.update(f"{name}{array.shape}".encode())
            if array.dtype.kind == "O":
                digest.update(repr(array.tolist()).encode())
            elif array.dtype.kind == "f":
                digest.update(np.ascontiguousarray(np.where(np.isnan(array), np.nan, array)).data)
            else:
                digest.update(array.astype(np.int64).tobytes())
        return digest.hexdigest()

    def _arrays(self) -> Iterator[tuple[str, np.ndarray]]:
        yield from self.labels.items()
        yield from _cell_arrays(self.given)
        yield "actual", self.actual
        if self.observed is not None:
            yield "observed", self.observed
        for name, shared in (("residual", self.residuals), ("covariance", self.covariance)):
            yield from ((name, array) for array in shared or ())
        if history := self.history:
            yield from _cell_arrays(history.given)
            for array in (history.actual, history.usable, history.start, history.stop):
                yield "history", array
        yield from (("past_actuals", array) for array in self.past_actuals or ())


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
            yield family, array

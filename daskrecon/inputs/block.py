"""A block of the base forecasts in plain arrays: rows are reconciliations, series go by name."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskrecon.distributions.families.family import Cells
from daskrecon.hierarchy import Hierarchy
from daskrecon.settings import Settings


class Shared(NamedTuple):
    """Matrices that rows have in common."""

    values: np.ndarray
    of_row: np.ndarray
    series: np.ndarray  # those that have a column


@dataclass(frozen=True)
class ErrorHistory:
    """Earlier forecasts and actuals, from which `past_errors` takes a window for each row."""

    given: dict[str, Cells]
    actual: np.ndarray
    usable: np.ndarray  # the rows with any error, by extra labels and then by time
    start: np.ndarray  # for each row of the block, its window in `usable`
    stop: np.ndarray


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

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(labels.size for labels in self.labels.values())

    @property
    def n_rows(self) -> int:
        return math.prod(self.shape)

    def place(self, row: int, series: int | None = None) -> str:
        """Where something is, for a message."""
        parts = [] if series is None else [f"series {self.hierarchy.series[series]!r}"]
        position = np.unravel_index(row, self.shape)
        for (dim, labels), index in zip(self.labels.items(), position, strict=True):
            label = labels[index]
            if labels.dtype.kind == "M":
                label = np.datetime_as_string(label, unit="auto")
            parts.append(f"{dim} {label}")
        return ", ".join(parts)

    def place_of_cell(self, cell: int) -> str:
        return self.place(*divmod(int(cell), len(self.hierarchy.series)))

    def fingerprint(self) -> str:
        """A hash of the labels and of every number that the results depend on."""
        digest = hashlib.sha256()
        for name, array in self._arrays():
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
        for name, shared in (("residual", self.residuals), ("covariance", self.covariance)):
            yield from ((name, array) for array in shared or ())
        if history := self.history:
            yield from _cell_arrays(history.given)
            for array in (history.actual, history.usable, history.start, history.stop):
                yield "history", array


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

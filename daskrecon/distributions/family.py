"""What a family of forecasts provides."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from daskrecon.core.limits import MAX_VALUE
from daskrecon.distributions.kinds import Forecast


@dataclass(frozen=True)
class Cells:
    """The forecasts of one family in a block, as given.

    A family's `scalars` have one number a forecast. Its entries (a pmf's counts, the draws or
    the quantiles) lie end to end: forecast i has those from `pointer[i]` to `pointer[i + 1]`.
    """

    index: np.ndarray  # row · n_series + series, ascending
    scalars: dict[str, np.ndarray]
    pointer: np.ndarray
    labels: np.ndarray  # ascending within a forecast
    values: np.ndarray

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.diff(self.pointer)

    def reduce(self, operation: np.ufunc, of_entries: np.ndarray) -> np.ndarray:
        """Reduce the entries of each forecast to one number."""
        return operation.reduceat(of_entries, self.pointer[:-1])

    def entries(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for start, stop in zip(self.pointer[:-1], self.pointer[1:], strict=True):
            yield self.labels[start:stop], self.values[start:stop]

    def entries_of(self, cell: int) -> tuple[np.ndarray, np.ndarray]:
        entries = slice(self.pointer[cell], self.pointer[cell + 1])
        return self.labels[entries], self.values[entries]

    def between(self, start: int, stop: int) -> "Cells":
        """The forecasts whose index is in this range, renumbered from its start."""
        first, last = np.searchsorted(self.index, [start, stop])
        entries = slice(self.pointer[first], self.pointer[last])
        return Cells(
            self.index[first:last] - start,
            {name: values[first:last] for name, values in self.scalars.items()},
            self.pointer[first : last + 1] - self.pointer[first],
            self.labels[entries],
            self.values[entries],
        )


class Built(NamedTuple):
    """Forecasts in the layout of `Forecast`, with their values end to end."""

    kind: np.ndarray | int
    a: np.ndarray | float
    b: np.ndarray | float
    lengths: np.ndarray | int = 0
    values: np.ndarray = np.empty(0)

    @classmethod
    def of(cls, forecasts: Sequence[Forecast]) -> "Built":
        kind, a, b, values = zip(*forecasts, strict=True)
        lengths = np.array([part.size for part in values])
        return cls(np.array(kind), np.array(a), np.array(b), lengths, np.concatenate(values))


class Fault(NamedTuple):
    """The forecasts that break a rule. `message` is a format string that takes the bad value."""

    where: np.ndarray
    values: np.ndarray
    message: str


class Extent(NamedTuple):
    """How large each forecast is when taken as a count, found without building it."""

    mean: np.ndarray
    variance: np.ndarray
    span: np.ndarray  # the counts that it is spread over


class Parameter(NamedTuple):
    """One number of a forecast. It names a variable of a base store, and a column of a table."""

    name: str
    meaning: str
    instead_of: str | None = None  # the parameter that this one may replace


MU = Parameter("mu", "mean of the base forecast")


@dataclass(frozen=True)
class Family:
    name: str
    parameters: tuple[Parameter, ...]  # a forecast is missing where the first is NaN
    entries: str | None  # the base variable that holds its entries
    counts: bool | None  # None if the values decide
    faults: Callable[[Cells], list[Fault]]
    extent: Callable[[Cells], Extent]
    build: Callable[[Cells, np.ndarray], Built]  # the array says which forecasts are counts
    # A smoothed form for conditioning, if the form that is scored has gaps or point masses.
    smooth: Callable[[Cells, int, bool], Forecast | None] | None = None
    entry_columns: tuple[str, ...] = ()  # a table's columns for the label and value of an entry
    other_names: tuple[str, ...] = ()  # what else a table or a config may call the family

    @property
    def scalars(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def columns(self) -> list[tuple[str, ...]]:
        """What a table needs: one column from each of these groups."""
        groups = [
            (name, *(other.name for other in self.parameters if other.instead_of == name))
            for name, _, instead_of in self.parameters
            if instead_of is None
        ]
        return groups + [(name,) for name in self.entry_columns]


def outside(values: np.ndarray, low: float, high: float, message: str) -> Fault:
    return Fault(~((values >= low) & (values <= high)), values, message)


def not_finite(cells: Cells, what: str) -> Fault:
    largest = cells.reduce(np.maximum, np.abs(cells.values))
    return outside(largest, 0, MAX_VALUE, f"{what} of size {{:g}}. Give finite numbers.")

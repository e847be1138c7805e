"""What was known at each forecast's origin. A method that learns from the past asks `History`."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from daskrecon.core.options import FROM_RESIDUALS
from daskrecon.linalg.covariance import Correlation, Covariance, correlation, factorise, fill_gaps

FEWEST_PAST_ERRORS = 20


class Windows(NamedTuple):
    """Tables of time × series, and each row's window in one. Rows that can, share a table."""

    values: np.ndarray  # table × time × column; NaN where nothing is known
    of_row: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    series: np.ndarray  # of each column, ascending
    times: np.ndarray | None = None  # of past errors: their positions among the base's times

    @classmethod
    def whole(cls, values: np.ndarray, of_row: np.ndarray, series: np.ndarray) -> "Windows":
        start = np.zeros_like(of_row)
        return cls(values, of_row, start, start + values.shape[1], series)

    @classmethod
    def up_to(cls, values: np.ndarray, of_row: np.ndarray, n_known: np.ndarray) -> "Windows":
        """From the base's first times, of which each row had seen `n_known` at its origin.

        Empty times at either end are cut, so that they have no effect on a block's fingerprint.
        """
        observed = ~np.isnan(values).all(axis=2)
        through = np.maximum.accumulate(observed * np.arange(1, observed.shape[1] + 1), axis=1)
        stop = np.pad(through, ((0, 0), (1, 0)))[of_row, n_known]
        first = int(observed.any(axis=0).argmax()) if observed.size else 0
        values, stop = values[:, first : max(stop.max(), first)], np.maximum(stop - first, 0)
        return cls(values, of_row, np.zeros_like(stop), stop, np.arange(values.shape[2]))

    def place(self, row: int) -> tuple[int, int, int]:
        return self.of_row[row], self.start[row], self.stop[row]

    def at(self, row: int) -> np.ndarray:
        table, start, stop = self.place(row)
        return self.values[table, start:stop]

    def select(self, rows: np.ndarray, series: np.ndarray) -> "Windows":
        """Only these rows and series, and the tables and times that they use."""
        used, of_row = np.unique(self.of_row[rows], return_inverse=True)
        first, start, stop = self.start[rows].min(), self.start[rows], self.stop[rows]
        kept = np.flatnonzero(np.isin(series, self.series))
        values = self.values[:, first : stop.max()]
        values = values.take(self.series.searchsorted(series[kept]), axis=2)[used]
        times = None if self.times is None else self.times[first : stop.max()]
        return Windows(values, of_row, start - first, stop - first, kept, times)


@dataclass(frozen=True)
class History:
    """What each row of a block knew at its origin. It holds only what the job's methods use."""

    n_series: int
    residuals: Windows | None = None  # as given, and so the same at every origin
    past_errors: Windows | None = None  # of earlier forecasts, in place of residuals
    past_actuals: Windows | None = None
    covariance: Windows | None = None  # as given: series × series, NaN for one that is left out
    _first_row: int = 0
    _errors: dict[Hashable, "Errors"] = field(default_factory=dict)

    def errors(self, row: int) -> "Errors":
        """Rows that know the same get the same object, and so share the work on it."""
        row, windows = row + self._first_row, self.past_errors or self.residuals
        key = windows and windows.place(row), self.covariance and self.covariance.place(row)
        if key not in self._errors:
            if self.past_errors:  # no later row goes back to an earlier window
                self._errors.clear()
            times = windows.times if windows else None
            self._errors[key] = Errors(
                self.n_series,
                values=windows.at(row) if windows else None,
                columns=windows.series if windows else np.arange(self.n_series),
                given=self.covariance.at(row) if self.covariance else None,
                fewest_times=FEWEST_PAST_ERRORS if self.past_errors else 0,
                times=times[slice(*windows.place(row)[1:])]
                if windows and times is not None
                else None,
            )
        return self._errors[key]

    def actuals(self, row: int) -> np.ndarray:
        """Time × series, from the first actual to the last that was known."""
        assert self.past_actuals is not None
        values = self.past_actuals.at(row + self._first_row)
        return values[np.isnan(values).all(axis=1).argmin() :] if len(values) else values

    def from_row(self, first: int) -> "History":
        """The same, with the rows counted from this one."""
        return replace(self, _first_row=self._first_row + first)

    def select(self, rows: np.ndarray, series: np.ndarray) -> "History":
        residuals, past_errors, actuals, covariance = (
            windows and windows.select(rows, series)
            for windows in (self.residuals, self.past_errors, self.past_actuals, self.covariance)
        )
        if residuals:
            values = residuals.values[:, ~np.isnan(residuals.values).all(axis=(0, 2))]
            residuals = Windows.whole(values, residuals.of_row, residuals.series)
        if covariance:
            values = covariance.values.take(series, axis=1)
            covariance = Windows.whole(values, covariance.of_row, covariance.series)
        actuals = actuals and Windows.up_to(actuals.values, actuals.of_row, actuals.stop)
        return History(series.size, residuals, past_errors, actuals, covariance)

    def given_arrays(self) -> Iterator[tuple[str, np.ndarray]]:
        """The residuals and the covariance, for a fingerprint."""
        for name, windows in (("residual", self.residuals), ("covariance", self.covariance)):
            if windows:
                yield from ((name, a) for a in (windows.values, windows.of_row, windows.series))


@dataclass
class Errors:
    """What one origin knew of the forecasts' errors: some of them, or their covariance."""

    n_series: int
    values: np.ndarray | None  # time × column, with NaN in the gaps
    columns: np.ndarray  # the series of each, ascending
    given: np.ndarray | None  # series × series
    fewest_times: int  # with fewer, the forecasts are taken as independent
    times: np.ndarray | None = None  # of past errors: their positions among the base's times
    learned: dict[Hashable, Any] = field(default_factory=dict)  # by methods, under their own keys

    @cached_property
    def n_times(self) -> int:
        return 0 if self.values is None else int((~np.isnan(self.values).all(axis=1)).sum())

    @property
    def usable(self) -> bool:
        return self.n_times >= max(self.fewest_times, 1)

    @cached_property
    def filled(self) -> np.ndarray:
        """Series × time, with the gaps filled, and 0 for a series that has none."""
        assert self.values is not None
        errors = np.zeros((self.n_series, self.n_times))
        errors[self.columns] = fill_gaps(self.values).T
        errors[np.isnan(errors[:, 0])] = 0.0
        return errors

    @cached_property
    def known(self) -> np.ndarray:
        """The series that have errors other than 0."""
        return np.asarray(self.filled.any(axis=1))

    @cached_property
    def factors(self) -> np.ndarray:
        """Rows of length 1, or 0, whose products are the errors' uncentred correlations."""
        length = np.sqrt(np.einsum("ij,ij->i", self.filled, self.filled))
        factors = self.filled / np.where(length > 0, length, 1.0)[:, None]
        if self.n_times > self.n_series:  # the same products, from fewer columns
            return np.ascontiguousarray(np.linalg.qr(factors.T, mode="r")).T
        return factors

    def covariance(
        self,
        choice: str | None,
        scale: str,
        variance: np.ndarray,
        series: np.ndarray | None = None,
        held: np.ndarray | None = None,
    ) -> tuple[Covariance, float]:
        """Σ among `series` (or all), whose own variances are given, and its residual times.

        `choice` and `scale` are a method's options `covariance` and `scale`. The series that are
        `held` keep their own variance whatever the scale. By default those are the ones with
        none, so that a pinned forecast stays pinned.
        """
        choice = choice or ("independent" if self.values is None else "shrink")
        if choice != "given" and choice not in FROM_RESIDUALS:
            return Covariance.independent(variance), np.nan
        found = self._correlation(
            choice == "given", np.arange(variance.size) if series is None else series
        )
        if choice != "given" and found.n_times < self.fewest_times:
            return Covariance.independent(variance), found.n_times
        known = ~np.isnan(found.mean_square) & ~(variance == 0 if held is None else held)
        if choice == "given" or scale == "residuals":
            variance = np.where(known, found.mean_square, variance)
        shrinkage = {"shrink": found.shrinkage, "diagonal": 1.0}.get(choice, 0.0)
        n_times = np.nan if choice == "given" else found.n_times
        if shrinkage == 1:
            return Covariance.independent(variance), n_times
        rest = 1 - (1 - shrinkage) * found.explained
        own = variance * np.where(rest > 1e-12, rest, 0.0)
        return Covariance(
            own, np.sqrt((1 - shrinkage) * variance), found.factors, variance
        ), n_times

    def _correlation(self, given: bool, series: np.ndarray) -> Correlation:
        key = "correlation", given, series.tobytes()
        if key not in self.learned:
            self.learned[key] = self._from_given(series) if given else self._from_values(series)
        return self.learned[key]

    def _from_given(self, series: np.ndarray) -> Correlation:
        assert self.given is not None
        return factorise(self.given[np.ix_(series, series)])

    def _from_values(self, series: np.ndarray) -> Correlation:
        assert self.values is not None
        if np.array_equal(series, self.columns):
            return correlation(self.values)
        has_column = np.isin(series, self.columns)
        found = correlation(self.values[:, self.columns.searchsorted(series[has_column])])
        factors = np.zeros((series.size, found.factors.shape[1]))
        padded = (factors, np.zeros(series.size), np.full(series.size, np.nan))
        for whole, part in zip(padded, found, strict=False):
            whole[has_column] = part
        return Correlation(*padded, found.shrinkage, found.n_times)

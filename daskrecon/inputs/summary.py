"""The read-only pass: refuse bad values, and note what can be judged only over the whole base."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon.distributions.families import FAMILIES
from daskrecon.distributions.families.family import Cells
from daskrecon.errors import InputError
from daskrecon.inputs.block import Block
from daskrecon.inputs.input_warnings import InputWarnings, find_input_warnings
from daskrecon.limits import MAX_VALUE
from daskrecon.methods.mint.covariance import standardise


@dataclass(frozen=True)
class Workload:
    """In whole numbers, so that the order in which blocks are merged cannot matter."""

    rows: int = 0
    spans: np.ndarray | int = 0  # by series, summed over the rows

    def merge(self, other: "Workload") -> "Workload":
        return Workload(self.rows + other.rows, self.spans + other.spans)

    @property
    def mean_span(self) -> np.ndarray:
        return np.divide(self.spans, max(self.rows, 1))


@dataclass(frozen=True)
class InputSummary:
    """The arrays have an entry for each series, in order of name, and merge by their maximum."""

    has_forecast: np.ndarray
    has_values: np.ndarray  # samples or quantiles
    not_counts: np.ndarray  # some of them are negative or not whole
    mean: np.ndarray
    reach: np.ndarray  # mean + 10 standard deviations, also of the sum of its bottoms
    span: np.ndarray  # the counts that it is spread over
    workload: Workload
    input_warnings: InputWarnings

    def merge(self, other: "InputSummary") -> "InputSummary":
        merged: dict[str, Any] = {}
        for name, own in vars(self).items():
            theirs = getattr(other, name)
            merged[name] = (
                np.maximum(own, theirs) if isinstance(own, np.ndarray) else own.merge(theirs)
            )
        return InputSummary(**merged)

    @classmethod
    def of_nothing(cls, n_series: int) -> "InputSummary":
        no, zero = np.zeros(n_series, bool), np.zeros(n_series)
        return cls(no, no, no, zero, zero, zero, Workload(), InputWarnings())


def summarise_input(block: Block) -> InputSummary:
    hierarchy = block.hierarchy
    n_series, n_uppers = len(hierarchy.series), len(hierarchy.uppers)
    has_forecast, has_values, not_counts = np.zeros((3, n_series), bool)
    mean, variance, span = np.zeros((3, block.n_rows * n_series))
    for name, cells in block.given.items():
        family, series = FAMILIES[name], cells.index % n_series
        with np.errstate(divide="ignore"):
            for fault in family.faults(cells):
                for bad in np.flatnonzero(fault.where)[:1]:
                    raise _refusal(block, cells.index[bad], fault.message.format(fault.values[bad]))
            mean[cells.index], variance[cells.index], span[cells.index] = family.extent(cells)
        has_forecast[series] = True
        if family.counts is None:
            odd = (cells.values < 0) | (cells.values != np.rint(cells.values))
            has_values[series] = True
            not_counts[series[cells.reduce(np.logical_or, odd)]] = True
    _check_draws(block)
    _check_observations(block)
    _check_covariance(block)

    mean, variance, span = (np.abs(part).reshape(-1, n_series) for part in (mean, variance, span))
    input_warnings = find_input_warnings(block, mean, variance)
    sum_mean = hierarchy._sum_magnitudes(mean[:, n_uppers:])
    sum_variance = hierarchy._sum_variances(variance[:, n_uppers:])
    reach = np.maximum(mean + 10 * np.sqrt(variance), sum_mean + 10 * np.sqrt(sum_variance))
    span = np.maximum(span, 18 * np.sqrt(sum_variance))
    workload = Workload(block.n_rows, np.ceil(span).sum(axis=0))
    mean, reach, span = (part.max(axis=0) for part in (mean, reach, span))
    return InputSummary(
        has_forecast,
        has_values,
        not_counts,
        mean,
        reach,
        span,
        workload,
        input_warnings,
    )


def _refusal(block: Block, cell: int, message: str) -> InputError:
    return InputError(f"{block.source}: {block.place_of_cell(cell)}: {message}")


def _check_draws(block: Block) -> None:
    cells = block.given.get("samples")
    if cells is not None and block.settings.counts:
        for bad in np.flatnonzero(cells.reduce(np.minimum, cells.values) < -0.5)[:1]:
            message = "it has a negative draw, which is no count. Leave out `counts: true`."
            raise _refusal(block, cells.index[bad], message)
    if cells is not None and block.settings.joint:
        _check_joint(block, cells)


def _check_joint(block: Block, cells: Cells) -> None:
    """The bottoms of a reconciliation must have the same samples."""
    rows, series = np.divmod(cells.index, len(block.hierarchy.series))
    bottom = series >= len(block.hierarchy.uppers)
    scattered = np.sin(1 + cells.labels)  # sets of labels that differ do not add up alike
    signature = cells.reduce(np.add, scattered)[bottom]
    differs = (np.diff(rows[bottom]) == 0) & (np.diff(signature) != 0)
    for bad in np.flatnonzero(differs)[:1]:
        before, cell = cells.index[bottom][bad : bad + 2]
        other = block.hierarchy.series[before % len(block.hierarchy.series)]
        message = f"its samples are not those of {other!r}. `joint: true` needs the same for all."
        raise _refusal(block, cell, message)


def _check_observations(block: Block) -> None:
    for bad in np.flatnonzero(np.abs(block.actual) > MAX_VALUE)[:1]:
        message = f"actual is {block.actual.flat[bad]:g}. Give a finite number, or leave it empty."
        raise _refusal(block, bad, message)
    if block.residuals is None:
        return
    values, _, series = block.residuals
    largest = np.fmax.reduce(np.abs(values), axis=(0, 1), initial=0.0)
    for column in np.flatnonzero(largest > MAX_VALUE)[:1]:
        raise InputError(
            f"{block.source}: series {block.hierarchy.series[series[column]]!r} has a residual "
            f"of size {largest[column]:g}. Give finite numbers, or leave it empty."
        )


def _check_covariance(block: Block) -> None:
    if block.covariance is None:
        return
    for index, matrix in enumerate(block.covariance.values):
        known = ~np.isnan(matrix.diagonal())
        matrix = matrix[np.ix_(known, known)]
        sigma = np.sqrt(np.abs(matrix.diagonal()))
        if not (np.abs(matrix) <= MAX_VALUE).all():
            fault = "has a gap or an infinite value"
        elif (np.abs(matrix - matrix.T) > 1e-6 * np.outer(sigma, sigma)).any():
            fault = "is not symmetric"
        elif (
            (matrix.diagonal() < 0).any()
            or matrix[sigma == 0].any()
            or (np.linalg.eigvalsh(standardise(matrix)).min(initial=0.0) < -1e-6)
        ):
            fault = "is not positive semi-definite"
        else:
            continue
        place = block.place(int(np.flatnonzero(block.covariance.of_row == index)[0]))
        raise InputError(f"{block.source}: {place}: covariance {fault}. Correct the matrix.")

"""The read-only pass: refuse bad values, and note what can be judged only over the whole base."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from daskrecon.core.errors import InputError, listing
from daskrecon.core.limits import FEWEST_POINT_ERRORS, MAX_VALUE
from daskrecon.distributions.families import FAMILIES, POINT_FAMILIES
from daskrecon.distributions.family import Cells
from daskrecon.engine.activity import has_forecast, varies
from daskrecon.engine.block import Block, Structures, label_text, parts_of
from daskrecon.engine.dataset import Inputs
from daskrecon.engine.findings import Finding, InputWarnings, WideUppers, find_input_warnings
from daskrecon.linalg.covariance import standardise


@dataclass(frozen=True)
class Workload:
    """The size of the work, for estimating its cost.

    It is counted in whole numbers, so that the order in which blocks are merged cannot matter.
    """

    rows: int = 0  # with any forecast; the others cost next to nothing
    spans: np.ndarray | int = 0  # by series, summed over the rows

    def merge(self, other: "Workload") -> "Workload":
        return Workload(self.rows + other.rows, self.spans + other.spans)

    @property
    def mean_span(self) -> np.ndarray:
        return np.divide(self.spans, max(self.rows, 1))


@dataclass(frozen=True)
class InputSummary:
    """What the checks of the input found.

    Each array has an entry for each series, in order of name. Two summaries merge by taking the
    larger entry.
    """

    has_forecast: np.ndarray
    has_values: np.ndarray  # samples or quantiles
    not_counts: np.ndarray  # some of them are negative or not whole
    mean: np.ndarray
    reach: np.ndarray  # mean + 10 standard deviations, also of the sum of its bottoms
    span: np.ndarray  # how many counts its distribution is spread over
    bare: np.ndarray  # a point forecast with too few residuals to get a spread
    pinned: np.ndarray  # a Gaussian of sigma 0 whose bottoms are not all certain
    workload: Workload
    input_warnings: InputWarnings
    active: np.ndarray  # in some reconciliation that has forecasts
    structures: Structures = field(default_factory=Structures)  # empty if there is only one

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
        return cls(no, no, no, zero, zero, zero, no, no, Workload(), InputWarnings(), no)

    def placed(self, series: np.ndarray, n_series: int) -> "InputSummary":
        """Widen a summary of some series to all `n_series`. `series` gives their positions."""

        def spread(values: Any) -> np.ndarray:
            whole = np.zeros(n_series, values.dtype)
            whole[series[: values.size]] = values  # some arrays hold only the uppers
            return whole

        wide = WideUppers(*map(spread, self.input_warnings.wide_uppers))
        return replace(
            self,
            **{name: spread(own) for name, own in vars(self).items() if type(own) is np.ndarray},  # type: ignore[arg-type]
            workload=Workload(self.workload.rows, spread(self.workload.spans)),
            input_warnings=replace(self.input_warnings, wide_uppers=wide),
        )


def summarise_input(block: Block) -> InputSummary:
    if not varies(block.hierarchy, block.settings):
        return _summarise(block)
    times, n_series = block.labels["time"], len(block.hierarchy.series)
    found, left_out = (
        InputSummary.of_nothing(n_series),
        has_forecast(block.given, block.actual.shape),
    )
    first_time: dict[Any, Any] = {}
    for part in parts_of(block):
        found = found.merge(_summarise(part.block).placed(part.series, n_series))
        own = np.ix_(part.rows, part.series)
        if (forecast := part.rows[left_out[own].any(axis=1)]).size:
            first_time.setdefault(part.key, times[forecast[0] * times.size // block.n_rows])
        left_out[own] = False
    inactive = Finding.of(block, np.flatnonzero(left_out))
    input_warnings = replace(found.input_warnings, inactive=inactive)
    return replace(found, input_warnings=input_warnings, structures=Structures(first_time))


def _summarise(block: Block) -> InputSummary:
    """Check and summarise a block that has one fixed hierarchy."""
    hierarchy = block.hierarchy
    n_series, n_uppers = len(hierarchy.series), len(hierarchy.uppers)
    forecast, has_values, not_counts = np.zeros((3, n_series), bool)
    mean, variance, span = np.zeros((3, block.n_rows * n_series))
    for name, cells in block.given.items():
        family, series = FAMILIES[name], cells.index % n_series
        with np.errstate(divide="ignore"):
            for fault in family.faults(cells):
                if fault.where.any():
                    bad = fault.where.argmax()
                    raise _refusal(block, cells.index[bad], fault.message.format(fault.values[bad]))
            mean[cells.index], variance[cells.index], span[cells.index] = family.extent(cells)
        forecast[series] = True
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
    n_forecast = int(has_forecast(block.given, block.actual.shape).any(axis=1).sum())
    workload = Workload(n_forecast, np.ceil(span).sum(axis=0))
    mean, reach, span = (part.max(axis=0) for part in (mean, reach, span))
    return InputSummary(
        forecast,
        has_values,
        not_counts,
        mean,
        reach,
        span,
        _bare_points(block),
        _pinned(block, sum_variance),
        workload,
        input_warnings,
        np.full(n_series, bool(block.given)),
    )


def _bare_points(block: Block) -> np.ndarray:
    n_series = len(block.hierarchy.series)
    bare = np.zeros(n_series, bool)
    points = [block.given[name].index for name in POINT_FAMILIES if name in block.given]
    if points and block.history.residuals:
        values, of_row, _, _, columns, _ = block.history.residuals
        enough = np.zeros((len(values), n_series), bool)
        enough[:, columns] = (~np.isnan(values)).sum(axis=1) >= FEWEST_POINT_ERRORS
        rows, series = np.divmod(np.concatenate(points), n_series)
        bare[series[~enough[of_row[rows], series]]] = True
    return bare


def _pinned(block: Block, sum_variance: np.ndarray) -> np.ndarray:
    pinned = np.zeros(sum_variance.shape, bool)
    if cells := block.given.get("gaussian"):
        pinned.flat[cells.index] = cells.scalars["sigma"] == 0
    return np.logical_or.reduce(pinned & (sum_variance > 0))


def _refusal(block: Block, cell: int, message: str) -> InputError:
    return InputError(f"{block.source}: {block.place_of_cell(cell)}: {message}")


def _check_draws(block: Block) -> None:
    cells = block.given.get("samples")
    if cells is not None and block.settings.counts:
        negative = cells.reduce(np.minimum, cells.values) < -0.5
        if negative.any():
            message = "it has a negative draw, which is no count. Leave out `counts: true`."
            raise _refusal(block, cells.index[negative.argmax()], message)
    if cells is not None and block.settings.joint:
        _check_joint(block, cells)


def _check_joint(block: Block, cells: Cells) -> None:
    """The bottoms of a reconciliation must have the same samples."""
    rows, series = np.divmod(cells.index, len(block.hierarchy.series))
    bottom = series >= len(block.hierarchy.uppers)
    labels = np.array([own.tobytes() for own, _ in cells.entries()], object)[bottom]
    differs = (np.diff(rows[bottom]) == 0) & (labels[1:] != labels[:-1])
    if differs.any():
        bad = differs.argmax()
        before, cell = cells.index[bottom][bad : bad + 2]
        other = block.hierarchy.series[before % len(block.hierarchy.series)]
        message = f"its samples are not those of {other!r}. `joint: true` needs the same for all."
        raise _refusal(block, cell, message)


def _check_observations(block: Block) -> None:
    too_large = np.abs(block.actual) > MAX_VALUE
    if too_large.any():
        bad = int(too_large.argmax())
        message = f"actual is {block.actual.flat[bad]:g}. Give a finite number, or leave it empty."
        raise _refusal(block, bad, message)
    if block.history.residuals is None:
        return
    values, *_, series, _ = block.history.residuals
    largest = np.fmax.reduce(np.abs(values), axis=(0, 1), initial=0.0)
    if (largest > MAX_VALUE).any():
        column = (largest > MAX_VALUE).argmax()
        raise InputError(
            f"{block.source}: series {block.hierarchy.series[series[column]]!r} has a residual "
            f"of size {largest[column]:g}. Give finite numbers, or leave it empty."
        )


def _check_covariance(block: Block) -> None:
    if block.history.covariance is None:
        return
    for index, matrix in enumerate(block.history.covariance.values):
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
        place = block.place(int(np.flatnonzero(block.history.covariance.of_row == index)[0]))
        raise InputError(f"{block.source}: {place}: covariance {fault}. Correct the matrix.")


# ---
# Saying why no reconciliation has a forecast for each of its bottoms.


_TIMES_AT_ONCE = 16


def no_result(inputs: Inputs) -> InputError:
    """Build the error for such a run. The base is read only until an example is found."""
    example, lacking = "", ""
    for place, present, absent in _rows(inputs):
        if not example and absent:
            lacking = absent[0]
            example = (
                f" At {place}, there is one for {listing(present, 3)}, but none for "
                f"{listing(absent, 3)}."
            )
        elif lacking in present:
            example += f" {lacking!r} has one at {place}."
            break
    return InputError(
        f"{inputs.source}: no reconciliation has a forecast for every bottom, so there would be "
        f"no result.{example} Forecast all series for the same times, from the same origin. If a "
        "series does not exist where it has no forecast, set `absent: inactive`."
    )


def _rows(inputs: Inputs) -> Iterator[tuple[str, list[str], list[str]]]:
    """For each reconciliation with forecasts: where it is, and its bottoms with and without one."""
    for start in range(0, inputs.sizes["time"], _TIMES_AT_ONCE):
        region = {"time": slice(start, start + _TIMES_AT_ONCE)}
        block = inputs.read(region, history=False)
        origins = np.full(block.n_rows, np.nan)
        if "origin" in inputs.base:
            origin = inputs.base["origin"].variable.isel(region, missing_dims="ignore")
            origins = origin.set_dims(dict(zip(block.labels, block.shape, strict=True))).values
        for part in parts_of(block, forecast_only=True):
            bottoms = np.array(part.block.hierarchy.bottoms, object)
            given = has_forecast(part.block.given, part.block.actual.shape)[:, -bottoms.size :]
            for row, has in zip(part.rows, given, strict=True):
                if has.any():
                    place = block.place(int(row)) + _origin_text(origins.flat[row])
                    yield place, bottoms[has].tolist(), bottoms[~has].tolist()


def _origin_text(origin: np.generic) -> str:
    if pd.isna(origin):
        return ""
    return (
        f" (origin {label_text(origin if origin.dtype.kind == 'M' else origin.astype(np.int64))})"
    )

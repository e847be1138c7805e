"""Turning a block into what methods take: built forecasts, covariances and random keys."""

import hashlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.core.limits import FEWEST_POINT_ERRORS, MAX_SPAN
from daskrecon.distributions import building, families
from daskrecon.distributions.families import nearest_count
from daskrecon.distributions.family import Cells
from daskrecon.distributions.forecasts import CURVE, Forecasts, is_count, moments
from daskrecon.distributions.random import substreams
from daskrecon.distributions.transforms import counts_from_zero, shifted
from daskrecon.engine.block import Block, Part, parts_of
from daskrecon.hierarchy import Hierarchy
from daskrecon.hierarchy.nesting import Nesting
from daskrecon.history import History, Windows
from daskrecon.methods.batch import Batch
from daskrecon.scores.marginals import MEAN, QUANTILES
from daskrecon.scores.record import Record

_TABLE_ENTRIES = 2**23  # how many probabilities are tabulated at a time


def batches(block: Block, counts: Mapping[str, bool]) -> Iterator[tuple[slice, Batch]]:
    """The block, which is one of `parts_with_errors`, a stretch of rows at a time."""
    hierarchy, settings = block.hierarchy, block.settings
    is_count, nesting = _is_count(block, counts), Nesting(hierarchy)
    for rows, given, forecasts in built_in_stretches(block.given, block.n_rows, is_count):
        joint = partial(_joint_draws, given, hierarchy, is_count) if settings.joint else None
        history = block.history.from_row(rows.start)
        if "nbinom_point" in given:
            forecasts = _spread_counts(forecasts, given["nbinom_point"], block, rows.start)
        normal, points = forecasts, _points(given, forecasts)
        without_errors = points
        if points.any():
            forecasts, normal, without_errors = spread_points(forecasts, points, history)
        batch = Batch(
            nesting,
            forecasts,
            partial(_smooth_uppers, forecasts, normal, given, hierarchy, is_count),
            settings.samples,
            history,
            joint,
            settings.nonnegative,
            points,
            point_without_errors=without_errors,
            joint_uppers=joint and partial(_joint_uppers, given, hierarchy, is_count),
        )
        yield rows, batch


def parts_with_errors(block: Block, counts: Mapping[str, bool]) -> Iterator[Part]:
    """The parts that have forecasts. Past errors are worked out first, so that they share them."""
    if earlier := block.earlier:
        errors, is_count = earlier.actual.copy(), _is_count(block, counts)
        for rows, _, forecasts in built_in_stretches(earlier.given, len(errors), is_count):
            errors[rows] -= moments(forecasts)[0]
        series = np.arange(is_count.size)
        window = np.zeros_like(earlier.start), earlier.start, earlier.stop
        past_errors = Windows(errors[None, earlier.usable], *window, series, earlier.times)
        block = replace(
            block, history=replace(block.history, past_errors=past_errors), earlier=None
        )
    return parts_of(block, forecast_only=True)


def _is_count(block: Block, counts: Mapping[str, bool]) -> np.ndarray:
    return np.fromiter(map(counts.get, block.hierarchy.series), bool)


def _smooth_uppers(
    forecasts: Forecasts,
    normal: Forecasts,
    given: Mapping[str, Cells],
    hierarchy: Hierarchy,
    is_count: np.ndarray,
) -> Forecasts:
    """The forecasts in the form that conditioning needs, with the uppers smoothed.

    An upper that is a point forecast takes its `normal` form, whose density is nowhere 0.
    """
    if normal is not forecasts:
        is_upper = np.arange(len(hierarchy.series)) < len(hierarchy.uppers)
        fields = (np.where(is_upper, *pair) for pair in zip(normal[:-1], forecasts, strict=False))
        forecasts = Forecasts._make([*fields, forecasts.values])
    return building.smooth_uppers(forecasts, given, hierarchy, is_count)


def _points(given: Mapping[str, Cells], forecasts: Forecasts) -> np.ndarray:
    points = np.zeros(forecasts.kind.shape, bool)
    if "point" in given:
        points.flat[given["point"].index] = True
    return points


def built_in_stretches(
    given: Mapping[str, Cells], n_rows: int, is_count: np.ndarray
) -> Iterator[tuple[slice, dict[str, Cells], Forecasts]]:
    """Build the forecasts for a stretch of rows at a time.

    A few quantiles of a count can expand to a long table, so all rows at once may not fit in
    memory.
    """
    n_series, entries = is_count.size, np.zeros(n_rows)
    for name, cells in given.items():
        family = families.FAMILIES[name]
        if name not in families.FAMILIES and family.counts:  # a combination of counts is a table
            entries += np.bincount(cells.index // n_series, family.extent(cells).span, n_rows)
        elif family.entries is not None:
            tabulated = family.counts or is_count[cells.index % n_series]
            span = np.where(tabulated, family.extent(cells).span, 4 * cells.lengths)
            entries += np.bincount(cells.index // n_series, span, n_rows)
        elif name == "point":
            entries += ENTRIES_EACH * np.bincount(cells.index // n_series, minlength=n_rows)
    stretch = (np.cumsum(entries) - entries) // _TABLE_ENTRIES
    edges = np.flatnonzero(np.diff(stretch, prepend=-1, append=-1)).tolist()
    for start, stop in pairwise(edges):
        part = {name: c.between(start * n_series, stop * n_series) for name, c in given.items()}
        yield slice(start, stop), part, building.build(part, stop - start, is_count)


def _joint_draws(
    given: Mapping[str, Cells], hierarchy: Hierarchy, is_count: np.ndarray, row: int
) -> np.ndarray:
    n_series, n_uppers = is_count.size, len(hierarchy.uppers)
    cells = given["samples"].between(row * n_series + n_uppers, (row + 1) * n_series)
    draws = cells.values.reshape(n_series - n_uppers, -1)
    return np.where(is_count[n_uppers:, None], nearest_count(draws), draws)


def _joint_uppers(
    given: Mapping[str, Cells], hierarchy: Hierarchy, is_count: np.ndarray, row: int
) -> np.ndarray:
    """The uppers' draws, where they carry the same sample numbers as the bottoms'."""
    n_series, n_uppers = is_count.size, len(hierarchy.uppers)
    cells = given["samples"].between(row * n_series, (row + 1) * n_series)
    numbers = cells.labels[cells.pointer[-2] :]
    draws = np.full((n_uppers, numbers.size), np.nan)
    for upper, (labels, values) in zip(
        cells.index[cells.index < n_uppers], cells.entries(), strict=False
    ):
        if np.array_equal(labels, numbers):
            draws[upper] = nearest_count(values) if is_count[upper] else values
    return draws


def row_keys(block: Block, method: str) -> np.ndarray:
    """A key for each row's random streams, from the seed and the labels, never the position."""
    keys = np.array(_hash(f"{block.settings.seed} {method}"), np.uint64)
    rows = np.arange(block.n_rows) if block.rows is None else block.rows
    positions = np.unravel_index(rows, block.shape)
    for (dim, labels), position in zip(block.labels.items(), positions, strict=True):
        if labels.dtype.kind in "iMm":
            numbers = labels[position].astype(np.int64).astype(np.uint64)
        else:
            numbers = np.array([_number(label) for label in labels.tolist()], np.uint64)[position]
        keys = substreams(keys, numbers ^ np.uint64(_hash(dim)))
    return keys


def _number(label: object) -> int:
    """A label as an integer, for a random key.

    3, 3.0 and "3" give the same number, since a label's type depends on the other labels.
    """
    if isinstance(label, float) and label.is_integer():
        return int(label) % 2**64
    if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", str(label)):
        return int(str(label)) % 2**64
    return _hash(str(label))


def _hash(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")


# ---
# Giving point forecasts a distribution: the point plus its series' residuals or past errors.
#
# The errors are centred, so that the mean stays the point. They are scaled so that the variance is
# their mean square, in which a bias counts as spread, as it does in MinT.


_LEVELS = (1 - np.cos(np.linspace(0, np.pi, 33))) / 2  # closest in the tails
ENTRIES_EACH = 2 * _LEVELS.size


def spread_points(
    forecasts: Forecasts, points: np.ndarray, history: History
) -> tuple[Forecasts, Forecasts, np.ndarray]:
    """The forecasts with a spread for the `points`, which are row × series and start with none.

    Also returns the same with those as Gaussians, and the points that have too few errors.
    """
    sigma, curved, lacking = forecasts.b.copy(), np.zeros_like(points), points.copy()
    knots, previous = [forecasts.values], None
    for row in np.flatnonzero(points.any(axis=1)).tolist():
        errors = history.errors(row)
        if errors.values is None or len(errors.values) < FEWEST_POINT_ERRORS:
            continue
        if errors is not previous:
            previous, (shape, size) = errors, _error_quantiles(errors.values)
        columns = np.flatnonzero(points[row, errors.columns] & ~np.isnan(size))
        series = errors.columns[columns]
        sigma[row, series], lacking[row, series] = size[columns], False
        columns = columns[shape[columns].any(axis=1)]  # errors that are all alike have no shape
        series = errors.columns[columns]
        curved[row, series] = True
        values = forecasts.a[row, series, None] + size[columns, None] * shape[columns]
        knots.append(np.hstack([np.broadcast_to(_LEVELS, values.shape), values]).ravel())

    stop = forecasts.values.size + ENTRIES_EACH * curved.cumsum().reshape(curved.shape)
    spread = Forecasts(
        np.where(curved, CURVE, forecasts.kind),
        np.where(curved, 0.0, forecasts.a),
        np.where(curved, 0.0, sigma),
        np.where(curved, stop - ENTRIES_EACH, forecasts.start),
        np.where(curved, stop, forecasts.stop),
        np.concatenate(knots),
    )
    return spread, forecasts._replace(b=sigma), lacking


def _spread_counts(forecasts: Forecasts, points: Cells, block: Block, first_row: int) -> Forecasts:
    """Give each of these counts its errors' mean square as its variance, once it has errors."""
    sigma, previous = np.zeros_like(forecasts.a), None
    for row in np.unique(points.index // sigma.shape[1]).tolist():
        errors = block.history.errors(first_row + row)
        if errors.values is None or len(errors.values) < FEWEST_POINT_ERRORS:
            continue
        if errors is not previous:
            previous, size = errors, np.nan_to_num(_error_quantiles(errors.values)[1])
        sigma[row, errors.columns] = size
    mu, alpha = families.nbinom_with(forecasts.a.flat[points.index], sigma.flat[points.index])
    span = families.nbinom_extent(mu, alpha).span
    if span.max(initial=0) > MAX_SPAN:
        place = block.place_of_cell(first_row * sigma.shape[1] + points.index[span.argmax()])
        raise InputError(
            f"{block.source}: {place}: its errors spread it over {span.max():,.0f} counts, past "
            f"the limit of {MAX_SPAN:,}. Correct them, or set `family: point`."
        )
    dispersion = forecasts.b.copy()
    dispersion.flat[points.index] = alpha
    return forecasts._replace(b=dispersion)


def _error_quantiles(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each series' quantiles, standardised, and its root mean square (NaN with too few errors)."""
    ordered = np.sort(errors.T, axis=1)  # NaN sorts last
    count = (~np.isnan(ordered)).sum(axis=1)
    np.nan_to_num(ordered, copy=False)
    size = np.sqrt(np.einsum("ij,ij->i", ordered, ordered) / np.maximum(count, 1))
    last = np.maximum(count - 1, 0)[:, None]
    rank = (_LEVELS * last).astype(np.int64)
    low, high = (np.take_along_axis(ordered, at, 1) for at in (rank, np.minimum(rank + 1, last)))
    shape = low + (_LEVELS * last - rank) * (high - low) - ordered[:, :1]

    # The moments of a quantile function that is straight between its knots.
    mass = np.diff(_LEVELS)
    shape -= ((shape[:, :-1] + shape[:, 1:]) / 2 * mass).sum(axis=1, keepdims=True)
    start, stop = shape[:, :-1], shape[:, 1:]
    spread = np.sqrt(((start * start + start * stop + stop * stop) / 3 * mass).sum(axis=1))
    shape /= np.where(spread > 0, spread, 1.0)[:, None]
    return shape, np.where(count >= FEWEST_POINT_ERRORS, size, np.nan)


# ---
# Sums of which a part is already observed, such as this year's total in April.
#
# The methods reconcile what remains, u − observed = A b, and the observed part is added back to
# their results. No score changes when a forecast and its actual move together.


_ROUNDING_NOISE = 1e-9  # relative


def without_observed(batch: Batch, observed: np.ndarray, block: Block, first_row: int) -> Batch:
    """The batch with each upper's forecast less its observed part."""
    counts, whole = is_count(batch.forecasts.kind), np.rint(observed)
    fractions = counts & (np.abs(observed - whole) > _ROUNDING_NOISE * np.abs(observed))
    if fractions.any():
        row, series = np.argwhere(fractions)[0]
        raise InputError(
            f"{block.source}: {block.place(first_row + row, series)}: its forecast is of a count, "
            f"but its actuals so far add up to {observed[row, series]:g}. Correct them."
        )
    observed, uppers = np.where(counts, whole, observed), slice(batch.nesting.n_uppers)
    draws = batch.joint_uppers
    return replace(
        batch,
        forecasts=shifted(batch.forecasts, observed),
        smooth_uppers=lambda: shifted(batch.smoothed_uppers, observed),
        joint_uppers=draws and (lambda row: draws(row) - observed[row, uppers, None]),
        partly_observed=observed != 0,
    )


def without_negative_counts(batch: Batch) -> Batch:
    """Stop a kept count from ending below what is already observed.

    Any probability below the observed value is moved up to it.
    """
    return replace(batch, forecasts=counts_from_zero(batch.forecasts))


def add_observed(record: Record, observed: np.ndarray) -> None:
    summary, pmf, draws = record.marginals.summary, record.marginals.pmf, record.sink.kept
    summary[..., MEAN] += observed
    summary[..., QUANTILES:] += observed[..., None]
    draws += observed[..., None]
    if pmf.size:
        remaining = np.arange(pmf.shape[2]) - np.rint(observed).astype(np.int64)[..., None]
        moved = np.take_along_axis(pmf, remaining.clip(0, pmf.shape[2] - 1), axis=2)
        pmf[:] = moved * (remaining >= 0)

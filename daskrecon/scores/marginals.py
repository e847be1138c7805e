"""Reducing one series' distribution to the few numbers that are kept of it.

A method hands over a pmf, a Gaussian, a base forecast or draws. For the actual y, PIT is
P(X < y) + P(X = y) / 2, and AT_ACTUAL is P(X = y).
"""

import math
from typing import NamedTuple

import numpy as np

from daskrecon.distributions.continuous import (
    LEVEL_SLACK,
    SAME_VALUE,
    Curve,
    curve_below,
    curve_crps,
    curve_moments,
    curve_quantile,
    floored_crps,
    floored_moments,
    gaussian_crps,
)
from daskrecon.distributions.counts import PackedPmfs, TruncatedPmf, take, total
from daskrecon.distributions.forecasts import (
    CURVE,
    FLOORED,
    GAUSSIAN,
    MISSING,
    NBINOM,
    TABLE,
    Forecast,
    as_curve,
    cumulants,
    pmf_of,
)
from daskrecon.runtime.jit import kernel, vector_kernel

MEAN, VARIANCE, CRPS, PIT, AT_ACTUAL, QUANTILES = range(6)  # the last axis of `summary`

_LEAST_ATOM = 1e-9  # a smaller jump in a curve's CDF is rounding


class Marginals(NamedTuple):
    """The quantile levels to record, and arrays over reconciliation × series."""

    levels: np.ndarray  # ascending
    normal_quantiles: np.ndarray  # at those levels
    actual: np.ndarray
    summary: np.ndarray  # × the numbers named above, ending with each quantile
    pmf: np.ndarray  # × count; empty unless the pmfs are to be kept


@kernel
def record_pmf(marginals: Marginals, row: int, series: int, pmf: TruncatedPmf) -> None:
    """`pmf` need not be normalised."""
    first, values = pmf
    out, levels = marginals.summary[row, series], marginals.levels
    mass = total(values)
    out[MEAN], out[VARIANCE] = _moments(values, mass)
    out[MEAN] += first

    # CRPS is ∫ (F(x) − [x ≥ y])² dx, and F is flat from one count to the next.
    actual = marginals.actual[row, series] - first
    score = max(-actual, 0.0) + max(actual - (values.size - 1), 0.0)
    scale, so_far, level = 1 / mass, 0.0, 0
    for index in range(values.size - 1):
        so_far += values[index]
        cdf = so_far * scale
        while level < levels.size and cdf >= levels[level] - LEVEL_SLACK:
            out[QUANTILES + level] = first + index
            level += 1
        before = min(max(actual - index, 0.0), 1.0)
        score += before * cdf * cdf + (1 - before) * (1 - cdf) ** 2
    for rest in range(level, levels.size):
        out[QUANTILES + rest] = first + values.size - 1
    if math.isnan(actual):
        out[CRPS] = out[PIT] = out[AT_ACTUAL] = np.nan
    else:
        n_below = int(min(max(np.ceil(actual), 0.0), values.size))
        at_actual = values[n_below] * scale if n_below == actual and n_below < values.size else 0.0
        out[CRPS], out[AT_ACTUAL] = score, at_actual
        out[PIT] = min(total(values[:n_below]) * scale + at_actual / 2, 1.0)

    kept = marginals.pmf
    for count in range(kept.shape[2]):
        inside = 0 <= count - first < values.size
        kept[row, series, count] = values[count - first] * scale if inside else 0.0


@vector_kernel
def _moments(values: np.ndarray, mass: float) -> tuple[float, float]:
    mean = variance = 0.0
    for index in range(values.size):
        mean += values[index] * np.int32(index)
    mean /= mass
    for index in range(values.size):
        variance += values[index] * (np.int32(index) - mean) ** 2
    return mean, variance / mass


@kernel
def record_gaussians(
    marginals: Marginals, row: int, mean: np.ndarray, variance: np.ndarray
) -> None:
    for series in range(mean.size):
        _record_gaussian(marginals, row, series, mean[series], math.sqrt(variance[series]))


@kernel
def _record_gaussian(marginals: Marginals, row: int, series: int, mu: float, sigma: float) -> None:
    out = marginals.summary[row, series]
    out[MEAN], out[VARIANCE] = mu, sigma * sigma
    actual = marginals.actual[row, series]
    out[CRPS] = gaussian_crps(mu, sigma, actual)
    if sigma == 0 and abs(actual - mu) <= SAME_VALUE * abs(mu):
        out[PIT], out[AT_ACTUAL] = 0.5, 1.0
    else:
        out[PIT] = math.erfc((mu - actual) / (sigma * math.sqrt(2))) / 2
        out[AT_ACTUAL] = np.nan if math.isnan(out[PIT]) else 0.0
    for level in range(marginals.levels.size):
        out[QUANTILES + level] = mu + sigma * marginals.normal_quantiles[level]


def record_forecast(marginals: Marginals, row: int, series: int, forecast: Forecast) -> None:
    # Counts and the rest have a kernel each, so that a job compiles only what it has.
    record = record_count if forecast.kind in (NBINOM, TABLE) else record_continuous
    record(marginals, row, series, forecast)


@kernel
def record_count(marginals: Marginals, row: int, series: int, forecast: Forecast) -> None:
    record_pmf(marginals, row, series, pmf_of(forecast))
    out = marginals.summary[row, series]
    _, out[MEAN], out[VARIANCE] = cumulants(forecast, 0.0)


@kernel
def record_continuous(marginals: Marginals, row: int, series: int, forecast: Forecast) -> None:
    out = marginals.summary[row, series]
    if forecast.kind == GAUSSIAN:
        _record_gaussian(marginals, row, series, forecast.a, forecast.b)
    elif forecast.kind == FLOORED:
        mu, sigma, actual = forecast.a, forecast.b, marginals.actual[row, series]
        _record_gaussian(marginals, row, series, mu, sigma)
        out[MEAN], out[VARIANCE] = floored_moments(mu, sigma)
        out[CRPS] = floored_crps(mu, sigma, actual)
        if actual <= 0:
            out[AT_ACTUAL] = out[PIT] if actual == 0 else 0.0
            out[PIT] = out[AT_ACTUAL] / 2
        for level in range(QUANTILES, out.size):
            out[level] = max(out[level], 0.0)
    elif forecast.kind == CURVE:
        shape, actual = as_curve(forecast), marginals.actual[row, series]
        out[MEAN], out[VARIANCE] = curve_moments(shape)
        out[CRPS] = curve_crps(shape, actual)
        below = curve_below(shape, actual)
        jump = curve_below(shape, np.nextafter(actual, np.inf)) - below
        out[AT_ACTUAL] = 0.0 if jump < _LEAST_ATOM else jump
        out[PIT] = below + out[AT_ACTUAL] / 2
        for level in range(marginals.levels.size):
            out[QUANTILES + level] = curve_quantile(shape, marginals.levels[level])
    elif forecast.kind != MISSING:
        raise ValueError("this kernel has no case for this kind of forecast")


def histogram(counts: np.ndarray) -> TruncatedPmf:
    first, last = int(counts.min()), int(counts.max())
    times = np.zeros(last - first + 1, np.int64)
    _count(np.ascontiguousarray(counts, np.float64), first, times)
    return TruncatedPmf(first, times / counts.size)


@kernel
def _count(counts: np.ndarray, first: int, times: np.ndarray) -> None:
    for index in range(counts.size):
        times[np.uint64(int(counts[index]) - first)] += 1


def record_sample(
    marginals: Marginals, row: int, series: int, draws: np.ndarray, counts: bool
) -> None:
    """The empirical distribution of equally weighted draws."""
    if counts:
        record_pmf(marginals, row, series, histogram(draws))
    else:
        _record_sorted(marginals, int(row), int(series), np.sort(draws).astype(float, copy=False))


@kernel
def _record_sorted(marginals: Marginals, row: int, series: int, ordered: np.ndarray) -> None:
    out, actual, size = marginals.summary[row, series], marginals.actual[row, series], ordered.size
    median = ordered[size // 2]  # sums about it keep a constant exact, and lose few digits
    shift = squares = half_spread = distance = 0.0
    below = through = 0
    for index in range(size):
        value = ordered[index]
        centred = value - median
        shift += centred
        squares += centred * centred
        half_spread += centred * (2.0 * index + 1 - size)
        distance += abs(value - actual)
        below += value < actual
        through += value <= actual
    out[MEAN], out[VARIANCE] = median + shift / size, max(squares / size - (shift / size) ** 2, 0.0)
    out[CRPS] = distance / size - half_spread / size**2
    if not math.isnan(actual):
        out[PIT], out[AT_ACTUAL] = (below + through) / (2 * size), (through - below) / size
    for level in range(marginals.levels.size):
        rank = math.ceil((marginals.levels[level] - LEVEL_SLACK) * size) - 1
        out[QUANTILES + level] = ordered[max(rank, 0)]


# ---
# Summaries of draws that come a tile at a time, in memory that does not grow with the draws.


MOST_HELD = 2**24  # draws that are held one by one, over all series
_BINS = 256
_BIN_SCALE = 2.0  # half of the bins lie within this many mean distances of the centre
_SUM, _SQUARES, _LEAST, _MOST, _BELOW, _AT, _ZEROS = range(7)


class Sketches(NamedTuple):
    """Histograms that take any value, in bins that widen with the distance from a centre.

    A value lies at t / (1 + |t|) between −1 and 1, where t is that distance over the scale.
    """

    centre: np.ndarray
    scale: np.ndarray
    counts: np.ndarray  # series × bin, without the draws that are exactly 0
    exact: np.ndarray  # series × the numbers named above, of which the sums are about the centre


class MarginalDraws:
    """The draws of every series so far. `reach` is a count that few of a series' draws exceed.

    Small counts go into exact histograms. The other draws are held while they are few, and
    are otherwise sketched. A sketch's moments and PIT are exact.
    """

    def __init__(
        self, marginals: Marginals, row: int, whole: np.ndarray, reach: np.ndarray, n_draws: int
    ) -> None:
        self.marginals, self.row, self.whole, self.reach = marginals, row, whole, reach
        many = np.where(whole, np.minimum(reach, n_draws), n_draws).sum() > MOST_HELD
        binned = whole & (reach < (4 * _BINS if many else n_draws))
        sketched = ~binned & many & ~(whole & (marginals.pmf.size > 0))
        self.binned, self.sketched = np.flatnonzero(binned), np.flatnonzero(sketched)
        self.held = np.flatnonzero(~binned & ~sketched)
        pointer = np.append(0, np.cumsum(reach[binned].astype(np.int64) + 1))
        first = np.zeros(self.binned.size, np.int64)
        self.histograms = PackedPmfs(first, pointer, np.zeros(pointer[-1], np.int32))
        self.outliers: list[tuple[np.ndarray, np.ndarray]] = []  # places in `binned`, and values
        self.sketches: Sketches | None = None
        self.draws, self.n_added = np.empty((self.held.size, n_draws)), 0

    def add(self, values: np.ndarray) -> None:
        """Take a tile of series × draw."""
        self.draws[:, self.n_added : self.n_added + values.shape[1]] = values[self.held]
        self.n_added += values.shape[1]
        places = np.flatnonzero(_count_tile(self.histograms, self.binned, values))
        if places.size:
            rows, widths = values[self.binned[places]], np.diff(self.histograms.pointer)[places]
            outside = (rows < 0) | (rows >= widths[:, None])
            self.outliers.append((places[outside.nonzero()[0]], rows[outside].astype(float)))
        if self.sketched.size:
            self.sketches = self.sketches or self._new_sketches(values[self.sketched].astype(float))
            _sketch_tile(self.sketches, self.sketched, self.marginals.actual[self.row], values)

    def _new_sketches(self, values: np.ndarray) -> Sketches:
        centre = np.median(values, axis=1)
        distance = np.abs(values - centre[:, None])
        # Of the draws that differ from it, as those of a series that is mostly 0 may all be alike.
        n_apart, fallback = np.count_nonzero(distance, axis=1), self.reach[self.sketched] / 10
        spread = np.divide(distance.sum(axis=1), n_apart, out=fallback, where=n_apart > 1)
        exact = np.zeros((len(values), _ZEROS + 1))
        exact[:, _LEAST], exact[:, _MOST] = np.inf, -np.inf
        counts = np.zeros((len(values), _BINS), np.int32)
        return Sketches(centre, _BIN_SCALE * np.where(spread > 0, spread, 1.0), counts, exact)

    def record(self) -> None:
        marginals, row = self.marginals, self.row
        _record_histograms(marginals, row, self.binned, self.histograms)
        if self.outliers:
            places, values = map(np.concatenate, zip(*self.outliers, strict=True))
            order = np.argsort(places, kind="stable")
            distinct, starts = np.unique(places[order], return_index=True)
            for place, extra in zip(distinct, np.split(values[order], starts[1:]), strict=True):
                counts = self.histograms.values[slice(*self.histograms.pointer[place : place + 2])]
                draws = np.append(np.repeat(np.arange(counts.size), counts), extra)
                record_sample(marginals, row, int(self.binned[place]), draws, True)
        if self.sketches:
            _record_sketches(marginals, row, self.sketched, self.sketches, self.n_added)
            counted = self.sketched[self.whole[self.sketched]]
            quantiles = marginals.summary[row, :, QUANTILES:]
            quantiles[counted] = np.rint(quantiles[counted])
        # Sorting gives the same summary as a histogram, and is quicker for widely spread counts.
        needs_pmf = self.whole & (marginals.pmf.size > 0)
        for series, draws in zip(self.held.tolist(), self.draws, strict=True):
            record_sample(marginals, row, series, draws, needs_pmf[series])


@kernel
def _count_tile(histograms: PackedPmfs, binned: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Add the draws to their histograms, and say which series had some that did not fit."""
    overflows, counts = np.zeros(binned.size, np.bool_), histograms.values
    for place in range(binned.size):
        series, start = np.uint64(binned[place]), np.uint64(histograms.pointer[place])
        width = np.uint64(histograms.pointer[place + 1]) - start
        if values.shape[1] < 256 and width >= 8:
            # Counts under 8 are tallied in the bytes of one word, which runs in SIMD lanes.
            word = seen = np.uint64(0)
            for draw in range(values.shape[1]):
                count = np.uint64(np.int64(values[series, draw]))
                word += np.uint64(1) << ((count & np.uint64(7)) << np.uint64(3))
                seen |= count
            if seen < 8:
                for count in range(np.uint64(8)):  # type: ignore[assignment]
                    counts[start + count] += np.uint8(word >> (count << np.uint64(3)))
                continue
        for draw in range(values.shape[1]):
            count = np.uint64(np.int64(values[series, draw]))  # a negative one becomes huge
            if count < width:
                counts[start + count] += 1
            else:
                overflows[place] = True
    return overflows


@kernel
def _record_histograms(
    marginals: Marginals, row: int, binned: np.ndarray, histograms: PackedPmfs
) -> None:
    for place in range(binned.size):
        counts = take(histograms, place).values
        size = counts.size
        while size > 1 and counts[size - 1] == 0:
            size -= 1
        record_pmf(marginals, row, binned[place], TruncatedPmf(0, counts[:size].astype(np.float64)))


@vector_kernel
def _sketch_tile(
    sketches: Sketches, sketched: np.ndarray, actuals: np.ndarray, values: np.ndarray
) -> None:
    bins, counts, exact = np.empty(values.shape[1], np.int32), sketches.counts, sketches.exact
    for place in range(sketched.size):
        series = np.uint64(sketched[place])
        centre, scale, actual = sketches.centre[place], sketches.scale[place], actuals[series]
        summed = squares = 0.0
        below = at = zeros = 0
        for draw in range(bins.size):
            value = values[series, draw]
            distance = value - centre
            summed, squares = summed + distance, squares + distance * distance
            below, at, zeros = (
                below + (value < actual),
                at + (value == actual),
                zeros + (value == 0),
            )
            bins[draw] = min((distance / (scale + abs(distance)) + 1) * (_BINS / 2), _BINS - 1.0)
        least, most = exact[place, _LEAST], exact[place, _MOST]
        for draw in range(bins.size):
            value = values[series, draw]
            counts[place, np.uint32(bins[draw])] += value != 0
            least, most = min(least, value), max(most, value)
        exact[place, _LEAST], exact[place, _MOST] = least, most
        exact[place, _SUM] += summed
        exact[place, _SQUARES] += squares
        exact[place, _BELOW] += below
        exact[place, _AT] += at
        exact[place, _ZEROS] += zeros


@kernel
def _record_sketches(
    marginals: Marginals, row: int, sketched: np.ndarray, sketches: Sketches, size: int
) -> None:
    for place, series in enumerate(sketched):
        out, actual = marginals.summary[row, series], marginals.actual[row, series]
        exact, curve = sketches.exact[place], _as_curve(sketches, place, size)
        shift = exact[_SUM] / size
        out[MEAN] = sketches.centre[place] + shift
        out[VARIANCE] = max(exact[_SQUARES] / size - shift**2, 0.0)
        if not math.isnan(actual):
            out[CRPS], out[AT_ACTUAL] = curve_crps(curve, actual), exact[_AT] / size
            out[PIT] = (exact[_BELOW] + exact[_AT] / 2) / size
        for level in range(marginals.levels.size):
            out[QUANTILES + level] = curve_quantile(curve, marginals.levels[level])


@kernel
def _as_curve(sketches: Sketches, place: int, size: int) -> Curve:
    """The draws spread evenly over each bin, with an atom for those at 0."""
    exact, centre, scale = sketches.exact[place], sketches.centre[place], sketches.scale[place]
    least, most, zeros = exact[_LEAST], exact[_MOST], exact[_ZEROS] / size
    levels, values = np.zeros(_BINS + 3), np.full(_BINS + 3, least)
    knot, so_far = 1, 0.0
    for index in range(_BINS):
        position, mass = 2 * (index + 1) / _BINS - 1, sketches.counts[place, index] / size
        end = min(max(centre + scale * position / (1 - abs(position)), least), most)
        if zeros and (end > 0 or index == _BINS - 1):
            start = values[knot - 1]
            before = so_far + (mass * start / (start - end) if start < 0 else 0.0)
            levels[knot], levels[knot + 1] = before, before + zeros
            values[knot] = values[knot + 1] = 0.0
            knot, so_far, zeros = knot + 2, so_far + zeros, 0.0
        so_far += mass
        levels[knot], values[knot], knot = so_far, end, knot + 1
    levels[knot - 1] = 1.0
    return Curve(levels[:knot], values[:knot], 0.0, 0.0)

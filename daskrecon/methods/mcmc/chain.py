"""One Metropolis–Hastings chain over the bottoms, with the uppers' sums kept up to date."""

import math
from typing import NamedTuple

import numpy as np

from daskrecon.distributions.counts import PackedPmfs, TruncatedPmf, pack
from daskrecon.distributions.forecasts import (
    MISSING,
    TABLE,
    Forecasts,
    cumulants,
    log_density,
    pick,
    pmf_of,
    support,
)
from daskrecon.distributions.random import Key, substream, uniform
from daskrecon.hierarchy.nesting import Nesting
from daskrecon.runtime.jit import kernel

# ---
# The log densities that the chains look up, tabulated where a chain is likely to go.
#
# An upper that is certain, or has holes, would wall the chains in. They therefore follow a softened
# density q(k) = maxⱼ p(j) · exp(−slope · |k − j|), which is never under p. Keeping a state with
# probability p / q then gives exactly the reconciled distribution.


_SIGMAS = 7
_HALF_WIDTH = 2048  # of a table at most. Counts outside it are worked out as they come.


class Target(NamedTuple):
    """Tables end to end. The count k of a series lies at the place k + `shift`."""

    pointer: np.ndarray
    shift: np.ndarray
    log_p: np.ndarray  # less `peak`
    log_q: np.ndarray
    peak: np.ndarray  # each table's largest log density; −inf if the series can take no value
    low: np.ndarray  # the least count that each series can reach


def tabulate(nesting: Nesting, forecasts: Forecasts, row: int) -> Target:
    centre, sigma, low, high = _extents(forecasts, row)
    bottoms, hierarchy = slice(nesting.n_uppers, None), nesting.hierarchy
    low, high = hierarchy.aggregate(low[bottoms]), hierarchy.aggregate(high[bottoms])
    half = np.minimum(np.ceil(_SIGMAS * sigma) + 8, _HALF_WIDTH)
    centre = np.clip(np.rint(centre), low, high)
    first = np.maximum(centre - half, low).astype(np.int64)
    widths = np.minimum(centre + half, high).astype(np.int64) - first + 1
    pointer = np.concatenate([[0], np.cumsum(widths)])
    (log_p, log_q), peak = np.zeros((2, pointer[-1])), np.zeros(nesting.n_series)
    target = Target(pointer, pointer[:-1] - first, log_p, log_q, peak, low.astype(np.int64))
    _fill(target, forecasts, row)
    return target


@kernel
def _extents(forecasts: Forecasts, row: int) -> np.ndarray:
    """Each series' centre, standard deviation, and least and greatest value."""
    found = np.zeros((4, forecasts.kind.shape[1]))
    for series in range(found.shape[1]):
        forecast = pick(forecasts, row, series)
        if forecast.kind == MISSING:
            continue
        _, centre, variance = cumulants(forecast, 0.0)
        if forecast.kind == TABLE:  # its mean may lie in a hole
            mode = 0
            for index in range(forecast.values.size):
                mode = index if forecast.values[index] > forecast.values[mode] else mode
            centre = forecast.a + mode
        found[0, series], found[1, series] = centre, math.sqrt(variance)
        found[2, series], found[3, series] = support(forecast)
    return found


@kernel
def _fill(target: Target, forecasts: Forecasts, row: int) -> None:
    for series in range(target.peak.size):
        forecast, peak = pick(forecasts, row, series), -np.inf
        if forecast.kind == MISSING:
            continue
        start, stop = target.pointer[series], target.pointer[series + 1]
        for place in range(start, stop):
            target.log_p[place] = log_density(forecast, float(place - target.shift[series]))
            peak = max(peak, target.log_p[place])
        for place in range(start, stop):
            target.log_p[place] -= peak
            target.log_q[place] = target.log_p[place]
        target.peak[series] = peak


@kernel
def soften(target: Target, n_uppers: int, slope: float) -> None:
    log_p, log_q = target.log_p, target.log_q
    for upper in range(n_uppers):
        start, stop = target.pointer[upper], target.pointer[upper + 1]
        log_q[start] = log_p[start]
        for place in range(start + 1, stop):
            log_q[place] = max(log_p[place], log_q[place - 1] - slope)
        for place in range(stop - 2, start - 1, -1):
            log_q[place] = max(log_q[place], log_q[place + 1] - slope)


@kernel
def off_table(
    target: Target, forecasts: Forecasts, row: int, series: int, place: int, slope: float
) -> float:
    """log q at a place outside the series' table. With an infinite slope, that is log p."""
    count = float(place - target.shift[series])
    log_p = log_density(pick(forecasts, row, series), count) - target.peak[series]
    edge = min(max(place, target.pointer[series]), target.pointer[series + 1] - 1)
    return max(log_p, target.log_q[edge] - slope * abs(place - edge))


@kernel
def bottom_cdfs(forecasts: Forecasts, row: int, n_uppers: int) -> PackedPmfs:
    """The running sums of each bottom's base pmf."""
    cdfs = []  # with a comprehension here, Numba drops the writes below as dead code
    for series in range(n_uppers, forecasts.kind.shape[1]):
        first, values = pmf_of(pick(forecasts, row, series))
        for index in range(1, values.size):
            values[index] += values[index - 1]
        cdfs.append(TruncatedPmf(first, values))
    return pack(cdfs)


# ---
# The directions in which a chain moves: each bottom alone, and with others that offset it.
#
# A tight upper lets no bottom move alone. So each bottom is joined, greedily, by the bottoms that
# best undo its effect on the sums: a sibling under one tight upper, or the other corners of a
# rectangle under two that cross. A move's cost is Σ change² / variance over the series it changes.


_MOST_BOTTOMS = 8  # in one move: the corners of a cube
_MOST_CANDIDATES = 256
_NOISE = (0.0, 0.3, 3.0)  # on the log of a partner's cost, for each of a bottom's moves
_FEW_BOTTOMS = 32  # up to this many, even a costly move is kept


class Membership(NamedTuple):
    """Each upper's bottoms, and each bottom's uppers, in CSR form over all series."""

    pointer: np.ndarray
    series: np.ndarray


class Moves(NamedTuple):
    """A step of δ adds δ × `change` to each of a move's series. Its bottoms come first."""

    pointer: np.ndarray
    series: np.ndarray
    change: np.ndarray
    scale: np.ndarray  # the usual largest step, which warm-up tunes


@kernel
def find_moves(key: Key, links: Membership, precision: np.ndarray, n_uppers: int) -> Moves:
    """`precision` is 0 for an upper with no forecast, and infinite for a bottom that is certain."""
    n_bottoms = precision.size - n_uppers
    depth = 0
    for bottom in range(n_uppers, precision.size):
        depth = max(depth, links.pointer[bottom + 1] - links.pointer[bottom])
    room = len(_NOISE) * n_bottoms
    pointer, scale = np.zeros(room + 1, np.int64), np.empty(room)
    series = np.empty(room * _MOST_BOTTOMS * (1 + depth), np.int64)
    change, gaps = np.empty(series.size, np.int64), np.zeros(precision.size, np.int64)
    chosen, n_moves = np.empty(_MOST_BOTTOMS, np.int64), 0
    for lead in range(n_uppers, precision.size):
        for attempt in range(len(_NOISE) if precision[lead] < np.inf else 0):
            chosen[0], size = lead, 1
            cost = alone = _shift(links, precision, gaps, lead, 1)
            if attempt:
                stream = substream(substream(key, lead), attempt)
                size, cost = _offset(stream, links, precision, gaps, chosen, alone, _NOISE[attempt])
            end = pointer[n_moves]
            for index in range(size):
                series[end], change[end], gaps[chosen[index]] = (
                    chosen[index],
                    gaps[chosen[index]],
                    0,
                )
                end += 1
            for index in range(size):
                for link in range(links.pointer[chosen[index]], links.pointer[chosen[index] + 1]):
                    upper = links.series[link]
                    series[end], change[end], gaps[upper] = upper, gaps[upper], 0
                    end += change[end] != 0 and precision[upper] > 0
            if not attempt or (size > 1 and (cost < alone or n_bottoms <= _FEW_BOTTOMS)):
                scale[n_moves] = max(3 / math.sqrt(cost), 1.0)
                n_moves += 1
                pointer[n_moves] = end
    return Moves(pointer[: n_moves + 1], series, change, scale[:n_moves])


@kernel
def _shift(
    links: Membership, precision: np.ndarray, gaps: np.ndarray, bottom: int, sign: int
) -> float:
    """Add `sign` to a bottom and its uppers in `gaps`, and return what that adds to the cost."""
    added = precision[bottom] * (1 + 2 * sign * gaps[bottom])
    gaps[bottom] += sign
    for link in range(links.pointer[bottom], links.pointer[bottom + 1]):
        upper = links.series[link]
        added += precision[upper] * (1 + 2 * sign * gaps[upper])
        gaps[upper] += sign
    return added


@kernel
def _offset(
    key: Key,
    links: Membership,
    precision: np.ndarray,
    gaps: np.ndarray,
    chosen: np.ndarray,
    cost: float,
    noise: float,
) -> tuple[int, float]:
    """Add partners to `chosen[0]`. Return the size and cost of the cheapest move with any."""
    pointer, linked = links
    size, best_size, best_cost, of_bottoms = 1, 1, np.inf, precision[chosen[0]]
    while size < _MOST_BOTTOMS and of_bottoms < best_cost:
        worst, strain = 0, 0.0
        for index in range(size):
            for link in range(pointer[chosen[index]], pointer[chosen[index] + 1]):
                upper = linked[link]
                if precision[upper] * gaps[upper] ** 2 > strain and _width(links, upper) > 1:
                    worst, strain = upper, precision[upper] * gaps[upper] ** 2
        stream, width = substream(key, size), _width(links, worst)
        sign, start = -1 if gaps[worst] > 0 else 1, int(uniform(stream, 0) * width)
        partner, least = -1, np.inf
        for index in range(min(width, _MOST_CANDIDATES) if strain else 0):
            bottom = linked[pointer[worst] + (start + index) % width]
            added = precision[bottom] * math.exp(noise * uniform(stream, 1 + index))
            for link in range(pointer[bottom], pointer[bottom + 1]):
                added += precision[linked[link]] * (1 + 2 * sign * gaps[linked[link]])
            if added < least and gaps[bottom] == 0:
                partner, least = bottom, added
        if partner < 0:
            break
        cost += _shift(links, precision, gaps, partner, sign)
        chosen[size], of_bottoms = partner, of_bottoms + precision[partner]
        size += 1
        if cost < best_cost:
            best_size, best_cost = size, max(cost, of_bottoms)  # large terms cancel inexactly
    for index in range(best_size, size):
        _shift(links, precision, gaps, chosen[index], -gaps[chosen[index]])
    return best_size, best_cost


@kernel
def _width(links: Membership, upper: int) -> int:
    return links.pointer[upper + 1] - links.pointer[upper]


# ---
# The chain's steps.


# Of every 16 proposals, those numbered below each bound are of that kind. The rest are steps of
# up to the move's tuned scale.
_REDRAW = 6  # the move's first bottom is drawn afresh from its base forecast
_ANY_SCALE = 7  # a step of any size up to the width of that forecast, which jumps over holes
_SWAP = 8  # two bottoms trade values, as when either could take an extreme total

_GROW, _SHRINK = 1.1, 0.94  # these balance when 39% of steps are accepted


class ChainSetup(NamedTuple):
    """What the chains of one reconciliation share."""

    forecasts: Forecasts
    row: int
    target: Target
    moves: Moves
    schedule: np.ndarray  # the moves of one sweep in order, some of them several times
    cdfs: PackedPmfs


@kernel
def advance(
    setup: ChainSetup,
    slope: float,
    key: Key,
    counts: np.ndarray,
    sweeps: int,
    thin: int,
    out: np.ndarray,
) -> int:
    """Advance `counts` by up to `sweeps` sweeps, and return how many states were kept.

    Every `thin`-th kept state fills a row of `out`, draw × bottom, and the chain stops when that is
    full. If `thin` is 0, nothing is stored, and the moves' scales are tuned.
    """
    forecasts, row, target, moves, schedule, cdfs = setup
    pointer, shift, log_q, low = target.pointer, target.shift, target.log_q, target.low
    entries, series_of, change, scale = moves
    cdf_first, cdf_pointer, cdf = cdfs
    n_uppers = counts.size - cdf_first.size
    places, proposed = np.empty(counts.size, np.int64), np.empty(counts.size)
    now = np.zeros(counts.size)  # each series' log q
    for series in range(counts.size):
        places[series] = counts[series] + shift[series]
    _excess(setup, slope, places, counts.size, now)

    kept = 0
    for sweep in range(sweeps):
        stream, kinds = substream(key, 2 * sweep), substream(key, 2 * sweep + 1)
        for turn in range(schedule.size):
            move = np.uint64(schedule[turn])
            # Unsigned indices spare Numba's test for negative ones.
            start, stop = np.uint64(entries[move]), np.uint64(entries[move + np.uint64(1)])
            lead, second = np.uint64(series_of[start]), start + np.uint64(1)
            # Neighbouring turns share a kind, so that the processor predicts the branches below.
            kind = np.int64(substream(kinds, turn >> 5) & np.uint64(15))
            u, level = uniform(stream, 2 * turn), uniform(stream, 2 * turn + 1)
            sign, size = 2 * (u > 0.5) - 1, abs(2 * u - 1)
            count, bottom = places[lead] - shift[lead], np.uint64(np.int64(lead) - n_uppers)
            width = cdf_pointer[bottom + np.uint64(1)] - cdf_pointer[bottom]
            if kind < _REDRAW:
                place, left = cdf_pointer[bottom], width
                u *= cdf[np.uint64(place + left - 1)]
                while left > 1:
                    half = left >> 1
                    place += half * (cdf[np.uint64(place + half - 1)] < u)
                    left -= half
                step = cdf_first[bottom] + place - cdf_pointer[bottom] - count
            elif kind < _ANY_SCALE:
                step = sign * int(float(width) ** size)
            elif kind < _SWAP and second < stop and change[second] == -1:
                step = places[series_of[second]] - shift[series_of[second]] - count
            else:
                step = sign * (1 + int(size * scale[move]))
            if step == 0:
                continue

            gain = 0.0
            for entry in range(start, stop):
                moved = np.uint64(series_of[entry])
                place = places[moved] + step * change[entry]
                if pointer[moved] <= place < pointer[moved + np.uint64(1)]:
                    value = log_q[np.uint64(place)]
                elif place - shift[moved] < low[moved]:
                    gain = -np.inf
                    break
                else:
                    softness = slope if series_of[entry] < n_uppers else np.inf
                    value = off_table(
                        target, forecasts, row, int(series_of[entry]), place, softness
                    )
                proposed[moved] = value
                gain += value - now[moved]
            if kind < _REDRAW:  # the proposal has already weighed the first bottom's own forecast
                gain -= proposed[lead] - now[lead]
            accepted = gain >= 0 or (gain > -40 and level < math.exp(gain))
            if accepted:
                for entry in range(start, stop):
                    moved = np.uint64(series_of[entry])
                    places[moved] += step * change[entry]
                    now[moved] = proposed[moved]
            if thin == 0 and kind >= _SWAP:
                scale[move] = max(scale[move] * (_GROW if accepted else _SHRINK), 1.0)

        excess = _excess(setup, slope, places, n_uppers, now)
        if uniform(stream, 2 * schedule.size) < math.exp(-excess):
            kept += 1
            if thin and kept % thin == 0:
                for series in range(n_uppers, counts.size):
                    out[kept // thin - 1, series - n_uppers] = places[series] - shift[series]
                if kept // thin == out.shape[0]:
                    break
    for series in range(counts.size):
        counts[series] = places[series] - shift[series]
    return kept


@kernel
def _excess(
    setup: ChainSetup, slope: float, places: np.ndarray, stop: int, log_q: np.ndarray
) -> float:
    """Fill in log q for the series before `stop`, and return the sum of their log(q / p)."""
    forecasts, row, target = setup.forecasts, setup.row, setup.target
    n_uppers, excess = places.size - setup.cdfs.first.size, 0.0
    for series in range(stop):
        place = places[series]
        if target.pointer[series] <= place < target.pointer[series + 1]:
            log_q[series], log_p = target.log_q[place], target.log_p[place]
        elif forecasts.kind[row, series] == MISSING:
            continue
        else:
            log_q[series] = log_p = off_table(target, forecasts, row, series, place, np.inf)
            if series < n_uppers:
                log_q[series] = off_table(target, forecasts, row, series, place, slope)
        excess += log_q[series] - log_p
    return excess

"""One Metropolis–Hastings chain over the bottoms, with the uppers' sums kept up to date."""

import math
from typing import NamedTuple

import numpy as np

from daskrecon.distributions.forecasts import MISSING, Forecasts
from daskrecon.distributions.random import Key, substream, uniform
from daskrecon.distributions.truncated_pmf import PackedPmfs
from daskrecon.methods.mcmc.moves import Moves
from daskrecon.methods.mcmc.target import Target, off_table
from daskrecon.runtime.jit import kernel

# Of every 16 proposals, those numbered below each bound are of that kind. The rest are steps of
# up to the move's tuned scale.
_REDRAW = 6  # the move's first bottom is drawn afresh from its base forecast
_ANY_SCALE = 7  # a step of any size up to the width of that forecast, which jumps over holes
_SWAP = 8  # two bottoms trade values, as when either could take an extreme total

_GROW, _SHRINK = 1.1, 0.94  # these balance when 39% of steps are accepted


class Sampler(NamedTuple):
    """What the chains of one reconciliation share."""

    forecasts: Forecasts
    row: int
    target: Target
    moves: Moves
    schedule: np.ndarray  # the moves of one sweep in order, some of them several times
    cdfs: PackedPmfs


@kernel
def advance(
    sampler: Sampler,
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
    forecasts, row, target, moves, schedule, cdfs = sampler
    pointer, shift, log_q, low = target.pointer, target.shift, target.log_q, target.low
    entries, series_of, change, scale = moves
    cdf_first, cdf_pointer, cdf = cdfs
    n_uppers = counts.size - cdf_first.size
    places, proposed = np.empty(counts.size, np.int64), np.empty(counts.size)
    now = np.zeros(counts.size)  # each series' log q
    for series in range(counts.size):
        places[series] = counts[series] + shift[series]
    _excess(sampler, slope, places, counts.size, now)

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

        excess = _excess(sampler, slope, places, n_uppers, now)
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
    sampler: Sampler, slope: float, places: np.ndarray, stop: int, log_q: np.ndarray
) -> float:
    """Fill in log q for the series before `stop`, and return the sum of their log(q / p)."""
    forecasts, row, target = sampler.forecasts, sampler.row, sampler.target
    n_uppers, excess = places.size - sampler.cdfs.first.size, 0.0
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

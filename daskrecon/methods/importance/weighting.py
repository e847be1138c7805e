"""Weighting draws by an upper's forecast, and resampling them."""

import math
from typing import NamedTuple

import numpy as np

from daskrecon.core.flags import Status
from daskrecon.distributions.counts import TruncatedPmf, total
from daskrecon.distributions.forecasts import (
    MISSING,
    Forecast,
    Forecasts,
    cumulants,
    log_density,
    pick,
    pmf_of,
)
from daskrecon.distributions.random import (
    BELOW_ONE,
    Key,
    binomial,
    invert,
    make_sampler,
    shuffle,
    substream,
    uniform,
)
from daskrecon.runtime.jit import kernel
from daskrecon.scores.marginals import record_pmf
from daskrecon.scores.record import ESS, LOG_COHERENCE, STATUS, Record
from daskrecon.scores.sink import DrawSink, add_series, close_tile, open_tile

LEAST_ESS = 200
LEAST_ESS_SHARE = 0.01


@kernel
def is_low(ess: float, samples: int) -> bool:
    return ess < LEAST_ESS or ess < LEAST_ESS_SHARE * samples


@kernel
def weigh(
    forecast: Forecast, sums: np.ndarray, whole: bool, logs: bool
) -> tuple[np.ndarray, float]:
    """The forecast's density at each sum over the largest of them, and the log of that largest.

    Whole sums repeat, so each distinct one is evaluated once. `logs` leaves the weights as logs.
    """
    least = greatest = sums[0]
    for value in sums:
        least, greatest = min(least, value), max(greatest, value)
    weights = np.empty(sums.size)
    if not whole or greatest - least > 4 * sums.size:
        for index in range(sums.size):
            weights[index] = log_density(forecast, sums[index])
        return weights, scale_logs(weights, logs)

    table = np.full(int(greatest - least) + 1, -np.inf)
    for value in sums:
        table[int(value - least)] = 0.0
    for index in range(table.size):
        if table[index] == 0:
            table[index] = log_density(forecast, least + index)
    top = scale_logs(table, logs)
    for index in range(sums.size):
        weights[index] = table[int(sums[index] - least)]
    return weights, top


@kernel
def scale_logs(values: np.ndarray, logs: bool) -> float:
    """Subtract the largest, so that a far-off upper cannot underflow them all, and return it."""
    top = -np.inf
    for value in values:
        top = max(top, value)
    for index in range(values.size if top > -np.inf else 0):
        values[index] = values[index] - top if logs else math.exp(values[index] - top)
    return top


@kernel
def resample(key: Key, weights: np.ndarray, size: int) -> np.ndarray:
    """Systematic resampling. Of `size` draws, those from ends[i] to ends[i + 1] copy particle i."""
    running, mass = np.empty(weights.size), 0.0
    for index in range(weights.size):
        mass += weights[index]
        running[index] = mass
    offset, ends = uniform(key, 0), np.zeros(weights.size + 1, np.int32)
    later = ends[1:]
    for index in range(weights.size):  # only 32-bit integers convert in SIMD lanes
        later[index] = np.int32(min(running[index] / mass * size + offset, float(size)))
    return ends


@kernel
def pick_particles(key: Key, weights: np.ndarray, size: int) -> np.ndarray:
    """The indices of `size` resampled particles, shuffled so that copies do not stay together."""
    ends, picks = resample(key, weights, size), np.empty(size, np.int32)
    for index in range(weights.size):
        for draw in range(ends[index], ends[index + 1]):
            picks[draw] = index
    shuffle(substream(key, 1), picks)
    return picks


# ---
# Importance sampling of a few counts under one upper.
#
# Among 100,000 draws of small counts, few vectors are distinct. We draw those with their
# multiplicities, a bottom at a time, by splitting each group multinomially. That is the same
# distribution as drawing every vector, and the cost follows the distinct ones.


MOST_BOTTOMS = 16

_LOW_ESS = int(Status.low_ess)


class Groups(NamedTuple):
    """Draws that agree on the bottoms so far. There can be as many groups as draws."""

    parent: np.ndarray  # bottom × group: the group that it split from
    place: np.ndarray  # bottom × group: its count, as an index into that bottom's pmf
    size: np.ndarray  # 2 × group, used in turn: the number of draws
    total: np.ndarray  # 2 × group, likewise: the sum of their places


def make_room(n_bottoms: int, samples: int) -> Groups:
    parent, place = np.empty((2, n_bottoms, samples), np.uint32)
    return Groups(parent, place, *np.empty((2, 2, samples), np.uint32))


@kernel
def reconcile(
    forecasts: Forecasts, rows: np.ndarray, keys: np.ndarray, groups: Groups, record: Record
) -> None:
    """A row in which every weight is 0 is left with an ESS of 0."""
    n_bottoms, samples = groups.parent.shape
    for row in rows:
        pmfs, sizes = [], np.ones(n_bottoms + 1, np.int64)
        groups.size[0, 0], groups.total[0, 0] = samples, 0
        for bottom in range(n_bottoms):
            forecast = pick(forecasts, row, 1 + bottom)
            pmfs.append(pmf_of(forecast))
            few = 6 + 10 * math.sqrt(cumulants(forecast, 0.0)[2])
            key = substream(keys[row], bottom)
            sizes[bottom + 1] = _split_groups(key, pmfs[bottom], few, groups, bottom, sizes[bottom])

        totals = groups.total[n_bottoms % 2, : sizes[-1]]
        draws = groups.size[n_bottoms % 2, : sizes[-1]]
        first = 0
        for pmf in pmfs:
            first += pmf.first
        least, greatest = _least_and_greatest(totals)
        weights, log_scale = _weights(pick(forecasts, row, 0), first, totals, least, greatest)
        diagnostics = record.diagnostics[row]
        if log_scale == -np.inf:
            diagnostics[ESS] = 0.0
            continue
        masses, squares = np.empty(totals.size), np.empty(totals.size)
        for group in range(totals.size):
            weight = weights[np.uint64(totals[group] - least)]
            masses[group] = mass = weight * draws[group]
            squares[group] = mass * weight
        mass = total(masses)
        diagnostics[ESS] = mass**2 / total(squares)
        diagnostics[LOG_COHERENCE] = log_scale + math.log(mass / samples)
        if is_low(diagnostics[ESS], samples):
            diagnostics[STATUS] = _LOW_ESS

        ends = resample(substream(keys[row], n_bottoms), masses, samples)
        if record.sink.wanted[row]:
            _draw(record.sink, row, substream(keys[row], n_bottoms + 1), groups, pmfs, ends)
        counted = _count_copies(ends, totals, least, weights.size)
        record_pmf(record.marginals, row, 0, TruncatedPmf(first + least, counted))
        for bottom in range(n_bottoms - 1, -1, -1):
            pmf, n_groups = pmfs[bottom], sizes[bottom + 1]
            counted = _count_copies(ends, groups.place[bottom, :n_groups], 0, pmf.values.size)
            record_pmf(record.marginals, row, 1 + bottom, TruncatedPmf(pmf.first, counted))
            # Groups lie in the order of their parents, so a parent ends where its last one does.
            parents, later = groups.parent[bottom], ends[1:]
            for group in range(n_groups):
                later[parents[group]] = later[group]


@kernel
def _split_groups(
    key: Key, pmf: TruncatedPmf, few: float, groups: Groups, bottom: int, n_groups: int
) -> int:
    """Split each group by this bottom's count, and return how many groups there then are."""
    sizes, totals = groups.size[bottom % 2], groups.total[bottom % 2]
    new_sizes, new_totals = groups.size[1 - bottom % 2], groups.total[1 - bottom % 2]
    parents, places = groups.parent[bottom], groups.place[bottom]
    sampler = make_sampler(pmf.values, 16 * n_groups)
    hazards, beyond = np.empty(pmf.values.size), 0.0
    for place in range(hazards.size - 1, -1, -1):
        beyond += pmf.values[place]
        hazards[place] = pmf.values[place] / beyond

    made, one, used = np.uint64(0), np.uint64(1), 0
    for group in range(n_groups):
        left, place, so_far = int(sizes[group]), 0, int(totals[group])
        while left > few:  # one binomial takes all the draws with the next count
            hits = binomial(substream(key, used), left, hazards[place])
            used += 1
            if hits:
                parents[made], places[made] = group, place
                new_sizes[made], new_totals[made] = hits, so_far + place
                made += one
            left, place = left - hits, place + 1
        passed = sampler.cdf[place - 1] if place else 0.0
        for _ in range(left):  # the last few are quicker to draw one by one
            place = invert(sampler, min(passed + (1 - passed) * uniform(key, used), BELOW_ONE))
            used += 1
            parents[made], places[made] = group, place
            new_sizes[made], new_totals[made] = 1, so_far + place
            made += one
    return np.int64(made)  # type: ignore[return-value]


@kernel
def _least_and_greatest(totals: np.ndarray) -> tuple[int, int]:
    least = greatest = totals[0]
    for group in range(totals.size):
        least, greatest = min(least, totals[group]), max(greatest, totals[group])
    return np.int64(least), np.int64(greatest)  # type: ignore[return-value]


@kernel
def _weights(
    upper: Forecast, first: int, totals: np.ndarray, least: int, greatest: int
) -> tuple[np.ndarray, float]:
    """The weight of each total from `least` on, over the largest; and the log of that largest."""
    weights = np.full(greatest - least + 1, -np.inf)
    for group in range(totals.size):
        weights[np.uint64(totals[group] - least)] = 0.0
    for index in range(weights.size if upper.kind != MISSING else 0):
        if weights[index] == 0:  # it occurs
            weights[index] = log_density(upper, float(first + least + index))
    return weights, scale_logs(weights, False)


@kernel
def _count_copies(ends: np.ndarray, values: np.ndarray, least: int, size: int) -> np.ndarray:
    """How many of the resampled draws have each of `size` values, given each group's value."""
    counted, later = np.zeros(size, np.int64), ends[1:]
    for group in range(values.size):
        counted[np.uint64(values[group] - least)] += later[group] - ends[group]
    as_floats = np.empty(size)
    for index in range(size):
        as_floats[index] = counted[index]
    return as_floats


@kernel
def _draw(
    sink: DrawSink,
    row: int,
    key: Key,
    groups: Groups,
    pmfs: list[TruncatedPmf],
    ends: np.ndarray,
) -> None:
    tile = open_tile(sink, row, 0, sink.n_draws)
    chosen = _choose_groups(key, ends, sink.n_draws)
    by_bottom, sums = np.empty((len(pmfs), chosen.size)), np.zeros(chosen.size)
    for bottom in range(len(pmfs) - 1, -1, -1):
        parents, places, draws = groups.parent[bottom], groups.place[bottom], by_bottom[bottom]
        first = pmfs[bottom].first
        for draw in range(draws.size):
            draws[draw] = first + np.int64(places[chosen[draw]])
            chosen[draw] = parents[chosen[draw]]
        for draw in range(draws.size):
            sums[draw] += draws[draw]
    add_series(tile, 0, sums)
    for bottom in range(len(pmfs) - 1, -1, -1):
        add_series(tile, 1 + bottom, by_bottom[bottom])
    close_tile(sink, tile)


@kernel
def _choose_groups(key: Key, ends: np.ndarray, size: int) -> np.ndarray:
    """The groups of `size` resampled draws taken at random, by bisection with no branches."""
    samples = ends[-1]
    wanted, chosen = np.empty(size, np.int32), np.zeros(size, np.uint32)
    for draw in range(size):
        wanted[draw] = min(int(uniform(key, draw) * samples), samples - 1)
    among = ends.size - 1
    while among > 1:
        half = np.uint32(among // 2)
        for draw in range(size):
            chosen[draw] += half * np.uint32(ends[chosen[draw] + half] <= wanted[draw])
        among -= among // 2
    return chosen

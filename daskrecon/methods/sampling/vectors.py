"""Importance sampling of a few counts under one upper.

Among 100,000 draws of small counts, few vectors are distinct. We draw those with their
multiplicities, a bottom at a time, by splitting each group multinomially. That is the same
distribution as drawing every vector, and the cost follows the distinct ones.
"""

import math
from typing import NamedTuple

import numpy as np

from daskrecon.distributions.forecasts import MISSING, Forecasts, cumulants, pick, pmf_of
from daskrecon.distributions.random import (
    BELOW_ONE,
    Key,
    binomial,
    invert,
    make_sampler,
    substream,
    uniform,
)
from daskrecon.distributions.truncated_pmf import TruncatedPmf, product, total
from daskrecon.flags import Status
from daskrecon.methods.sampling.weights import is_low, resample, weigh
from daskrecon.runtime.jit import kernel
from daskrecon.scores.energy import EnergyAccumulator, finish_tally, start_tally, tally_series
from daskrecon.scores.marginals import record_pmf
from daskrecon.scores.record import ESS, LOG_COHERENCE, STATUS, Record

MOST_BOTTOMS = 16

_LOW_ESS = int(Status.low_ess)


class Groups(NamedTuple):
    """Draws that agree on the bottoms so far. There can be as many groups as draws."""

    parent: np.ndarray  # bottom × group: the group that it split from
    place: np.ndarray  # bottom × group: its count, as an index into that bottom's pmf
    size: np.ndarray  # 2 × group, used in turn: the number of draws
    total: np.ndarray  # 2 × group, likewise: their sum


def make_room(n_bottoms: int, samples: int) -> Groups:
    parent, place = np.empty((2, n_bottoms, samples), np.uint32)
    return Groups(parent, place, np.empty((2, samples)), np.empty((2, samples)))


@kernel
def reconcile(
    forecasts: Forecasts, rows: np.ndarray, keys: np.ndarray, groups: Groups, record: Record
) -> None:
    """A row in which every weight is 0 is left with an ESS of 0."""
    n_bottoms, samples = groups.parent.shape
    for row in rows:
        pmfs, sizes = [], np.ones(n_bottoms + 1, np.int64)
        groups.size[0, 0], groups.total[0, 0] = samples, 0.0
        for bottom in range(n_bottoms):
            forecast = pick(forecasts, row, 1 + bottom)
            pmfs.append(pmf_of(forecast))
            few = 6 + 10 * math.sqrt(cumulants(forecast, 0.0)[2])
            key = substream(keys[row], bottom)
            sizes[bottom + 1] = _split_groups(key, pmfs[bottom], few, groups, bottom, sizes[bottom])

        sums, draws = (
            groups.total[n_bottoms % 2, : sizes[-1]],
            groups.size[n_bottoms % 2, : sizes[-1]],
        )
        weights, log_scale = np.ones(sums.size), 0.0
        if forecasts.kind[row, 0] != MISSING:
            weights, log_scale = weigh(pick(forecasts, row, 0), sums, True, False)
        masses, diagnostics = product(weights, draws), record.diagnostics[row]
        if log_scale == -np.inf:
            diagnostics[ESS] = 0.0
            continue
        diagnostics[ESS] = total(masses) ** 2 / total(product(masses, weights))
        diagnostics[LOG_COHERENCE] = log_scale + math.log(total(masses) / samples)
        if is_low(diagnostics[ESS], samples):
            diagnostics[STATUS] = _LOW_ESS

        copies = weights
        resample(substream(keys[row], n_bottoms), masses, samples, copies)
        if record.joint.wanted[row]:
            _draw(record.joint, row, substream(keys[row], n_bottoms + 1), groups, pmfs, copies)
        record_pmf(record.marginals, row, 0, _histogram(sums, copies))
        for bottom in range(n_bottoms - 1, -1, -1):
            counted, copies = _count_copies(groups, bottom, copies, pmfs[bottom], sizes[bottom])
            record_pmf(record.marginals, row, 1 + bottom, counted)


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
        left, place, so_far = int(sizes[group]), 0, totals[group] + pmf.first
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
            new_sizes[made], new_totals[made] = 1.0, so_far + place
            made += one
    return np.int64(made)  # type: ignore[return-value]


@kernel
def _histogram(sums: np.ndarray, copies: np.ndarray) -> TruncatedPmf:
    least = greatest = sums[0]
    for value in sums:
        least, greatest = min(least, value), max(greatest, value)
    counted = np.zeros(int(greatest - least) + 1)
    for group in range(sums.size):
        counted[int(sums[group] - least)] += copies[group]
    return TruncatedPmf(int(least), counted)


@kernel
def _count_copies(
    groups: Groups, bottom: int, copies: np.ndarray, pmf: TruncatedPmf, n_parents: int
) -> tuple[TruncatedPmf, np.ndarray]:
    """The resampled draws with each count of this bottom, and those in each earlier group."""
    counted, of_parents = np.zeros(pmf.values.size), np.zeros(n_parents)
    parents, places = groups.parent[bottom], groups.place[bottom]
    for group in range(copies.size):
        counted[places[group]] += copies[group]
        of_parents[parents[group]] += copies[group]
    return TruncatedPmf(pmf.first, counted), of_parents


@kernel
def _draw(
    joint: EnergyAccumulator,
    row: int,
    key: Key,
    groups: Groups,
    pmfs: list[TruncatedPmf],
    copies: np.ndarray,
) -> None:
    tally = start_tally(joint, row, 0, joint.n_draws)
    sampler = make_sampler(copies, 4 * joint.n_draws)
    chosen, draws = np.empty(joint.n_draws, np.uint32), np.empty(joint.n_draws)
    sums = groups.total[len(pmfs) % 2]
    for draw in range(draws.size):
        chosen[draw] = invert(sampler, uniform(key, draw))
        draws[draw] = sums[chosen[draw]]
    tally_series(tally, 0, draws)
    for bottom in range(len(pmfs) - 1, -1, -1):
        parents, places, first = groups.parent[bottom], groups.place[bottom], pmfs[bottom].first
        for draw in range(draws.size):
            draws[draw] = first + np.int64(places[chosen[draw]])
            chosen[draw] = parents[chosen[draw]]
        tally_series(tally, 1 + bottom, draws)
    finish_tally(joint, tally)

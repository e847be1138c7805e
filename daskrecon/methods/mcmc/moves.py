"""The directions in which a chain moves: each bottom alone, and with others that offset it.

A tight upper lets no bottom move alone. So each bottom is joined, greedily, by the bottoms that
best undo its effect on the sums: a sibling under one tight upper, or the other corners of a
rectangle under two that cross. A move's cost is Σ change² / variance over the series it changes.
"""

import math
from typing import NamedTuple

import numpy as np

from daskrecon.distributions.random import Key, substream, uniform
from daskrecon.runtime.jit import kernel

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

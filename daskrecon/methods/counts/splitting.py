"""Joint draws on a tree: draw each root, then split every total between its two halves."""

import math
from typing import NamedTuple

import numpy as np

from daskrecon.distributions.counts import PackedPmfs, TruncatedPmf, largest, take
from daskrecon.distributions.random import (
    SLOTS,
    UNSURE,
    Key,
    fill_counts,
    level_in_slot,
    make_sampler,
    random_slots,
    settle_slots,
    substream,
    uniform,
    unsure_draws,
)
from daskrecon.hierarchy.nesting import NONE, Tree
from daskrecon.runtime.jit import inline_kernel, kernel, vector_kernel
from daskrecon.scores.sink import Tile, add_series

_TABLE_CELLS_A_DRAW = 12  # beyond this, rejection is cheaper than a CDF for each total
_DRAWS_A_GUIDE = 12  # a total gets a table of slots only if it should have about this many draws
_MOST_TABLE_CELLS = 2**23
_MOST_REJECTIONS = 64


class Passes(NamedTuple):
    """The upward messages under several tilts. Each draw is split with those of one tilt."""

    messages: PackedPmfs  # pass after pass
    edges: np.ndarray  # of each pass's draws, once they are sorted by pass
    order: np.ndarray  # where each sorted draw belongs; empty if there is one pass


@kernel
def one_pass(messages: PackedPmfs, draws: int) -> Passes:
    edges = np.zeros(2, np.int64)
    edges[1] = draws
    return Passes(messages, edges, edges[:0])


@kernel
def draw_forest(tree: Tree, messages: PackedPmfs, key: Key, tile: Tile, leaves: np.ndarray) -> None:
    """Add every series' draws to the tile. They are also left in `leaves`, if that has rows."""
    passes = one_pass(messages, tile.size)
    for root in tree.roots:
        totals, pmf = np.empty(tile.size), take(messages, root)
        fill_counts(substream(key, tree.left.size + root), pmf.first, pmf.values, totals)
        add_series(tile, tree.series[root], totals)
        draw_below(tree, root, totals, passes, key, tile, leaves)


@kernel
def draw_below(
    tree: Tree,
    top: int,
    totals: np.ndarray,
    passes: Passes,
    key: Key,
    tile: Tile,
    leaves: np.ndarray,
) -> None:
    """Split `totals`, sorted by pass, among the series below `top`. It is overwritten."""
    size, edges = tree.left.size, passes.edges
    unsorted = np.empty(passes.order.size)
    waiting = [(top, totals)]  # depth first, so that few draws are held at a time
    while waiting:
        node, draws = waiting.pop()
        if node != top and tree.series[node] != NONE:
            for draw in range(unsorted.size):
                unsorted[passes.order[draw]] = draws[draw]
            add_series(tile, tree.series[node], unsorted if unsorted.size else draws)
        left, right = tree.left[node], tree.right[node]
        if left == NONE:
            for draw in range(draws.size if leaves.size else 0):
                leaves[node, draw] = draws[draw]
            continue
        if right != NONE:
            parts = np.empty(draws.size)
            for index in range(edges.size - 1):
                start, stop, base = edges[index], edges[index + 1], index * size
                one, other = take(passes.messages, base + right), take(passes.messages, base + left)
                split(
                    substream(substream(key, node), index),
                    one,
                    other,
                    draws[start:stop],
                    parts[start:stop],
                )
            for draw in range(draws.size):
                draws[draw] -= parts[draw]
            waiting.append((right, parts))
        waiting.append((left, draws))


@kernel
def split(
    key: Key, one: TruncatedPmf, other: TruncatedPmf, totals: np.ndarray, parts: np.ndarray
) -> None:
    """Draw one's part k of each total t, with a chance in proportion to one(k) · other(t − k)."""
    least, greatest, mean, sigma = _extent(totals)
    both, narrower = one.first + other.first, min(one.values.size, other.values.size)
    rows, width = greatest - least + 1, min(narrower, greatest - both + 1)
    # Only the totals that occur get a CDF, and a small total has a short one.
    cells = min(rows, 6 * sigma + 1) * min(narrower, mean - both + 1)
    if cells <= _TABLE_CELLS_A_DRAW * totals.size and rows * width <= _MOST_TABLE_CELLS:
        # Totals of small counts are skewed, so the common ones reach further up than down.
        low, high = max(int(mean - 2.2 * sigma), least), min(int(mean + 3 * sigma) + 1, greatest)
        n_guides = high - low + 1 if (high - low + 1) * _DRAWS_A_GUIDE <= totals.size else 0
        cdfs = np.empty((rows, width))
        _split_by_tables(key, one, other, totals, parts, least, cdfs, low, n_guides)
    elif largest(one.values) >= largest(other.values):
        _split_by_rejection(key, one, other, totals, parts)
    else:
        _split_by_rejection(key, other, one, totals, parts)
        for draw in range(totals.size):
            parts[draw] = totals[draw] - parts[draw]


@vector_kernel
def _extent(totals: np.ndarray) -> tuple[int, int, float, float]:
    """The least, the greatest, the mean and the standard deviation."""
    first, least, greatest, mean, square = totals[0], np.int32(0), np.int32(0), 0.0, 0.0
    for draw in range(totals.size):
        gap = totals[draw] - first
        least, greatest = min(least, np.int32(gap)), max(greatest, np.int32(gap))  # for SIMD
        mean, square = mean + gap, square + gap * gap
    mean /= totals.size
    sigma = math.sqrt(max(square / totals.size - mean * mean, 0.0))
    return int(first) + least, int(first) + greatest, first + mean, sigma  # type: ignore[return-value]


@inline_kernel
def _accumulate(
    one: TruncatedPmf, other: TruncatedPmf, whole: int, cdf: np.ndarray
) -> tuple[int, int]:
    """Fill `cdf` with running sums for one total. Return one's least part, and their number."""
    both = whole - one.first - other.first
    start, stop = max(both - other.values.size + 1, 0), min(both + 1, one.values.size)
    so_far = 0.0
    for index in range(start, stop):
        so_far += one.values[np.uint64(index)] * other.values[np.uint64(both - index)]
        cdf[np.uint64(index - start)] = so_far
    return one.first + start, stop - start


@kernel
def _split_by_tables(
    key: Key,
    one: TruncatedPmf,
    other: TruncatedPmf,
    totals: np.ndarray,
    parts: np.ndarray,
    least: int,
    cdfs: np.ndarray,
    low: int,
    n_guides: int,
) -> None:
    """Invert one CDF for each distinct total. Row 0 of `cdfs` is for the total `least`.

    The `n_guides` totals from `low` get tables of slots, so that one random byte settles most
    draws. The other totals get their CDF when they first occur.
    """
    sizes, guides = np.zeros(len(cdfs), np.int64), np.empty((n_guides + 1, SLOTS), np.uint8)
    guides.fill(UNSURE)  # the last row stays so, and stands for all the other totals
    for guide in range(n_guides):
        own = low + guide - least
        sizes[own] = max(_accumulate(one, other, low + guide, cdfs[own])[1], 0)
        if sizes[own]:
            settle_slots(cdfs[own][: sizes[own]], guides[guide])

    # Separate loops, so that all but the look-up run in SIMD lanes.
    slots, cells = random_slots(key, totals.size), np.empty(totals.size, np.uint32)
    for draw in range(totals.size):
        cells[draw] = min(np.uint32(np.int32(totals[draw] - low)), np.uint32(n_guides)) * SLOTS
    places, flat = np.zeros(slots.size, np.uint8), guides.reshape(guides.size)
    for draw in range(totals.size):
        places[draw] = flat[np.uint64(cells[draw] + slots[draw])]
    most_of_other, first = float(other.first + other.values.size - 1), float(one.first)
    for draw in range(totals.size):
        parts[draw] = max(totals[draw] - most_of_other, first) + np.int32(places[draw])

    for draw in unsure_draws(places, totals.size):
        whole = int(totals[draw])
        row = np.uint64(whole - least)
        if not sizes[row]:
            sizes[row] = _accumulate(one, other, whole, cdfs[row])[1]
        index, left = np.int64(0), sizes[row]
        level = level_in_slot(key, draw, slots[draw]) * cdfs[row, np.uint64(left - 1)]
        while left > 1:
            half = left >> 1
            index += half * (cdfs[row, np.uint64(index + half - 1)] <= level)
            left -= half
        parts[draw] += index - UNSURE


@kernel
def _split_by_rejection(
    key: Key, one: TruncatedPmf, other: TruncatedPmf, totals: np.ndarray, parts: np.ndarray
) -> None:
    """Propose from `one` and accept by `other`. After many rejections, invert the total's CDF."""
    (cdf, guide), peak = make_sampler(one.values, 4 * totals.size), largest(other.values)
    waiting, n_waiting = np.empty(totals.size, np.uint32), np.int64(totals.size)
    for draw in range(totals.size):
        waiting[draw] = draw
    both, n_others, step = one.first + other.first, np.uint64(other.values.size), np.uint64(1)
    # Each round makes one attempt at every waiting draw, so that acceptance needs no branch.
    for attempt in range(1, min(_MOST_REJECTIONS, 2 + one.values.size // 6)):
        stream, left = substream(key, attempt), np.uint64(0)
        for place in range(n_waiting):
            draw, u = waiting[place], uniform(stream, 2 * place)
            found = np.uint64(guide[np.uint64(np.int64(u * guide.size))])
            found += np.uint64(cdf[found] <= u)
            while cdf[found] <= u:
                found += step
            rest = np.uint64(int(totals[draw]) - both - np.int64(found))  # huge if negative
            chance = other.values[min(rest, n_others - step)] * (rest < n_others)
            parts[draw], waiting[left] = one.first + np.int64(found), draw
            left += np.uint64(uniform(stream, 2 * place + 1) * peak >= chance)
        n_waiting = np.int64(left)
    for draw in waiting[:n_waiting]:
        first, size = _accumulate(one, other, int(totals[draw]), cdf)
        level, index = uniform(substream(key, 0), draw) * cdf[size - 1], 0
        for place in range(size - 1):
            index += cdf[place] <= level
        parts[draw] = first + index

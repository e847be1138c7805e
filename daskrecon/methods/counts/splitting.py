"""Joint draws on a tree: draw each root, then split every total between its two halves."""

import math
from typing import NamedTuple

import numpy as np

from daskrecon.distributions.random import (
    Key,
    fill_counts,
    invert,
    make_sampler,
    substream,
    uniform,
)
from daskrecon.distributions.truncated_pmf import PackedPmfs, TruncatedPmf, largest, take
from daskrecon.hierarchy.nesting import NONE, Tree
from daskrecon.runtime.jit import inline_kernel, kernel, vector_kernel
from daskrecon.scores.energy import Tally, tally_series

_TABLE_CELLS_A_DRAW = 32  # beyond this, rejection is cheaper than a CDF for each total
_GUIDED_CELLS_A_DRAW = 2  # and beyond this, a guide table costs more than it saves
_MOST_TABLE_CELLS = 2**23
_MOST_REJECTIONS = 64
_UNSURE = 255  # in a guide table: the CDF must be searched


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
def draw_forest(
    tree: Tree, messages: PackedPmfs, key: Key, tally: Tally, leaves: np.ndarray
) -> None:
    """Tally the draws of every series. They are also left in `leaves`, if that has rows."""
    passes = one_pass(messages, tally.to_actual.size)
    for root in tree.roots:
        totals, pmf = np.empty(tally.to_actual.size), take(messages, root)
        fill_counts(substream(key, tree.left.size + root), pmf.first, pmf.values, totals)
        tally_series(tally, tree.series[root], totals)
        draw_below(tree, root, totals, passes, key, tally, leaves)


@kernel
def draw_below(
    tree: Tree,
    top: int,
    totals: np.ndarray,
    passes: Passes,
    key: Key,
    tally: Tally,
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
            tally_series(tally, tree.series[node], unsorted if unsorted.size else draws)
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
        guided = cells <= _GUIDED_CELLS_A_DRAW * totals.size and rows <= totals.size // 8
        _split_by_tables(key, one, other, totals, parts, least, np.empty((rows, width)), guided)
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
    guided: bool,
) -> None:
    """Invert one CDF for each distinct total, which is made when that total first occurs.

    If `guided`, the top byte of a random number usually gives the answer with no search.
    """
    sizes, guides = np.zeros(len(cdfs), np.int64), np.empty((len(cdfs) * guided, 256), np.uint8)
    guides.fill(_UNSURE)
    most_of_other = other.first + other.values.size - 1
    for draw in range(totals.size):
        whole, bits = int(totals[draw]), substream(key, draw)
        row = np.uint64(whole - least)
        index = np.int64(guides[row, bits >> np.uint64(56)]) if guided else _UNSURE
        if index == _UNSURE:
            if not sizes[row]:
                sizes[row] = _accumulate(one, other, whole, cdfs[row])[1]
                if guided:
                    _fill_guide(cdfs[row][: sizes[row]], guides[row])
            index, left = np.int64(0), sizes[row]
            level = uniform(key, draw) * cdfs[row, np.uint64(left - 1)]
            while left > 1:
                half = left >> 1
                index += half * (cdfs[row, np.uint64(index + half - 1)] <= level)
                left -= half
        parts[draw] = max(whole - most_of_other, one.first) + index


@inline_kernel
def _fill_guide(cdf: np.ndarray, guide: np.ndarray) -> None:
    """Give each slot of levels its answer, unless the CDF steps within that slot."""
    scale, slot = guide.size / cdf[-1], 0
    for index in range(min(cdf.size, _UNSURE) if scale < np.inf else 0):
        end = min(int(cdf[index] * scale), guide.size)
        for sure in range(slot, end):
            guide[np.uint64(sure)] = index
        slot = end + 1
        if slot >= guide.size:
            break


@kernel
def _split_by_rejection(
    key: Key, one: TruncatedPmf, other: TruncatedPmf, totals: np.ndarray, parts: np.ndarray
) -> None:
    """Propose from `one` and accept by `other`. After many rejections, invert the total's CDF."""
    sampler, peak = make_sampler(one.values, totals.size), largest(other.values)
    cdf = np.empty(one.values.size)
    for draw in range(totals.size):
        stream, both = substream(key, draw), int(totals[draw]) - one.first - other.first
        for attempt in range(1, min(_MOST_REJECTIONS, 2 + one.values.size // 8)):
            index = invert(sampler, uniform(stream, 2 * attempt))
            rest = both - index
            chance = other.values[rest] if 0 <= rest < other.values.size else 0.0
            if uniform(stream, 2 * attempt + 1) * peak < chance:
                parts[draw] = one.first + index
                break
        else:
            first, size = _accumulate(one, other, int(totals[draw]), cdf)
            u = uniform(stream, 0) * cdf[size - 1]
            index = 0
            while index < size - 1 and cdf[index] <= u:
                index += 1
            parts[draw] = first + index

"""Joint draws on a tree: draw each root, then split every total between its two halves."""

from typing import NamedTuple

import numpy as np

from daskrecon.distributions.random import (
    Key,
    fill_counts,
    finish_cdf,
    invert,
    make_sampler,
    substream,
    uniform,
)
from daskrecon.distributions.truncated_pmf import PackedPmfs, TruncatedPmf, take
from daskrecon.hierarchy.nesting import NONE, Tree
from daskrecon.runtime.jit import inline_kernel, kernel
from daskrecon.scores.energy import Tally, tally_series

_TABLE_CELLS_A_DRAW = 6  # beyond this, rejection is cheaper than a CDF for each total
_MOST_REJECTIONS = 64


class Passes(NamedTuple):
    """Upward passes, and the draws that each of them splits."""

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
    least, greatest = _ends(totals)
    width = min(one.values.size, other.values.size, greatest - one.first - other.first + 1)
    if (greatest - least + 1) * width <= _TABLE_CELLS_A_DRAW * totals.size:
        _split_by_tables(key, one, other, totals, parts, least, greatest, width)
    elif _peak(one.values) >= _peak(other.values):
        _split_by_rejection(key, one, other, totals, parts)
    else:
        _split_by_rejection(key, other, one, totals, parts)
        for draw in range(totals.size):
            parts[draw] = totals[draw] - parts[draw]


@kernel
def _ends(totals: np.ndarray) -> tuple[int, int]:
    first, least, greatest = totals[0], np.int32(0), np.int32(0)
    for draw in range(totals.size):  # in 32 bits, as only those have a SIMD minimum
        offset = np.int32(totals[draw] - first)
        least, greatest = min(least, offset), max(greatest, offset)
    return int(first) + least, int(first) + greatest  # type: ignore[return-value]


@kernel
def _peak(values: np.ndarray) -> float:
    peak = 0.0
    for value in values:
        peak = max(peak, value)
    return peak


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
    greatest: int,
    width: int,
) -> None:
    rows = greatest - least + 1
    slots = max(width, min(64, totals.size // (4 * rows)))
    cdfs, guides = np.empty((rows, width)), np.empty((rows, slots), np.uint32)
    firsts = np.full(rows, np.nan)
    for draw in range(totals.size):
        row = np.uint64(int(totals[draw]) - least)
        if firsts[row] != firsts[row]:  # the first draw with this total
            first, size = _accumulate(one, other, int(totals[draw]), cdfs[row])
            finish_cdf(cdfs[row][:size], guides[row])
            firsts[row] = first
        # `invert`, without the cost of a view on the row
        u = uniform(key, draw)
        index = np.uint64(guides[row, np.uint64(np.int64(u * slots))])
        while cdfs[row, index] <= u:
            index += np.uint64(1)
        parts[draw] = firsts[row] + np.int64(index)


@kernel
def _split_by_rejection(
    key: Key, one: TruncatedPmf, other: TruncatedPmf, totals: np.ndarray, parts: np.ndarray
) -> None:
    """Propose from `one` and accept by `other`. A total that resists gets its own CDF."""
    sampler, peak = make_sampler(one.values, totals.size), _peak(other.values)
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

"""One reconciliation: draw all series, project, repair and record, a tile of draws at a time."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from daskrecon.distributions.counts import PackedPmfs, TruncatedPmf, take
from daskrecon.distributions.random import Key, child_key, fill_uniform, substream, uniform
from daskrecon.linalg.ldl import SparseRows
from daskrecon.linalg.sparse import Project
from daskrecon.methods.method import Incompatible
from daskrecon.methods.projection.weights import Base
from daskrecon.runtime.jit import kernel
from daskrecon.scores.marginals import Marginals, record_pmf, record_sample
from daskrecon.scores.record import Record
from daskrecon.scores.sink import add_draws

# ---
# Reducing tiles of draws to each series' summary. Small counts are kept only as histograms.


class MarginalDraws:
    """The draws of every series so far. `reach` is a count that few of a series' draws exceed."""

    def __init__(self, whole: np.ndarray, reach: np.ndarray, n_draws: int) -> None:
        binned = whole & (reach < n_draws)
        self.whole, self.binned, self.others = (
            whole,
            np.flatnonzero(binned),
            np.flatnonzero(~binned),
        )
        pointer = np.append(0, np.cumsum(reach[binned].astype(np.int64) + 1))
        first = np.zeros(self.binned.size, np.int64)
        self.histograms = PackedPmfs(first, pointer, np.zeros(pointer[-1], np.int32))
        self.outliers: list[tuple[np.ndarray, np.ndarray]] = []  # places in `binned`, and values
        self.draws = np.empty((self.others.size, n_draws))
        self.n_added = 0

    def add(self, values: np.ndarray) -> None:
        """Take a tile of series × draw."""
        self.draws[:, self.n_added : self.n_added + values.shape[1]] = values[self.others]
        self.n_added += values.shape[1]
        places = np.flatnonzero(_count(self.histograms, self.binned, values))
        if places.size:
            rows, widths = values[self.binned[places]], np.diff(self.histograms.pointer)[places]
            outside = (rows < 0) | (rows >= widths[:, None])
            self.outliers.append((places[outside.nonzero()[0]], rows[outside]))

    def record(self, marginals: Marginals, row: int) -> None:
        _record_histograms(marginals, row, self.binned, self.histograms)
        if self.outliers:
            places, values = map(np.concatenate, zip(*self.outliers, strict=True))
            order = np.argsort(places, kind="stable")
            distinct, starts = np.unique(places[order], return_index=True)
            for place, extra in zip(distinct, np.split(values[order], starts[1:]), strict=True):
                counts = self.histograms.values[slice(*self.histograms.pointer[place : place + 2])]
                draws = np.append(np.repeat(np.arange(counts.size), counts), extra)
                record_sample(marginals, row, int(self.binned[place]), draws, True)
        # Sorting gives the same summary as a histogram, and is quicker for widely spread counts.
        needs_pmf = self.whole & (marginals.pmf.size > 0)
        for series, draws in zip(self.others.tolist(), self.draws, strict=True):
            record_sample(marginals, row, series, draws, needs_pmf[series])


@kernel
def _count(histograms: PackedPmfs, binned: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Add the draws to their histograms, and say which series had some that did not fit."""
    overflows, counts = np.zeros(binned.size, np.bool_), histograms.values
    for place in range(binned.size):
        series, start = np.uint64(binned[place]), np.uint64(histograms.pointer[place])
        width = np.uint64(histograms.pointer[place + 1]) - start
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


# ---
# Making projected draws non-negative and whole, without moving the series that are held.


_MOST_SWEEPS = 2000  # nested uppers need one; overlapping ones take turns until all are met
_ROUNDING_GAP = 1e-13  # a gap this small, relative to the terms of its sum, is rounding


class Limits(NamedTuple):
    """What a draw must satisfy. The masks have an entry for each series."""

    sums: SparseRows  # the held uppers by their children, then uppers that may not be negative
    n_held: int
    free: np.ndarray  # the bottoms that may move
    floored: np.ndarray  # the series that may not be negative
    whole: np.ndarray


@kernel
def round_counts(values: np.ndarray, order: np.ndarray, offsets: np.ndarray) -> None:
    """Raise the rows in `order` to 0, and round their running total at each draw's offset.

    Each keeps its mean, and the sum of any stretch of them changes by less than 1.
    """
    for place in range(order.size):
        series = np.uint64(order[place])
        for draw in range(offsets.size):
            value = max(values[series, draw], 0.0)
            below = np.floor(value)
            carried = offsets[draw] + (value - below)
            extra = np.floor(carried)
            values[series, draw], offsets[draw] = below + extra, carried - extra


def restore(values: np.ndarray, limits: Limits, key: Key, rounded: bool) -> None:
    """Bring each sum in `limits` back to its upper's row of `values`, which is series × draw."""
    by_draw = np.ascontiguousarray(values.T)
    _restore(by_draw, limits, key, rounded)
    values[:] = by_draw.T


@kernel
def _restore(by_draw: np.ndarray, limits: Limits, key: Key, rounded: bool) -> None:
    sums = limits.sums
    for draw in range(len(by_draw)):
        values, stream = by_draw[draw], substream(key, draw)
        for sweep in range(_MOST_SWEEPS):
            moved = False
            for row in range(sums.target.size):
                total = size = 0.0
                for entry in range(sums.pointer[row], sums.pointer[row + 1]):
                    term = sums.weight[entry] * values[sums.column[entry]]
                    total, size = total + term, size + abs(term)
                gap = values[sums.target[row]] - total if row < limits.n_held else max(-total, 0.0)
                if abs(gap) > _ROUNDING_GAP * size:
                    offset = uniform(stream, sweep * sums.target.size + row)
                    if _share_out(values, limits, row, gap, offset, rounded):
                        moved = True
                    elif values[sums.target[row]] != total:  # so that the uppers above still hold
                        values[sums.target[row]], moved = total, True
            if not moved:
                break


@kernel
def _share_out(
    values: np.ndarray, limits: Limits, row: int, gap: float, offset: float, rounded: bool
) -> bool:
    """Spread a gap over a sum's free bottoms in proportion to their size. Say if any could move.

    Once counts are rounded, the continuous bottoms take the gap if they can. If they cannot,
    the counts take it in whole units.
    """
    sums = limits.sums
    start, stop = sums.pointer[row], sums.pointer[row + 1]
    spare = abs(gap) / (stop - start)  # so that bottoms at 0 can rise too
    for in_units in (False, True):
        mass = 0.0
        for moving in (False, True):  # first add the shares up, then hand them out
            for entry in range(start, stop):
                series, weight = sums.column[entry], sums.weight[entry]
                if not limits.free[series] or (rounded and limits.whole[series]) != in_units:
                    continue
                rises, floored = gap * weight > 0, limits.floored[series]
                share = abs(values[series]) + (spare if rises or not floored else 0.0)
                if not moving:
                    mass += abs(weight) * share
                    continue
                step = abs(gap) * share / mass
                if in_units:
                    offset += step
                    step = np.floor(offset)
                    offset -= step
                value = values[series] + (step if rises else -step)
                values[series] = max(value, 0.0) if floored else value
            if mass == 0:
                break
        if mass > 0:
            return True
    return False


# ---
# One reconciliation: draw all series, project, repair and record, a tile of draws at a time.


# From a key, the place of a tile's first draw and its size, to base draws as series × draw.
Draw = Callable[[Key, int, int], np.ndarray]

_TILE_CELLS = 2**17  # series × draws that stay in the processor's cache
_NARROWEST_TILE = 64
_MET = 1e-10  # the gap that a held upper may keep, relative to the terms of its sum
_MOST_UNMET = 0.05  # the share of draws in which kept series may contradict each other


class Sampler:
    def __init__(self, base: Base, project: Project, nonnegative: bool) -> None:
        structure, n_uppers = base.structure, base.structure.n_uppers
        self.base, self.project, self.sums = base, project, structure.all
        self.is_bottom = np.arange(base.sigma.size) >= n_uppers
        free = self.is_bottom & ~base.held
        self.floored = base.counts | nonnegative
        self.floored[:n_uppers] |= (
            ~structure.signed & (structure.summed(~base.counts) == 0)[:n_uppers]
        )
        self.counts = self.sums.tree_order[(free & base.counts)[self.sums.tree_order]]
        self.clipped = np.flatnonzero(free & self.floored)
        self.clips_others = bool(self.clipped.size > self.counts.size)

        self.held = np.flatnonzero(base.held)
        self.held_uppers = self.held[self.held < n_uppers]
        # A sum of counts is no count if it subtracts some, so only these can fall below 0.
        signed = structure.signed & (self.floored & base.whole & ~base.held)[:n_uppers]
        self.signed = np.flatnonzero(signed)
        self.limits = self._limits(free) if self.held_uppers.size or self.signed.size else None
        self.size = (
            structure.summed(np.abs(base.mean) + base.sigma) + np.abs(base.mean) + base.sigma
        )
        self.n_unmet = 0  # draws in which the kept series contradict each other
        self.altered = np.zeros(base.sigma.size, bool)  # held, but rounded or raised to 0

    def _limits(self, free: np.ndarray) -> Limits:
        structure = self.base.structure
        held = structure.sums(self.base.held)
        padding = sparse.csr_array((self.signed.size, structure.n_uppers))
        signed = sparse.hstack([padding, structure.matrix[self.signed]])
        sums = SparseRows.of(
            sparse.vstack([held.matrix, signed], format="csr"), np.append(held.uppers, self.signed)
        )
        return Limits(sums, held.uppers.size, free, self.floored, self.base.whole)

    def reconcile(self, values: np.ndarray, key: Key) -> None:
        """Turn base draws, series × draw, into reconciled ones in place."""
        if self.held.size:
            self._make_attainable(values)
        targets = values[self.held_uppers]
        self.project(values)
        if self.limits or self.clips_others:
            values[self.clipped] = np.maximum(values[self.clipped], 0.0)
        if self.limits:
            restore(values, self.limits, child_key(key, 0), False)
        if self.counts.size:
            offsets = np.empty(values.shape[1])
            fill_uniform(child_key(key, 1), offsets)
            round_counts(values, self.counts, offsets)
            if self.limits:
                restore(values, self.limits, child_key(key, 2), True)
        self.sums.add_up(values)
        if self.limits:
            self._check(values, targets)

    def _make_attainable(self, values: np.ndarray) -> None:
        """A held series must be whole over counts, and not negative where the rest may not be."""
        held, given = self.held, values[self.held]
        possible = np.where(self.base.whole[held, None], np.floor(given + 0.5), given)
        possible = np.where(self.floored[held, None], np.maximum(possible, 0.0), possible)
        self.altered[held] |= (np.abs(possible - given) > 1e-12 * np.abs(given)).any(axis=1)
        if (self.altered & self.base.pinned).any():
            raise Incompatible
        values[held] = possible

    def _check(self, values: np.ndarray, targets: np.ndarray) -> None:
        uppers, signed = self.held_uppers, self.signed
        allowed = np.where(self.base.whole, 0.0, _MET * self.size)[:, None]
        unmet = np.abs(values[uppers] - targets) > allowed[uppers]
        if unmet[self.base.certain[uppers]].any() or (values[signed] < -allowed[signed]).any():
            raise Incompatible
        self.n_unmet += int(unmet.any(axis=0).sum())
        values[uppers] = np.where(unmet, values[uppers], targets)  # to the last bit
        values[signed] = np.maximum(values[signed], 0.0)

    def run(self, draw: Draw, key: Key, n_draws: int, record: Record, row: int) -> int:
        """Record `n_draws` draws' marginals, and the joint draws wanted. Return the number made."""
        base, sink = self.base, record.sink
        n_wanted = sink.n_draws if sink.wanted[row] else 0
        own = base.mean + 8 * base.sigma
        summed = base.structure.summed(np.abs(base.mean))
        summed += 8 * np.sqrt(base.structure.summed(base.sigma**2, squared=True))
        marginals = MarginalDraws(base.whole, 1.25 * np.maximum(own, summed) + 16, n_draws)
        for first, stop in _tiles(base.sigma.size, n_draws, n_wanted):
            values = draw(child_key(key, 2 * first), first, stop - first)
            self.reconcile(values, child_key(key, 2 * first + 1))
            if self.n_unmet > _MOST_UNMET * max(n_draws, n_wanted):
                raise Incompatible
            if first < n_draws:
                marginals.add(values)
            if first < n_wanted:
                add_draws(sink, row, first, values[:, : n_wanted - first])
        if n_draws:
            marginals.record(record.marginals, row)
        return max(n_draws, n_wanted)


def _tiles(n_series: int, n_draws: int, n_wanted: int) -> Iterator[tuple[int, int]]:
    """Even stretches of the draws, and then of any further ones that the energy score needs."""
    widest = max(_TILE_CELLS // n_series, _NARROWEST_TILE)
    for start, stop in ((0, n_draws), (n_draws, n_wanted)):
        if stop > start:
            n_tiles, pairs = -(-(stop - start) // widest), (stop - start) // 2
            edges = [start + 2 * (pairs * tile // n_tiles) for tile in range(n_tiles)]
            yield from pairwise([*edges, stop])

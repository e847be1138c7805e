"""One reconciliation: draw all series, project, floor and record, a tile of draws at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from daskrecon.distributions.random import Key, child_key, fill_normal, fill_uniform, shuffle, skip
from daskrecon.distributions.transforms import QuantileTables
from daskrecon.linalg.conditioning import LeastSquares
from daskrecon.linalg.covariance import Covariance
from daskrecon.linalg.ldl import SparseRows, empty_tile
from daskrecon.linalg.sparse import Solver
from daskrecon.methods.method import Incompatible
from daskrecon.methods.projection.dependence import Normals, Scores, independent_normals
from daskrecon.methods.projection.floor import Limits, Raking, fit_raking, restore, round_counts
from daskrecon.methods.projection.weights import Base
from daskrecon.methods.unreconciled import choose
from daskrecon.scores.marginals import MEAN, MarginalDraws
from daskrecon.scores.record import Record
from daskrecon.scores.sink import add_draws

_TILE_BYTES = 2**20  # that stay in the processor's cache
_SIMD_BYTES = 256  # that one turn of a vectorised loop takes
_PILOT_CELLS, _MOST_PILOT_BYTES, _PILOT_STEP = 2**21, 2**28, 64
_MANY_SERIES = 4096  # from which a tile outgrows the cache
_SINGLE_COUNTS = 2**24  # float32 holds every count up to this
_SINGLE_ERROR = 1e-3  # the most that it may move a projected draw, in standard deviations
_MET = 1e-10  # the gap that a held upper may keep, relative to the terms of its sum
_MOST_UNMET = 0.05  # the share of draws in which kept series may contradict each other
_DRAWS, _PILOT, _ROUNDING, _RESTORING = range(4)  # the random streams of a reconciliation


class ScoredDraws(NamedTuple):
    """Base draws, as each forecast's quantiles at dependent normal scores."""

    tables: QuantileTables
    scores: Scores

    def tiles(
        self, key: Key, size: int, width: int, paired: bool, dtype: type
    ) -> Iterator[np.ndarray]:
        """Using each z also as −z halves the work, and makes the means of Gaussians exact.

        Each tile overwrites the last, as fresh memory would cost as much as the drawing.
        """
        normals, first, n_series = independent_normals(key), 0, self.tables.cdfs.first.size
        cells = [empty_tile(1, n_series * min(width, size), dtype)[0] for _ in range(2)]
        while first < size:
            count = min(width, (size - first + paired) // (1 + paired))
            scores = cells[0][: n_series * count].reshape(n_series, -1)
            self.scores(normals, first + int(key % Key(4)) + np.arange(count), scores)
            for sign in (1.0, -1.0)[: 1 + paired]:
                values = cells[1][: n_series * min(count, size - first)].reshape(n_series, -1)
                if values.size:
                    yield self.tables.at(scores, sign, values)
                first += count


class GivenDraws(NamedTuple):
    """Base draws that came as joint samples."""

    values: np.ndarray

    def tiles(
        self, key: Key, size: int, width: int, paired: bool, dtype: type
    ) -> Iterator[np.ndarray]:
        """Each draw once, shuffled as a chain's neighbours are alike, or else any at random."""
        order = np.arange(self.values.shape[1])
        shuffle(key, order)
        order = order[:size] if paired else choose(key, order.size, size)
        return (self.values.take(order[at : at + width], 1) for at in range(0, order.size, width))


class Sampler:
    """All that one reconciliation's draws share. No tile depends on the tiles before it.

    `mean` holds the base means, with those of the held series as the floor leaves them.
    `n_draws` says how precise the floor's factors need to be.
    """

    def __init__(
        self,
        base: Base,
        source: ScoredDraws | GivenDraws,
        solver: Solver,
        weights: Covariance,
        *,
        mean: np.ndarray,
        nonnegative: bool,
        key: Key,
        n_draws: int,
    ) -> None:
        structure, n_uppers = base.structure, base.structure.n_uppers
        self.base, self.source, self.key, self.sums = base, source, key, structure.all
        self.n_given = source.values.shape[1] if isinstance(source, GivenDraws) else 0
        self.project = solver.low_rank(weights)
        self.free = (np.arange(base.sigma.size) >= n_uppers) & ~base.held
        self.floored = base.counts | nonnegative
        self.floored[:n_uppers] |= (
            ~structure.signed & (structure.summed(~base.counts) == 0)[:n_uppers]
        )
        order = self.sums.tree.order
        self.counts = order[(self.free & base.counts)[order]]
        self.clipped = np.flatnonzero(self.free & self.floored)

        self.held = np.flatnonzero(base.held)
        self.held_uppers = self.held[self.held < n_uppers]
        # A sum of counts is no count if it subtracts some, so only these can fall below 0.
        signed = structure.signed & (self.floored & base.whole & ~base.held)[:n_uppers]
        self.signed = np.flatnonzero(signed)
        self.limits = self._limits()
        self.size = (
            structure.summed(np.abs(base.mean) + base.sigma) + np.abs(base.mean) + base.sigma
        )
        self.n_unmet = 0  # draws in which the kept series contradict each other
        self.altered = np.zeros(base.sigma.size, bool)  # held, but rounded or raised to 0

        summed = structure.summed(np.abs(base.mean))
        summed += 8 * np.sqrt(structure.summed(base.sigma**2, squared=True))
        self.reach = 1.25 * np.maximum(base.mean + 8 * base.sigma, summed) + 16 * base.whole
        self.dtype: type = np.float32 if self._fits_single(weights) else np.float64
        row_bytes = max(_TILE_BYTES // base.sigma.size // _SIMD_BYTES, 1) * _SIMD_BYTES
        self.width = row_bytes // np.dtype(self.dtype).itemsize  # the draws of a tile

        self.raking: Raking | None = None
        self.unfloored = np.flatnonzero(self.free & ~self.floored)
        if self.clipped.size:
            self.mean, self.shift = self._means(solver, weights, mean)
            self._fit_floor(self.n_given or n_draws)

    def _fits_single(self, weights: Covariance) -> bool:
        """Whether these are many counts that float32 projects well, which takes half the time."""
        base, sigma = self.base, self.base.sigma
        if sigma.size < _MANY_SERIES or self.limits or self.n_given or weights.factors.size:
            return False
        if not base.whole.all() or 4 * self.reach.max() > _SINGLE_COUNTS:
            return False
        double = np.empty((sigma.size, 2))
        fill_normal(self.key, 0.0, 1.0, double.reshape(-1))
        double = base.mean[:, None] + sigma[:, None] * double
        single = double.astype(np.float32)
        self.project(double)
        self.project(single)
        close = np.abs(single - double).max(axis=1) <= _SINGLE_ERROR * np.maximum(sigma, 0.1)
        return bool((close & (sigma > 1e-9))[self.free].all())

    def _limits(self) -> Limits | None:
        base, structure = self.base, self.base.structure
        reachable = base.held & (structure.summed(self.free) > 0)
        if not (reachable.any() or self.signed.size):
            return None
        held = structure.sums(reachable)
        padding = sparse.csr_array((self.signed.size, structure.n_uppers))
        signed = sparse.hstack([padding, structure.matrix[self.signed]])
        sums = SparseRows.of(
            sparse.vstack([held.matrix, signed], format="csr"), np.append(held.uppers, self.signed)
        )
        return Limits(sums, held.uppers.size, self.free, self.floored, base.whole)

    def _means(
        self, solver: Solver, weights: Covariance, mean: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The nearest means that add up and are not negative, and the bottoms' shifts to them."""
        projected, bounded = np.array(mean[:, None]), self.free & self.floored
        self.project(projected)
        nearest, negative = projected.copy(), bounded & (projected[:, 0] < 0)
        if negative.any():
            problem = LeastSquares(solver.pattern, solver.uppers, mean, weights)
            nearest[self.free, 0] = problem.minimise(bounded, negative)[self.free]
            if np.isnan(nearest).any():
                raise Incompatible
        shift = (nearest - projected)[:, 0]
        self.sums.add_up(nearest)
        return nearest[:, 0], shift

    def _fit_floor(self, n_draws: int) -> None:
        n_series = self.mean.size
        size = min(max(n_draws // 4, self.n_given), _PILOT_CELLS // n_series)
        size = max(size, n_draws // 16, 2 * _PILOT_STEP)
        size = min(size, _MOST_PILOT_BYTES // np.dtype(self.dtype).itemsize // n_series)
        size = max(size // _PILOT_STEP, 1) * _PILOT_STEP
        size = self.n_given if size + _PILOT_STEP > self.n_given > 0 else size
        pilot, first = empty_tile(n_series, size, self.dtype), 0
        key = child_key(self.key, _PILOT)
        for values in self.source.tiles(key, size, self.width, True, self.dtype):
            self._project(values)
            pilot[:, first : first + values.shape[1]] = values
            first += values.shape[1]
        if self.shift.any() or pilot.min(axis=1)[self.clipped].min() < 0:
            tree, n_uppers, bounded = self.sums.tree, self.sums.n_uppers, self.free & self.floored
            self.raking = fit_raking(
                tree, n_uppers, bounded, self.mean, self.shift, pilot, self._floor_pilot
            )

    def _project(self, values: np.ndarray) -> None:
        if self.held.size:
            self._make_attainable(values)
        self.project(values)

    def _floor(self, raking: Raking | None, values: np.ndarray) -> None:
        if raking:
            held = values[self.held_uppers]
            raking.apply(values)
            values[self.held_uppers] = held
            values[self.unfloored] += self.shift[self.unfloored, None]
        elif self.limits or self.clipped.size > self.counts.size:
            values[self.clipped] = np.maximum(values[self.clipped], 0.0)

    def _floor_pilot(self, raking: Raking, values: np.ndarray) -> None:
        self._floor(raking, values)
        if self.limits and not self.signed.size:  # no factors can keep a difference above 0
            restore(values, self.limits, self.key, 0, False)

    def reconcile(self, values: np.ndarray, first: int) -> None:
        """Turn the base draws from `first` on, series × draw, into reconciled ones in place."""
        self._project(values)
        targets = values[self.held_uppers]
        self._floor(self.raking, values)
        if self.limits:
            restore(values, self.limits, self.key, first, False)
        if self.counts.size:
            offsets = np.empty(values.shape[1])
            fill_uniform(skip(child_key(self.key, _ROUNDING), first), offsets)
            round_counts(values, self.counts, offsets.astype(values.dtype))
            if self.limits:
                restore(values, self.limits, child_key(self.key, _RESTORING), first, True)
        self.sums.add_up(values)
        if targets.size or self.signed.size:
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

    def draw(self, normals: Normals | None, first: int, stop: int) -> np.ndarray:
        """Series × draw, from the caller's normal numbers, or from the given draws in order."""
        if isinstance(self.source, GivenDraws):
            values = np.array(self.source.values[:, first:stop], order="C")
        else:
            assert normals is not None
            scores, values = (
                empty_tile(self.size.size, stop - first, self.dtype) for _ in range(2)
            )
            self.source.scores(normals, np.arange(first, stop), scores)
            self.source.tables.at(scores, 1.0, values)
        self.reconcile(values, first)
        return self._in_full(values)

    def _in_full(self, values: np.ndarray) -> np.ndarray:
        """As float64. A far outlier's sums may have been rounded, and are then added again."""
        full = np.asarray(values, np.float64)
        if full is not values and values[self.sums.tops].max(initial=0) >= _SINGLE_COUNTS:
            self.sums.add_up(full)
        return full

    def run(self, n_draws: int, record: Record, row: int) -> int:
        """Record `n_draws` draws' marginals, and the joint draws wanted. Return the number made."""
        base, sink, first = self.base, record.sink, 0
        n_wanted = sink.n_draws if sink.wanted[row] else 0
        marginals = MarginalDraws(record.marginals, row, base.whole, self.reach, n_draws)
        # Further draws that only the sink wants are independent.
        for size, paired in ((n_draws, True), (n_wanted - n_draws, False)):
            key = child_key(child_key(self.key, _DRAWS), paired)
            for values in self.source.tiles(key, max(size, 0), self.width, paired, self.dtype):
                self.reconcile(values, first)
                if self.n_unmet > _MOST_UNMET * max(n_draws, n_wanted):
                    raise Incompatible
                if paired:
                    marginals.add(values)
                if first < n_wanted:
                    wanted = values[:, : n_wanted - first]
                    add_draws(sink, row, first, self._in_full(wanted) if sink.kept.size else wanted)
                first += values.shape[1]
        if n_draws:
            marginals.record()
            if self.raking and not self.limits:  # the means that the draws were fitted to
                record.marginals.summary[row, :, MEAN] = self.mean
        return first

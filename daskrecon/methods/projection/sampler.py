"""One reconciliation: draw all series, project, repair and record, a tile of draws at a time."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse

from daskrecon.distributions.random import Key, child_key, fill_uniform
from daskrecon.methods.mint.ldl import Rows
from daskrecon.methods.projection.recording import MarginalDraws, record_joint
from daskrecon.methods.projection.repair import Limits, restore, round_counts
from daskrecon.methods.projection.solver import Project
from daskrecon.methods.projection.structure import Base
from daskrecon.scores.record import Record

# From a key, the place of a tile's first draw and its size, to base draws as series × draw.
Draw = Callable[[Key, int, int], np.ndarray]

_TILE_CELLS = 2**17  # series × draws that stay in the processor's cache
_NARROWEST_TILE = 64
_MET = 1e-10  # the gap that a held upper may keep, relative to the terms of its sum
_MOST_UNMET = 0.05  # the share of draws in which kept series may contradict each other


class Incompatible(Exception):
    """No draw can meet the pins or stay above 0, or too few can meet the kept series."""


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
        sums = Rows.of(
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
        base, joint = self.base, record.joint
        n_joint = joint.n_draws if joint.wanted[row] else 0
        own = base.mean + 8 * base.sigma
        summed = base.structure.summed(np.abs(base.mean))
        summed += 8 * np.sqrt(base.structure.summed(base.sigma**2, squared=True))
        marginals = MarginalDraws(base.whole, 1.25 * np.maximum(own, summed) + 16, n_draws)
        for first, stop in _tiles(base.sigma.size, n_draws, n_joint):
            values = draw(child_key(key, 2 * first), first, stop - first)
            self.reconcile(values, child_key(key, 2 * first + 1))
            if self.n_unmet > _MOST_UNMET * max(n_draws, n_joint):
                raise Incompatible
            if first < n_draws:
                marginals.add(values)
            if first < n_joint:
                record_joint(joint, row, first, values, min(stop, n_joint) - first)
        if n_draws:
            marginals.record(record.marginals, row)
        return max(n_draws, n_joint)


def _tiles(n_series: int, n_draws: int, n_joint: int) -> Iterator[tuple[int, int]]:
    """Even stretches of the draws, and then of any further ones that the energy score needs."""
    widest = max(_TILE_CELLS // n_series, _NARROWEST_TILE)
    for start, stop in ((0, n_draws), (n_draws, n_joint)):
        if stop > start:
            n_tiles, pairs = -(-(stop - start) // widest), (stop - start) // 2
            edges = [start + 2 * (pairs * tile // n_tiles) for tile in range(n_tiles)]
            yield from pairwise([*edges, stop])

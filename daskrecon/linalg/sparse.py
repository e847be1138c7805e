"""Moving values onto the sums of many uppers, by a sparse factorisation of C D Cᵀ."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from daskrecon.linalg.covariance import Covariance
from daskrecon.linalg.ldl import (
    Pattern,
    SparseRows,
    combine,
    conditioned_variances,
    empty_tile,
    sparse_lu,
)
from daskrecon.runtime.jit import kernel

_RIDGE = 1e-12  # a variance this small, relative to its terms, counts as 0
UNINFORMED = 1e30  # the variance of an upper with no forecast, relative to its bottoms' sum
_CHUNK_CELLS = 2**22


def redundant_rows(gram: sparse.sparray, size: np.ndarray) -> np.ndarray:
    """The rows that others add up to. Their pivots are all ridge, and so grow with it."""
    small, large = (sparse_lu(gram + sparse.diags_array(size * _RIDGE * k)) for k in (1, 10))
    return (large.U.diagonal() > 3 * small.U.diagonal())[small.perm_c]


def column_chunks(n_rows: int, n_columns: int) -> Iterator[slice]:
    """The columns of a tall matrix, as many at a time as are cheap to hold."""
    step = max(_CHUNK_CELLS // n_rows, 1)
    return (slice(start, min(start + step, n_columns)) for start in range(0, n_columns, step))


class SparseGain:
    """With y = ŷ + L f + ε: condition the few common factors f, then ε given them (Woodbury).

    Where C D Cᵀ is singular, ε cannot close every gap, and what is left binds f exactly. The
    `uninformed` rows of C are those of uppers with no forecast. They stay in the factorisation,
    with a variance so large that they move nothing, and so get their own variances from it.
    """

    def __init__(
        self, pattern: Pattern, prior: Covariance, uninformed: np.ndarray | None = None
    ) -> None:
        self.pattern, self.prior, self.own = pattern, prior, prior.own.copy()
        size = pattern.squares @ prior.variance
        size = np.where(size > 0, size, 1.0)
        self.informed = np.ones(size.size, bool)
        if uninformed is not None:
            self.informed = ~uninformed[pattern.order]
            self.own[pattern.order[~self.informed]] = UNINFORMED * size[~self.informed]
        self.factor = pattern.factorise(self.own)
        self.redundant = self.factor.inverse_pivots == 0
        self.unit = 1 / np.sqrt(size)[self.redundant, None]
        terms = pattern.by_series
        self.spread = terms._replace(weight=-terms.weight * self.own.repeat(np.diff(terms.pointer)))

        self.loadings = prior.loadings(pattern.constraints)
        self.solved = self._solve(self.loadings)
        values, vectors = np.linalg.eigh(self.loadings.T @ self.solved)
        values = 1 + np.maximum(values, 0.0)
        self.root = vectors / np.sqrt(values)
        self.log_det = np.nan
        if not self.redundant.any():
            pivots = -np.log(self.factor.inverse_pivots[self.informed]).sum()
            self.log_det = float(pivots + np.log(values).sum())

        bound = self._left_open(self.loadings) @ self.root
        left, singular, right = np.linalg.svd(bound, full_matrices=False)
        kept = singular > np.sqrt(_RIDGE)
        directions = self.root @ right[kept].T
        self.closing = directions / singular[kept], left[:, kept].T
        self.root_after = self.root - directions @ right[kept]  # of the factors' covariance

    def _solve(self, gaps: np.ndarray) -> np.ndarray:
        solved = gaps.copy()
        self.factor.solve(solved)
        return solved

    def _left_open(self, gaps: np.ndarray) -> np.ndarray:
        """The part of some gaps that ε cannot close."""
        if self.redundant.any():
            gaps = gaps.copy()
            combine(self.factor.forward, gaps, gaps, True)
        return gaps[self.redundant] * self.unit

    def _factors(self, gaps: np.ndarray) -> np.ndarray:
        factors = self.root @ (self.root.T @ (self.solved.T @ gaps))
        if self.redundant.any():
            left_open = self._left_open(gaps - self.loadings @ factors)
            factors += self.closing[0] @ (self.closing[1] @ left_open)
        return factors

    def _gaps(self, values: np.ndarray) -> np.ndarray:
        gaps = np.empty((self.informed.size, values.shape[1]))
        combine(self.pattern.by_row, values, gaps, False)
        return gaps

    def move(self, values: np.ndarray) -> None:
        gaps = self._gaps(values)
        if self.root.size:
            factors = self._factors(gaps)
            gaps -= self.loadings @ factors
            values -= self.prior.common(factors)
        self.factor.solve(gaps)
        combine(self.spread, gaps, values, True)

    def variance(self) -> np.ndarray:
        variance = conditioned_variances(self.pattern, self.factor, self.own)
        n_uppers = self.informed.size
        for part in column_chunks(variance.size, len(self.root)):
            moved = self.prior.common(self.root_after[:, part])
            combine(self.spread, self.solved @ self.root_after[:, part], moved, True)
            # An upper is taken as the sum of its bottoms, which is safe however wide it was.
            moved[:n_uppers] = 0.0
            moved[self.pattern.order] = -self._gaps(moved)
            variance += np.einsum("ij,ij->i", moved, moved)
        return variance

    def distance(self, mean: np.ndarray) -> float:
        gaps = self._gaps(mean[:, None].copy())
        return float(np.vdot(gaps, self._solve(gaps - self.loadings @ self._factors(gaps))))

    def variance_of_independent(self, variance: np.ndarray) -> np.ndarray:
        """What becomes of independent values of this variance under `move`, for a diagonal prior.

        That is M diag(variance) Mᵀ, the derivative of the conditioned covariance as the prior
        moves in that direction. A small imaginary step gives it with no loss of digits.
        """
        if not variance.any():
            return variance.copy()
        step = 1e-10 * self.own[self.own > 0].min(initial=1.0) / variance.max()
        weights = self.own + 1j * step * variance
        factor = self.pattern.factorise(weights)
        return conditioned_variances(self.pattern, factor, weights).imag / step


# ---
# The hierarchy with each upper as a sum of its children, not of all its bottoms.
#
# That states the same constraints with far fewer terms: a fifth as many for the levels of M5.


class SpanningTree(NamedTuple):
    """Nested uppers over all the bottoms. Of two uppers that overlap, it has the smaller."""

    order: np.ndarray  # depth first, so that each upper's bottoms lie side by side
    parent: np.ndarray  # −1 at a root
    weight: np.ndarray  # of each series in its parent


class UpperSums:
    """The uppers chosen by a mask, each in terms of bottoms and of smaller chosen uppers."""

    def __init__(self, matrix: sparse.csr_array, chosen: np.ndarray) -> None:
        self.n_uppers, self.n_series = matrix.shape[0], sum(matrix.shape)
        uppers = np.flatnonzero(chosen)
        self.uppers = uppers[np.argsort(np.diff(matrix.indptr)[uppers], kind="stable")]
        ordered, self._aggregating = matrix[self.uppers], matrix
        self.above = SparseRows.of(ordered.T.tocsr())  # for each bottom, places in `uppers`
        parts = _children(SparseRows.of(ordered, self.uppers), self.above, self.n_uppers)
        self.rows = SparseRows(self.uppers, *parts)

    def add_up(self, values: np.ndarray) -> None:
        """Overwrite the chosen uppers in `values`, which is series × draw."""
        combine(self.rows, values, values, False)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """A row for each chosen upper, from the smallest, and a column for each series."""
        _, pointer, index, weight = self.rows
        return sparse.csr_array((weight, index, pointer), (self.uppers.size, self.n_series))

    @cached_property
    def constraints(self) -> sparse.csr_array:
        """C, whose rows are each upper less its children."""
        return sparse.eye_array(self.n_series, format="csr")[self.uppers] - self.matrix

    @cached_property
    def tops(self) -> np.ndarray:
        """The uppers that are the largest above some bottom."""
        _, pointer, index, _ = self.above
        return self.uppers[np.unique(index[pointer[1:][np.diff(pointer) > 0] - 1])]

    @cached_property
    def tree(self) -> SpanningTree:
        below = SparseRows.of(self._aggregating[self.uppers], self.uppers)
        return _span(below, self.n_uppers, self.n_series)


@kernel
def _span(below: SparseRows, n_uppers: int, n_series: int) -> SpanningTree:
    """From the smallest on, take each upper that adds up whole trees and subtracts nothing."""
    parent, weight = np.full(n_series, -1), np.zeros(n_series)
    root, in_root = np.arange(n_uppers, n_series), np.ones(n_series - n_uppers)  # of each bottom
    n_bottoms, n_nodes = np.ones(n_series, np.int64), np.ones(n_series, np.int64)  # of each tree
    met_in, taken = np.full(n_series, -1), list(range(n_uppers, n_series))
    for row, upper in enumerate(below.target):
        entries, covered, nodes = range(below.pointer[row], below.pointer[row + 1]), 0, 1
        for entry in entries:
            child = root[below.column[entry]]
            if met_in[child] != row:
                covered, nodes = covered + n_bottoms[child], nodes + n_nodes[child]
            met_in[child], covered = row, covered + (n_series if below.weight[entry] <= 0 else 0)
        if covered == len(entries):
            for entry in entries:
                bottom = below.column[entry]
                parent[root[bottom]] = upper
                weight[root[bottom]] = below.weight[entry] / in_root[bottom]
                root[bottom], in_root[bottom] = upper, below.weight[entry]
            n_bottoms[upper], n_nodes[upper] = covered, nodes
            taken.append(upper)
    # The next free place under each upper, and at −1 that of the next root.
    order, free = np.empty(len(taken), np.int64), np.zeros(n_series + 1, np.int64)
    for series in taken[::-1]:
        order[free[parent[series]]], free[series] = series, free[parent[series]] + 1
        free[parent[series]] += n_nodes[series]
    return SpanningTree(order, parent, weight)


@kernel
def _children(
    below: SparseRows, above: SparseRows, n_uppers: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cover each upper's bottoms greedily with the largest earlier uppers that fit inside it."""
    pointer = np.zeros(below.target.size + 1, np.int64)
    index, weight = np.empty(below.column.size, np.int64), np.empty(below.column.size)
    uncovered = np.zeros(above.target.size)  # each bottom's weight in this upper, until covered
    tried_for = np.full(below.target.size, -1)
    n_terms = 0
    for upper in range(below.target.size):
        for entry in range(below.pointer[upper], below.pointer[upper + 1]):
            uncovered[below.column[entry]] = below.weight[entry]
        for entry in range(below.pointer[upper], below.pointer[upper + 1]):
            bottom = below.column[entry]
            if uncovered[bottom] == 0:
                continue
            index[n_terms], weight[n_terms] = n_uppers + bottom, uncovered[bottom]
            for place in range(above.pointer[bottom + 1] - 1, above.pointer[bottom] - 1, -1):
                child = above.column[place]
                if child >= upper or tried_for[child] == upper:
                    continue
                tried_for[child] = upper
                at, stop = below.pointer[child], below.pointer[child + 1]
                while at < stop and uncovered[below.column[at]] == below.weight[at]:
                    at += 1
                if at == stop:
                    for covered in range(below.pointer[child], stop):
                        uncovered[below.column[covered]] = 0.0
                    index[n_terms], weight[n_terms] = below.target[child], 1.0
                    break
            uncovered[bottom] = 0.0
            n_terms += 1
        pointer[upper + 1] = n_terms
    return pointer, index[:n_terms], weight[:n_terms]


# ---
# The projection x ← x − W Cᵀ (C W Cᵀ)⁻¹ C x, for many draws at once.


# It moves the bottoms of an array of series × draw in place, and leaves the uppers as they were.
Project = Callable[[np.ndarray], None]


class Solver:
    """Projections onto the constraints of `sums`."""

    def __init__(self, sums: UpperSums) -> None:
        self.n_uppers, self.pattern = sums.n_uppers, Pattern(sums.constraints)
        self.uppers = sums.uppers[self.pattern.order]  # the one of each constraint
        by_bottom = self.pattern.constraints.T.tocsr()[self.n_uppers :]
        self.by_bottom = SparseRows.of(by_bottom, np.arange(self.n_uppers, sums.n_series))

    def diagonal(self, weights: np.ndarray) -> Project:
        """For W = diag(weights). A constraint whose series all have weight 0 is left as it is."""
        factor, by_row = self.pattern.factorise(weights), self.pattern.by_row
        of_terms = np.repeat(weights[self.n_uppers :], np.diff(self.by_bottom.pointer))
        spread = self.by_bottom._replace(weight=-self.by_bottom.weight * of_terms)

        def project(values: np.ndarray) -> None:
            gaps = empty_tile(by_row.target.size, values.shape[1], values.dtype)
            combine(by_row, values, gaps, False)
            factor.solve(gaps)
            combine(spread, gaps, values, True)

        return project

    def low_rank(self, weights: Covariance) -> Project:
        """For W as a diagonal plus a low-rank part."""
        if not (weights.factors.size and self.uppers.size):
            return self.diagonal(weights.variance)
        gain = SparseGain(self.pattern, weights)

        def project(values: np.ndarray) -> None:
            uppers = values[: self.n_uppers].copy()
            gain.move(values)
            values[: self.n_uppers] = uppers

        return project

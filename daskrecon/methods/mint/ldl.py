"""Solving C W Cᵀ λ = gaps for a diagonal W and many right-hand sides, by sparse L D Lᵀ.

The factor has the same pattern whatever the weights. SuperLU finds it once, and each set of
weights then only fills in the numbers. SuperLU's own solves take one column at a time, and
it cannot factorise a singular matrix.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from daskrecon.runtime.jit import kernel

_REDUNDANT = 1e-12  # a pivot this small, relative to its diagonal entry, counts as 0


def sparse_lu(matrix: sparse.sparray) -> Any:
    from scipy.sparse.linalg import splu

    # Positive definite, so it needs no pivoting, and a tree's ordering leaves no fill.
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


class Rows(NamedTuple):
    """A sparse matrix in CSR form, for kernels. Its i-th row belongs to `target[i]`."""

    target: np.ndarray
    pointer: np.ndarray
    column: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.csr_array, target: np.ndarray | None = None) -> "Rows":
        target = np.arange(matrix.shape[0]) if target is None else target
        pointer, index = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
        return cls(target.astype(np.int64), pointer, index, matrix.data.astype(np.float64))


@kernel
def combine(rows: Rows, source: np.ndarray, out: np.ndarray, add: bool) -> None:
    """Set (or add to) each target's row of `out` its weighted sum of rows of `source`.

    The targets are taken in turn, so with `out` as `source` later ones see the earlier results.
    """
    targets, pointer, index, weights = rows
    n_columns = out.shape[1]
    for row in range(targets.size):
        target, entry, stop = np.uint64(targets[row]), pointer[row], pointer[row + 1]
        if not add:
            for column in range(n_columns):
                out[target, column] = 0.0
        while entry + 1 < stop:  # two terms a pass, which halves the stores
            one, other = np.uint64(index[entry]), np.uint64(index[entry + 1])
            a, b = weights[entry], weights[entry + 1]
            for column in range(n_columns):
                out[target, column] += a * source[one, column] + b * source[other, column]
            entry += 2
        if entry < stop:
            one, a = np.uint64(index[entry]), weights[entry]
            for column in range(n_columns):
                out[target, column] += a * source[one, column]


class Factor(NamedTuple):
    forward: Rows
    inverse_pivots: np.ndarray  # 0 for a constraint that the earlier ones already settle
    backward: Rows

    def solve(self, gaps: np.ndarray) -> None:
        """Overwrite `gaps`, which is constraint × column, with λ."""
        combine(self.forward, gaps, gaps, True)
        gaps *= self.inverse_pivots[:, None]
        combine(self.backward, gaps, gaps, True)


class Pattern:
    """The constraints C, with their rows put in an order that keeps L sparse."""

    def __init__(self, constraints: sparse.csr_array) -> None:
        size = constraints.shape[0]
        self.order, lower = np.arange(size), sparse.csr_array((size, size))
        if size > 1:
            # With no positive entry off the diagonal, nothing in the factor can cancel.
            linked = abs(constraints) @ abs(constraints).T
            linked.data[:] = -1.0
            factor = sparse_lu(linked + sparse.diags_array(np.diff(linked.indptr) + 1e-6))
            self.order = np.argsort(factor.perm_c)
            lower = sparse.csr_array(sparse.tril(factor.L, -1))
            lower.sort_indices()
        self.constraints = constraints[self.order]
        self.by_row, self.by_series = Rows.of(self.constraints), Rows.of(self.constraints.T.tocsr())
        self._lower = Rows.of(lower)
        lower.data = np.arange(1.0, lower.nnz + 1)
        self._upper = Rows.of(lower.T.tocsr()[::-1], np.arange(size)[::-1])
        self._entry_in_lower = self._upper.weight.astype(np.int64) - 1

    def factorise(self, weights: np.ndarray) -> Factor:
        entries, inverse_pivots = _refactorise(self.by_row, self.by_series, self._lower, weights)
        backward = self._upper._replace(weight=-entries[self._entry_in_lower])
        return Factor(self._lower._replace(weight=-entries), inverse_pivots, backward)


@kernel
def _refactorise(
    by_row: Rows, by_series: Rows, lower: Rows, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The entries of L below its diagonal, and 1/D, which is 0 for a redundant constraint."""
    size = by_row.target.size
    entries, inverse_pivots, work = np.zeros(lower.column.size), np.zeros(size), np.zeros(size)
    for row in range(size):
        for term in range(by_row.pointer[row], by_row.pointer[row + 1]):
            series = by_row.column[term]
            scaled = by_row.weight[term] * weights[series]
            for other in range(by_series.pointer[series], by_series.pointer[series + 1]):
                if by_series.column[other] <= row:
                    work[by_series.column[other]] += scaled * by_series.weight[other]
        pivot = work[row]
        for entry in range(lower.pointer[row], lower.pointer[row + 1]):
            column = lower.column[entry]
            value = work[column]
            for earlier in range(lower.pointer[column], lower.pointer[column + 1]):
                value -= entries[earlier] * work[lower.column[earlier]]
            work[column], entries[entry] = value, value * inverse_pivots[column]
            pivot -= value * entries[entry]
        if pivot > _REDUNDANT * work[row]:
            inverse_pivots[row] = 1 / pivot
        work[row] = 0.0
        for entry in range(lower.pointer[row], lower.pointer[row + 1]):
            work[lower.column[entry]] = 0.0
    return entries, inverse_pivots

"""Solving C W Cᵀ λ = gaps for a diagonal W and many right-hand sides, by sparse L D Lᵀ.

The factor has the same pattern whatever the weights. It is found once, and each set of weights
then only fills in the numbers. SuperLU gives only the order of the rows: its own solves take one
column at a time, and it cannot factorise a singular matrix.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from daskrecon.runtime.jit import kernel

_REDUNDANT = 1e-12  # a pivot this small, relative to its diagonal entry, counts as 0
_CROWDED = 10  # times the median number of links, from which a row is eliminated last


def sparse_lu(matrix: sparse.sparray) -> Any:
    from scipy.sparse.linalg import splu

    # Positive definite, so it needs no pivoting, and a tree's ordering leaves no fill.
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


class SparseRows(NamedTuple):
    """A sparse matrix in CSR form, for kernels. Its i-th row belongs to `target[i]`."""

    target: np.ndarray
    pointer: np.ndarray
    column: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.csr_array, target: np.ndarray | None = None) -> "SparseRows":
        target = np.arange(matrix.shape[0]) if target is None else target
        pointer, index = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
        return cls(target.astype(np.int64), pointer, index, matrix.data.astype(np.float64))


def empty_tile(n_rows: int, n_columns: int, dtype: DTypeLike = np.float64) -> np.ndarray:
    """An array that starts on a cache line, so that no SIMD load has to span two."""
    cells = np.empty(n_rows * n_columns + 15, dtype)
    start = -cells.__array_interface__["data"][0] % 64 // cells.itemsize
    return cells[start : start + n_rows * n_columns].reshape(n_rows, n_columns)


@kernel
def combine(rows: SparseRows, source: np.ndarray, out: np.ndarray, add: bool) -> None:
    """Set (or add to) each target's row of `out` its weighted sum of rows of `source`.

    The targets are taken in turn, so with `out` as `source` later ones see the earlier results.
    """
    targets, pointer, index, weights = rows
    n_columns, real = out.shape[1], out.dtype.type
    for row in range(targets.size):
        target, entry, stop = np.uint64(targets[row]), pointer[row], pointer[row + 1]
        if not add:
            for column in range(n_columns):
                out[target, column] = 0.0
        while entry + 1 < stop:  # two terms a pass, which halves the stores
            one, other = np.uint64(index[entry]), np.uint64(index[entry + 1])
            a, b = real(weights[entry]), real(weights[entry + 1])
            for column in range(n_columns):
                out[target, column] += a * source[one, column] + b * source[other, column]
            entry += 2
        if entry < stop:
            one, a = np.uint64(index[entry]), real(weights[entry])
            for column in range(n_columns):
                out[target, column] += a * source[one, column]


class Factor(NamedTuple):
    forward: SparseRows
    inverse_pivots: np.ndarray  # 0 for a constraint that the earlier ones already settle
    backward: SparseRows

    def solve(self, gaps: np.ndarray) -> None:
        """Overwrite `gaps`, which is constraint × column, with λ."""
        combine(self.forward, gaps, gaps, True)
        _scale_rows(gaps, self.inverse_pivots)
        combine(self.backward, gaps, gaps, True)


@kernel
def _scale_rows(values: np.ndarray, factors: np.ndarray) -> None:
    for row, factor in enumerate(factors):
        for column in range(values.shape[1]):
            values[row, column] *= values.dtype.type(factor)


class Pattern:
    """The constraints C, with their rows put in an order that keeps L sparse."""

    def __init__(self, constraints: sparse.csr_array) -> None:
        size, nonzero = constraints.shape[0], constraints.astype(bool)
        linked = sparse.csr_array(nonzero @ nonzero.T)
        self.order = _fill_reducing_order(linked)
        pointer, columns = _lower_pattern(SparseRows.of(linked[self.order][:, self.order]))
        lower = sparse.csr_array((np.ones(columns.size), columns, pointer), (size, size))
        lower.sort_indices()
        self.constraints = constraints[self.order]
        self.by_row = SparseRows.of(self.constraints)
        self.by_series = SparseRows.of(self.constraints.T.tocsr())
        self._lower = SparseRows.of(lower)
        lower.data = np.arange(1.0, lower.nnz + 1)
        self._upper = SparseRows.of(lower.T.tocsr()[::-1], np.arange(size)[::-1])
        self._entry_in_lower = self._upper.weight.astype(np.int64) - 1

    @cached_property
    def squares(self) -> sparse.csr_array:
        return self.constraints.power(2)

    def factorise(self, weights: np.ndarray) -> Factor:
        entries, inverse_pivots = _refactorise(self.by_row, self.by_series, self._lower, weights)
        backward = self._upper._replace(weight=-entries[self._entry_in_lower])
        return Factor(self._lower._replace(weight=-entries), inverse_pivots, backward)


def _fill_reducing_order(linked: sparse.csr_array) -> np.ndarray:
    """Minimum degree. It takes quadratic time on rows with many links, so those just go last."""
    links = np.diff(linked.indptr)
    if links.size < 2:
        return np.arange(links.size)
    is_crowded = links > _CROWDED * max(np.median(links), 10)
    rest, crowded = np.flatnonzero(~is_crowded), np.flatnonzero(is_crowded)
    dominant = sparse.diags_array(links[rest] + 2.0) - linked[rest][:, rest].astype(np.float64)
    first = rest[np.argsort(sparse_lu(dominant).perm_c)]
    return np.append(first, crowded[np.argsort(links[crowded], kind="stable")])


@kernel
def _lower_pattern(linked: SparseRows) -> tuple[np.ndarray, np.ndarray]:
    """Each row's columns in L: those on the way up the elimination tree from its links."""
    size = linked.target.size
    pointer, columns = np.zeros(size + 1, np.int64), np.empty(0, np.int64)
    parent, reached_from = np.empty(size, np.int64), np.empty(size, np.int64)
    for counted in range(2):  # once to count the entries, and once to fill them in
        columns, n_entries = np.empty(pointer[size], np.int64), 0
        for row in range(size):
            parent[row], reached_from[row] = -1, row
            for link in range(linked.pointer[row], linked.pointer[row + 1]):
                column = linked.column[link]
                while column < row and reached_from[column] != row:
                    reached_from[column] = row
                    if counted:
                        columns[n_entries] = column
                    n_entries += 1
                    if parent[column] < 0:
                        parent[column] = row
                    column = parent[column]
            pointer[row + 1] = n_entries
    return pointer, columns


@kernel
def _refactorise(
    by_row: SparseRows, by_series: SparseRows, lower: SparseRows, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The entries of L below its diagonal, and 1/D, which is 0 for a redundant constraint."""
    size = by_row.target.size
    entries = np.zeros(lower.column.size, weights.dtype)
    inverse_pivots, work = np.zeros(size, weights.dtype), np.zeros(size, weights.dtype)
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
            start, stop = np.uint64(lower.pointer[column]), np.uint64(lower.pointer[column + 1])
            for earlier in range(start, stop):
                value -= entries[earlier] * work[np.uint64(lower.column[earlier])]
            work[column], entries[entry] = value, value * inverse_pivots[column]
            pivot -= value * entries[entry]
        if pivot.real > _REDUNDANT * work[row].real:
            inverse_pivots[row] = 1 / pivot
        work[row] = 0.0
        for entry in range(lower.pointer[row], lower.pointer[row + 1]):
            work[lower.column[entry]] = 0.0
    return entries, inverse_pivots


# ---
# Every series' variance after conditioning, in about the time of one sparse factorisation.
#
# With G = C W Cᵀ = L D Lᵀ, the variances need G⁻¹ only where G has entries. Takahashi's recurrence
# gives G⁻¹ on the pattern of L, which holds those (Erisman and Tinney 1975).


def conditioned_variances(pattern: Pattern, factor: Factor, weights: np.ndarray) -> np.ndarray:
    """The diagonal of W − W Cᵀ G⁻¹ C W, for C = [I, −A] and W = diag(weights), real or complex."""
    below, diagonal = _invert(factor.backward, factor.inverse_pivots)
    inverse = factor.backward._replace(weight=below)
    of_bottoms, of_rows = _shares(pattern.by_row, pattern.by_series, inverse, diagonal, weights)
    remaining = 1 - of_bottoms
    # For an upper, 1 − w G⁻¹ would lose all its digits when w is large. This equals it.
    remaining[pattern.order] = of_rows
    return weights * remaining


@kernel
def _invert(columns: SparseRows, inverse_pivots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """G⁻¹ below the diagonal and on it. `columns` holds those of −L, the last first."""
    size, pointer, rows, entries = (
        inverse_pivots.size,
        columns.pointer,
        columns.column,
        columns.weight,
    )
    below, diagonal = np.zeros_like(entries), inverse_pivots.copy()
    spread, sums = np.zeros_like(diagonal), np.zeros_like(diagonal)
    for place in range(size):
        start, stop = pointer[place], pointer[place + 1]
        for entry in range(start, stop):
            spread[rows[entry]] = entries[entry]
            sums[rows[entry]] = diagonal[rows[entry]] * entries[entry]
        for entry in range(start, stop):
            later, value = size - 1 - rows[entry], entries[entry]
            total = sums[rows[entry]]
            # Rows outside this column's pattern meet a 0 in `spread`, and their sums go unread.
            for other in range(np.uint64(pointer[later]), np.uint64(pointer[later + 1])):
                row = np.uint64(rows[other])
                sums[row] += below[other] * value
                total += below[other] * spread[row]
            below[entry] = total
            diagonal[size - 1 - place] += total * value
        for entry in range(start, stop):
            spread[rows[entry]] = 0.0
    return below, diagonal


@kernel
def _shares(
    by_row: SparseRows,
    by_series: SparseRows,
    inverse: SparseRows,
    diagonal: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The terms w_b c_ib c_jb G⁻¹_ij of the bottoms b, summed for each bottom and each row i."""
    size = diagonal.size
    of_bottoms, of_rows, column = np.zeros_like(weights), np.zeros_like(diagonal), diagonal.copy()
    for row in range(size):
        for entry in range(inverse.pointer[size - 1 - row], inverse.pointer[size - row]):
            column[inverse.column[entry]] = inverse.weight[entry]
        column[row] = diagonal[row] / 2  # so that it can be counted twice like the rest
        for term in range(by_row.pointer[row], by_row.pointer[row + 1]):
            bottom = by_row.column[term]
            if bottom < size:
                continue
            scaled = by_row.weight[term] * weights[bottom]
            for other in range(by_series.pointer[bottom], by_series.pointer[bottom + 1]):
                other_row = by_series.column[other]
                if other_row >= row:
                    share = scaled * by_series.weight[other] * column[other_row]
                    of_bottoms[bottom] += 2 * share
                    of_rows[row] += share
                    of_rows[other_row] += share
    return of_bottoms, of_rows

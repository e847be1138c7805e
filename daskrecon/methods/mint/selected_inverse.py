"""Every series' variance after conditioning, in about the time of one sparse factorisation.

With G = C W Cᵀ = L D Lᵀ, the variances need G⁻¹ only where G has entries. Takahashi's recurrence
gives G⁻¹ on the pattern of L, which holds those (Erisman and Tinney 1975).
"""

import numpy as np

from daskrecon.methods.mint.ldl import Factor, Pattern, Rows
from daskrecon.runtime.jit import kernel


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
def _invert(columns: Rows, inverse_pivots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
    by_row: Rows, by_series: Rows, inverse: Rows, diagonal: np.ndarray, weights: np.ndarray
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

"""The hierarchy with each upper as a sum of its children, not of all its bottoms.

That states the same constraints with far fewer terms: a fifth as many for the levels of M5.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from daskrecon.methods.mint.ldl import Rows, combine
from daskrecon.runtime.jit import kernel


class Sums:
    """The uppers chosen by a mask, each in terms of bottoms and of smaller chosen uppers."""

    def __init__(self, matrix: sparse.csr_array, chosen: np.ndarray) -> None:
        self.n_uppers, self.n_series = matrix.shape[0], sum(matrix.shape)
        uppers = np.flatnonzero(chosen)
        self.uppers = uppers[np.argsort(np.diff(matrix.indptr)[uppers], kind="stable")]
        ordered = matrix[self.uppers]
        self.above = Rows.of(ordered.T.tocsr())  # for each bottom, places in `uppers`
        parts = _children(Rows.of(ordered, self.uppers), self.above, self.n_uppers)
        self.rows = Rows(self.uppers, *parts)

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
    def tree_order(self) -> np.ndarray:
        """The bottoms depth first, so that in a tree each upper's lie side by side."""
        pointer, children = self.rows.pointer.tolist(), self.rows.column.tolist()
        place = dict(zip(self.uppers.tolist(), range(self.uppers.size), strict=True))
        order, waiting = [], [*range(self.n_uppers, self.n_series), *place]
        seen = bytearray(self.n_series)
        while waiting:
            series = waiting.pop()
            if seen[series]:
                continue
            seen[series] = True
            if series in place:
                waiting += children[pointer[place[series]] : pointer[place[series] + 1]]
            else:
                order.append(series)
        return np.array(order)


@kernel
def _children(below: Rows, above: Rows, n_uppers: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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

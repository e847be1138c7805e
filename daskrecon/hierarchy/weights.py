"""Edges with weights: parent = Σ weight × child, worked down to the bottoms."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from daskrecon.errors import InputError, warn
from daskrecon.limits import MAX_VALUE

Terms = dict[Any, float]  # a linear combination, as the weight of each term

_CANCELLED = 1e-10  # a sum this small against its terms is rounding noise


def add_terms(total: Terms, terms: Terms, factor: float) -> None:
    """Add factor × terms to `total`, and drop the terms that cancel."""
    for name, weight in terms.items():
        part = factor * weight
        value = total.get(name, 0.0) + part
        if abs(value) > _CANCELLED * abs(part):
            total[name] = value
        else:
            total.pop(name, None)


def matrix_of(rows: Sequence[Terms], n_columns: int) -> sparse.csr_array:
    """A sparse matrix from rows that each map column numbers to weights."""
    indptr = np.cumsum([0, *map(len, rows)])
    indices = np.fromiter((column for row in rows for column in row), np.int64, indptr[-1])
    data = np.fromiter((weight for row in rows for weight in row.values()), float, indptr[-1])
    return sparse.csr_array((data, indices, indptr), (len(rows), n_columns)).sorted_indices()


def edge_weight(given: Any, parent: str, child: str) -> float:
    try:
        weight = float(given)
    except (TypeError, ValueError):
        weight = np.nan
    if not abs(weight) <= MAX_VALUE:
        raise InputError(
            f"the edge from {parent!r} to {child!r} has the weight {given}. "
            "Give every edge a finite number, and 1 for a plain sum."
        )
    return weight


def weighted_sums(
    weights: Mapping[str, Terms], children_first: Iterable[str], bottoms: Sequence[str]
) -> sparse.csr_array:
    """The aggregating matrix, with a row for each parent in `weights`."""
    sums: dict[str, Terms] = {name: {index: 1.0} for index, name in enumerate(bottoms)}
    for parent in (name for name in children_first if name in weights):
        sums[parent] = {}
        # So that the order of the edges cannot change the rounding.
        for child in sorted(weights[parent]):
            add_terms(sums[parent], sums[child], weights[parent][child])
        if not sums[parent]:
            raise InputError(
                f"the weights under {parent!r} are 0 or cancel, so it is the sum of nothing. "
                "Remove it."
            )
    matrix = matrix_of([sums[parent] for parent in weights], len(bottoms))
    if all(weight == 1 for terms in weights.values() for weight in terms.values()):
        _warn_of_repeats(matrix, list(weights), bottoms)
    return matrix


def _warn_of_repeats(matrix: sparse.csr_array, uppers: list[str], bottoms: Sequence[str]) -> None:
    """Warn if an upper counts a bottom more than once.

    A `weight` column of ones looks harmless, but does that where two paths lead to one bottom.
    """
    entries = matrix.tocoo()
    if (entries.data > 1).any():
        most = entries.data.argmax()
        warn(
            f"{uppers[entries.row[most]]!r} counts {bottoms[entries.col[most]]!r} "
            f"{entries.data[most]:g} times, since with a `weight` column every path adds its "
            "weight. For the sum of the distinct bottoms, leave that column out."
        )

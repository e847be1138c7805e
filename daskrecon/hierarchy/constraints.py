"""From identities Γ y = 0 to free series (the bottoms) and the rest (the uppers).

Sparse Gaussian elimination gives the reduced row echelon form, which is unique for an order of
the series. That order comes from the identities and the names, so no file's order decides the
split.
"""

import graphlib
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from daskrecon.core.errors import InputError, listing
from daskrecon.hierarchy.builders import (
    Parts,
    Terms,
    add_terms,
    distinct_names,
    matrix_of,
    real_entries,
)


def from_constraints(matrix: Any, columns: Iterable[Any] | None) -> Parts:
    if hasattr(matrix, "columns"):
        matrix, columns = _without_labels(matrix, columns)
    if columns is None:
        raise InputError("constraints need the name of the series in each column.")
    names = distinct_names(columns, "column")
    n_rows = matrix.shape[0] if hasattr(matrix, "shape") else len(matrix)
    entries = real_entries(matrix, [str(row + 1) for row in range(n_rows)], names).tolil()
    identities = sorted(
        sorted((names[column], weight) for column, weight in zip(*row, strict=True))
        for row in zip(entries.rows, entries.data, strict=True)
    )
    rows = [dict(identity) for identity in identities if identity]

    totals, depth = _totals_and_depths(rows, names)
    solved = _solve(rows, sorted(names, key=lambda name: (name not in totals, depth[name], name)))
    if zero := [name for name in names if solved.get(name) == {}]:
        raise InputError(
            f"the constraints hold only where {listing(zero)} is always 0. Check their signs: "
            "total = a + b is the row 1, -1, -1."
        )
    uppers = [name for name in names if name in solved]
    bottoms = [name for name in names if name not in solved]
    place = {name: index for index, name in enumerate(bottoms)}
    sums = [{place[name]: weight for name, weight in solved[upper].items()} for upper in uppers]
    level = np.array([depth[name] for name in (*uppers, *bottoms)])
    return Parts(uppers, bottoms, matrix_of(sums, len(bottoms)), level, totals != set(uppers))


def _without_labels(frame: Any, columns: Iterable[Any] | None) -> tuple[Any, Iterable[Any]]:
    """The matrix without its first column, if that column only names the constraints."""
    names = list(frame.columns)
    if names and all(isinstance(cell, str) for cell in frame[names[0]]):
        names = names[1:]
    return frame[names], names if columns is None else columns


def _totals_and_depths(rows: list[Terms], names: list[str]) -> tuple[set[str], dict[str, int]]:
    """The series that stand alone on one side of an identity, and how many lie above each."""
    above: dict[str, set[str]] = {name: set() for name in names}
    totals = set()
    for row in rows:
        sides = [name for name in row if row[name] > 0], [name for name in row if row[name] < 0]
        if alone := [side[0] for side in sides if len(side) == 1]:
            totals.add(alone[0])
            for part in row.keys() - {alone[0]}:
                above[part].add(alone[0])
    depth = dict.fromkeys(names, 0)
    try:
        for name in graphlib.TopologicalSorter(above).static_order():
            depth[name] = 1 + max((depth[total] for total in above[name]), default=-1)
    except graphlib.CycleError:  # totals that are parts of each other have no order
        depth = {name: int(name not in totals) for name in names}
    return totals, depth


def _solve(rows: list[Terms], order: list[str]) -> dict[str, Terms]:
    """Express as many series as the identities determine in terms of the other series.

    The series that come first in `order` are the ones solved for.
    """
    rows = [dict(row) for row in rows]
    largest = [max(map(abs, row.values())) for row in rows]
    holding: dict[str, set[int]] = defaultdict(set)
    for index, row in enumerate(rows):
        for name in row:
            holding[name].add(index)

    pivots: dict[str, Terms] = {}
    for name in order:
        candidates = sorted(index for index in holding.pop(name, ()) if name in rows[index])
        if not candidates:
            continue
        best = candidates[np.argmax([abs(rows[i][name]) / largest[i] for i in candidates])]
        row, rows[best] = rows[best], {}
        pivot = row.pop(name)
        pivots[name] = {other: -weight / pivot for other, weight in row.items()}
        for index in (index for index in candidates if index != best):
            add_terms(rows[index], pivots[name], rows[index].pop(name))
            for other in pivots[name]:
                holding[other].add(index)

    solved: dict[str, Terms] = {}
    for name, terms in reversed(pivots.items()):
        solved[name] = {}
        for other, weight in terms.items():
            add_terms(solved[name], solved.get(other, {other: 1.0}), weight)
    return solved

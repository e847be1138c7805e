"""From edges, a matrix, key columns or spans of time to an aggregating matrix."""

from __future__ import annotations

import graphlib
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from daskrecon.core.errors import InputError, listing, not_in_hierarchy, suggest, warn
from daskrecon.core.limits import MAX_DEPTH, MAX_SERIES, MAX_VALUE
from daskrecon.hierarchy.keys import Keys, KeyScheme, on_level

_NUMBER = re.compile(r"[-+]?[0-9.]+")


class Parts(NamedTuple):
    uppers: Sequence[str]
    bottoms: Sequence[str]
    matrix: sparse.csr_array
    level: np.ndarray
    # Whether other series could as well have been the bottoms, as with some constraints.
    arbitrary_bottoms: bool = False
    level_names: Sequence[str] = ()  # of the first levels


def from_edges(edges: Any) -> Parts:
    if isinstance(edges, str | os.PathLike):
        raise InputError("give (parent, child) pairs or a frame, not a path. Read the file first.")
    if hasattr(edges, "columns"):
        edges = edge_rows(edges)
    children, weights = _children_and_weights(edges)
    uppers = [name for name, below in children.items() if below]
    bottoms = [name for name, below in children.items() if not below]
    below = {name: [*filter(children.get, children[name])] for name in uppers}  # only the uppers
    order, height = _children_first(below), dict[str, int]()
    for name in order:
        height[name] = 1 + max((height[child] for child in below[name]), default=0)
    if height and height[top := max(height, key=height.__getitem__)] > MAX_DEPTH:
        raise InputError(
            f"{top!r} has a chain of {height[top]:,} series below it, past the limit of "
            f"{MAX_DEPTH:,}. Check that `parent` and `child` are the right columns."
        )
    position, members = dict(zip(bottoms, range(len(bottoms)), strict=True)), dict[str, set[int]]()
    for name in order:
        own = {position[child] for child in children[name] if child in position}
        members[name] = own.union(*(members[child] for child in below[name]))
    matrix = _matrix([members[name] for name in uppers], len(bottoms))
    heights = np.array([height[name] for name in uppers])
    level = _depths(matrix, heights)
    if weights:
        matrix = weighted_sums({name: weights[name] for name in uppers}, order, bottoms)
    return Parts(uppers, bottoms, matrix, level)


def edge_rows(frame: Any) -> list[tuple[Any, ...]]:
    """(parent, child) pairs, or triples if the frame has weights."""
    weight = [name for name in _headers(frame) if str(name).strip().casefold() == "weight"]
    used = ("parent", "child", "weight", "valid_from", "valid_to")
    unused = [
        n for n in _headers(frame) if re.sub(r"[\s-]+", "_", str(n).strip().lower()) not in used
    ]
    if unused and {"parent", "child"} <= set(_headers(frame)):
        warn(
            f"the hierarchy does not use {listing(unused)}. If one holds weights, name it `weight`."
        )
    return list(zip(*(_column(frame, name) for name in ("parent", "child", *weight)), strict=True))


def edge_names(edge: Sequence[Any], number: int) -> tuple[str, str]:
    names = [] if isinstance(edge, str) else [_text(name) for name in edge[:2]]
    if len(edge) not in (2, 3) or not names or not all(names):
        raise InputError(
            f"edge {number} is {edge!r}. Give a parent's name and a child's, and any weight."
        )
    return names[0], names[1]


def _children_and_weights(edges: Any) -> tuple[dict[str, list[str]], dict[str, Terms]]:
    """Each parent's children, and their weights if any edge has one. Other edges then weigh 1."""
    children: dict[str, list[str]] = {}
    weights: dict[str, Terms] = {}
    weighted, repeated = False, []
    for number, edge in enumerate(edges, start=1):
        cells = edge if isinstance(edge, str) else tuple(edge)
        parent, child = edge_names(cells, number)
        children.setdefault(parent, []).append(child)
        children.setdefault(child, [])
        if child in weights.setdefault(parent, {}):
            repeated.append(f"from {parent!r} to {child!r}")
        weights[parent][child] = edge_weight(cells[2], parent, child) if cells[2:] else 1.0
        weighted = weighted or len(cells) == 3
    if weighted and repeated:
        raise InputError(f"the edge {repeated[0]} is given twice. Give it once, with one weight.")
    return children, weights if weighted else {}


def _children_first(children: dict[str, list[str]]) -> list[str]:
    try:
        return list(graphlib.TopologicalSorter(children).static_order())
    except graphlib.CycleError as error:
        cycle = " -> ".join(repr(name) for name in reversed(error.args[1]))
        raise InputError(
            f"the hierarchy has a cycle: {cycle}. No series can be a part of itself, "
            "so remove one of these edges."
        ) from None


def from_matrix(matrix: Any, rows: Iterable[Any] | None, columns: Iterable[Any] | None) -> Parts:
    if hasattr(matrix, "columns"):
        matrix, own_rows, own_columns = _split_frame(matrix)
        rows = own_rows if rows is None else rows
        columns = own_columns if columns is None else columns
    if rows is None or columns is None:
        raise InputError("a matrix needs the names of its rows and of its columns.")
    names, bottoms = distinct_names(rows, "row"), distinct_names(columns, "column")
    entries = real_entries(matrix, names, bottoms)

    position = {name: index for index, name in enumerate(bottoms)}
    for row, name in enumerate(names):
        ones = entries.indices[entries.indptr[row] : entries.indptr[row + 1]]
        is_itself = ones.tolist() == [position.get(name)] and entries.data[entries.indptr[row]] == 1
        if name in position and not is_itself:
            raise InputError(
                f"{name!r} is a column, and so a bottom series. Its row must hold a single 1, "
                "in its own column."
            )
        if not ones.size:
            raise InputError(f"row {name!r} is all 0, so it is the sum of nothing. Remove it.")
    upper_rows = [row for row, name in enumerate(names) if name not in position]
    aggregating = entries[np.array(upper_rows, dtype=np.int64)]
    uppers = [names[row] for row in upper_rows]
    level = _depths(aggregating.astype(bool).astype(float), _heights_of_twins(aggregating, uppers))
    return Parts(uppers, bottoms, aggregating, level)


def with_tags(parts: Parts, tags: Mapping[str, Iterable[Any]]) -> Parts:
    """The same sums with a level for each tag. Those with the fewest series come first."""
    if not isinstance(tags, Mapping):
        raise InputError("tags: give a mapping from each level's name to its series.")
    members = {
        str(tag): [*map(_text, [names] if isinstance(names, str) else names)]
        for tag, names in tags.items()
    }
    order = sorted(filter(members.get, members), key=lambda tag: len(members[tag]))
    series, level = [*parts.uppers, *parts.bottoms], dict[str, int]()
    for number, tag in enumerate(order):
        for name in members[tag]:
            if level.setdefault(name, number) != number:
                raise InputError(
                    f"tags: {name!r} is in both {order[level[name]]!r} and {tag!r}. Keep it in one."
                )
    if unknown := sorted(level.keys() - set(series)):
        raise InputError(f"tags: {not_in_hierarchy(unknown, series)}")
    if untagged := [name for name in series if name not in level]:
        raise InputError(f"tags: no tag has {listing(untagged)}. Put every series in one.")
    return parts._replace(level=np.array([level[name] for name in series]), level_names=order)


def _heights_of_twins(matrix: sparse.csr_array, uppers: list[str]) -> np.ndarray:
    """Order the equal rows of a matrix, which stand for a parent and its only child.

    The order of the rows must not matter, so the names decide: `total` or the shorter is above.
    """

    def rank(upper: int) -> tuple[bool, int, str]:
        return uppers[upper].casefold() != "total", len(uppers[upper]), uppers[upper]

    heights, seen = np.zeros(len(uppers)), Counter[bytes]()
    for upper in sorted(range(len(uppers)), key=rank, reverse=True):
        row = slice(*matrix.indptr[upper : upper + 2])
        terms = matrix.indices[row].tobytes() + matrix.data[row].tobytes()
        heights[upper] = seen[terms]
        seen[terms] += 1
    return heights


def _split_frame(frame: Any) -> tuple[Any, Any, list[Any]]:
    """A frame's numbers, row names and column names. The row names may be one of its columns."""
    headers = _headers(frame)
    label = next((name for name in ("series", "unique_id") if name in headers), None)
    if label is None and headers and len(frame):
        first = np.asarray(frame[headers[0]])[0]
        if isinstance(first, str) and not _NUMBER.fullmatch(first):
            label = headers[0]
    if label is None:
        return frame, getattr(frame, "index", None), headers
    headers.remove(label)
    numbers = frame.select(headers) if hasattr(frame, "select") else frame.drop(columns=label)
    return numbers, np.asarray(frame[label]).tolist(), headers


def _headers(table: Any) -> list[Any]:
    """The column names of a pandas, polars or Arrow frame, or of a mapping."""
    return list(getattr(table, "column_names", getattr(table, "columns", table)))


def distinct_names(given: Iterable[Any], axis: str) -> list[str]:
    names = [_text(name) for name in given]
    if not all(names):
        raise InputError(f"{axis} {names.index('') + 1} of the matrix has no name.")
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise InputError(f"the matrix has more than one {axis} named {listing(repeated)}.")
    return names


def real_entries(matrix: Any, rows: list[str], columns: list[str]) -> sparse.csr_array:
    try:
        values = matrix if sparse.issparse(matrix) else np.asarray(matrix, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"the matrix must hold only numbers: {error}.") from None
    if values.shape != (len(rows), len(columns)):
        raise InputError(
            f"the matrix has shape {values.shape}, "
            f"but {len(rows)} row names and {len(columns)} column names."
        )
    entries = sparse.coo_array(values, dtype=np.float64, copy=True)
    entries.sum_duplicates()
    entries.eliminate_zeros()
    finite = np.abs(entries.data) <= MAX_VALUE
    if not finite.all():
        bad = finite.argmin()
        raise InputError(
            f"row {rows[entries.row[bad]]!r}, column {columns[entries.col[bad]]!r} holds "
            f"{entries.data[bad]:g}. Give a finite number, and 0 where it has no part."
        )
    return entries.tocsr()


def key_rows(keys: Any, columns: Sequence[str]) -> Iterator[Keys]:
    given = (_column(keys, column) for column in columns)
    return zip(*(v if set(map(type, v)) == {str} else map(_text, v) for v in given), strict=True)


def from_keys(keys: Any, scheme: KeyScheme) -> Parts:
    given = scheme.given_levels
    if any(isinstance(level, str) for level in given) or not any(map(len, given)):
        raise InputError("each level lists key columns, as in [[], [state], [state, city]].")
    levels, columns = scheme.levels, scheme.columns
    if scheme.total is not None and levels[0]:
        raise InputError("`total` names the top series, so `levels` must have the top level, [].")
    written = dict.fromkeys(key_rows(keys, columns))
    rows = [row for row in dict.fromkeys(map(scheme.cleaned, written)) if any(row)]

    groups, rank = _group(rows, columns, levels)
    if totals := {row for row in rows if len(groups.get(row, ())) > 1}:
        if unmarked := sorted(scheme.name(row) for row in totals if row in written):
            warn(
                f"the keys of {listing(unmarked)} leave a column empty that other rows fill, "
                "so they are read as sums of those rows."
            )
        rows = [row for row in rows if row not in totals]
        groups, rank = _group(rows, columns, levels)
    for row in rows:
        groups.pop(row, None)  # the bottom itself, not a sum

    names = [scheme.name(row) for row in (*groups, *rows)]
    if shared := [name for name, times in Counter(names).items() if times > 1]:
        remedy = "Rename a key value." if scheme.qualified else "Set `qualified: true`."
        if (top := scheme.name(("",) * len(columns))) in shared:
            remedy += f" If that row of the keys is the top, set `total: {top}`."
        raise InputError(f"two series would share the name {listing(shared)}. {remedy}")
    level = [rank.get(row, len(levels)) for row in (*groups, *rows)]
    matrix = _matrix(list(groups.values()), len(rows))
    uppers, bottoms = names[: len(groups)], names[len(groups) :]
    return Parts(uppers, bottoms, matrix, np.array(level), level_names=scheme.level_names)


def _group(
    rows: list[Keys], columns: list[str], levels: Sequence[Sequence[str]]
) -> tuple[dict[Keys, list[int]], dict[Keys, int]]:
    """The rows under each combination of keys that occurs, and the level that it is on."""
    groups: dict[Keys, list[int]] = {}
    rank: dict[Keys, int] = {}
    for number, level in enumerate(levels):
        n_blank = sum(column not in level for column in columns)
        if not n_blank:  # each row is a group of its own, and no sum
            rank |= dict.fromkeys(filter(all, rows), number)
            continue
        found = defaultdict(list)
        for index, group in enumerate(on_level(rows, columns, level)):
            found[group].append(index)
        own = {group: members for group, members in found.items() if group.count("") == n_blank}
        groups |= own
        rank |= dict.fromkeys(own, number)
    return groups, rank


def temporal(periods: int, spans: Sequence[int] | None) -> Parts:
    if not isinstance(periods, Integral) or not 2 <= periods <= MAX_SERIES:
        raise InputError(f"temporal needs from 2 to {MAX_SERIES:,} periods, not {periods!r}.")
    divisors = [span for span in range(1, periods + 1) if periods % span == 0]
    for span in () if spans is None else spans:
        if span not in divisors:
            raise InputError(
                f"a span of {span!r} does not divide {periods} periods. "
                f"Choose from {', '.join(map(str, divisors[1:]))}."
            )
    chosen = sorted({int(span) for span in (divisors if spans is None else spans)} - {1})[::-1]
    totals = [range(start, start + span) for span in chosen for start in range(0, periods, span)]
    level = [chosen.index(len(total)) for total in totals] + [len(chosen)] * periods
    return Parts(
        [f"p{total.start + 1}-p{total.stop}" for total in totals],
        [f"p{period + 1}" for period in range(periods)],
        _matrix(totals, periods),
        np.array(level),
    )


def _text(value: Any) -> str:
    """A name as text, or "" for the empty cells of NumPy, pandas and polars."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, float) and value.is_integer():
        return str(int(value))  # pandas turns whole-number keys into floats beside a gap
    return "" if str(value) in ("None", "nan", "<NA>", "NaT") else str(value)


def _column(table: Any, name: str) -> list[Any]:
    known = _headers(table)
    if name not in known:
        raise InputError(f"there is no column {name!r}.{suggest(name, known)}")
    return list(table[name])


def _matrix(members: Sequence[Any], n_bottoms: int) -> sparse.csr_array:
    indptr = np.cumsum([0, *map(len, members)])
    indices = np.fromiter((b for row in members for b in sorted(row)), np.int64, indptr[-1])
    return sparse.csr_array((np.ones(indices.size), indices, indptr), (len(members), n_bottoms))


def _depths(matrix: sparse.csr_array, height: np.ndarray) -> np.ndarray:
    """The longest chain of uppers above each series. `height` orders uppers with equal sums."""
    size = np.diff(matrix.indptr)
    shared = (matrix @ matrix.T).tocsr()
    depth = np.zeros(size.size, dtype=np.int64)
    for upper in np.lexsort((-height, -size)):
        row = slice(shared.indptr[upper], shared.indptr[upper + 1])
        holders = shared.indices[row][shared.data[row] == size[upper]]
        above = holders[(size[holders] > size[upper]) | (height[holders] > height[upper])]
        depth[upper] = depth[above].max(initial=-1) + 1
    bottom_depth = np.zeros(matrix.shape[1], dtype=np.int64)
    np.maximum.at(bottom_depth, matrix.indices, np.repeat(depth + 1, size))
    return np.concatenate([depth, bottom_depth])


# ---
# Edges with weights: parent = Σ weight × child, worked down to the bottoms.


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

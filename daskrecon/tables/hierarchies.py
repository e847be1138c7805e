"""A hierarchy from a table of edges, a matrix, key columns or spans of time."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from daskrecon.errors import InputError, listing, warn
from daskrecon.hierarchy import Hierarchy
from daskrecon.tables.columns import Columns
from daskrecon.tables.labels import as_text, combined, tidy
from daskrecon.tables.numbers import not_a_number, to_numbers
from daskrecon.tables.options import HierarchySource, TableOptions
from daskrecon.tables.rows import cells_at, decimal_of, limited_pieces, load
from daskrecon.tables.sources import open_tables
from daskrecon.tables.table import Table

StorageOptions = dict[str, Any] | None


def read_hierarchy(
    source: Any, options: TableOptions | None = None, storage_options: StorageOptions = None
) -> Hierarchy:
    """`source` is a `HierarchySource`, or a path or frame of edges or of a matrix."""
    options = options or TableOptions()
    if isinstance(source, HierarchySource):
        if source.temporal is not None:
            with _blaming("hierarchy"):
                return Hierarchy.temporal(source.temporal, source.spans)
        if source.keys is not None:
            keys = read_keys(source, options, storage_options)
            with _blaming("hierarchy"):
                return Hierarchy.from_keys(keys, source.levels or (), source.qualified)
        source = source.path
    columns = Columns(_one_table(source, options, storage_options), options)
    if columns.found("parent", "child") or {"parent", "child"} & options.columns.keys():
        edges = _edges(columns)
        with _blaming(columns.table.name):
            return Hierarchy.from_edges(edges)
    matrix = _matrix(columns)
    with _blaming(columns.table.name):
        return Hierarchy.from_matrix(*matrix)


def read_edges(
    source: Any, options: TableOptions | None = None, storage_options: StorageOptions = None
) -> list[tuple[str, str]]:
    options = options or TableOptions()
    return _edges(Columns(_one_table(source, options, storage_options), options))


def read_keys(
    source: HierarchySource, options: TableOptions, storage_options: StorageOptions
) -> dict[str, list[str]]:
    """The distinct rows of the key columns, in order of first mention."""
    table = _one_table(source.keys, options, storage_options, source.key_columns)
    columns, positions = Columns(table, options), {}
    for name in source.key_columns:
        if (position := columns.named(name)) is None:
            raise InputError(
                f"{table.name}: has no column {name!r}, which `levels` names. "
                f"Its columns are {listing(filter(None, table.header), 12)}."
            )
        positions[name] = position
    if not positions:
        raise InputError("hierarchy: `levels` names no column. Give [[], [state]], for example.")
    rows = load(table, options, list(positions.values()))
    _, values = combined([rows.texts(position) for position in positions.values()])
    return {name: column.tolist() for name, column in zip(positions, values, strict=True)}


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _one_table(
    source: Any, options: TableOptions, storage_options: StorageOptions, keys: Any = ()
) -> Table:
    # Known names are how a header is told from a title above it.
    options = options.model_copy(update={"dimensions": (*options.dimensions, *keys)})
    tables = list(open_tables(source, "hierarchy", options, storage_options))
    if len(tables) != 1:
        names = listing(table.name for table in tables)
        raise InputError(f"hierarchy: give one table, not {names or 'none'}.")
    return tables[0]


def _edges(columns: Columns) -> list[tuple[str, str]]:
    positions = [columns.need("parent"), columns.need("child")]
    rows = load(columns.table, columns.options, positions)
    parents, children = (c.values[c.codes].tolist() for c in map(rows.texts, positions))
    edges = [edge for edge in zip(parents, children, strict=True) if all(edge)]
    if not edges:
        raise InputError(f"{rows.table.name}: has no row with both a parent and a child.")
    # A root may be listed with no parent, and a leaf with no child.
    names = {"", *(name for edge in edges for name in edge)}
    last = max(row for row, edge in enumerate(zip(parents, children, strict=True)) if all(edge))
    for row, (parent, child) in enumerate(zip(parents, children, strict=True)):
        if parent in names and child in names:
            continue
        if child or row < last:
            raise InputError(
                f"{rows.place(row)}: {parent or child!r} has no {'parent' if child else 'child'}"
                ", and is in no other row. Fill in both cells, or remove the row."
            )
        warn(f"{rows.place(row)}: {parent!r} has no child, so it is left out as a note.")
    return edges


def _matrix(columns: Columns) -> tuple[sparse.coo_array, list[str], list[str]]:
    """Only the entries that are not 0 are kept, piece by piece."""
    table, label = columns.table, _row_names(columns)
    bottoms = columns.rest([label])
    if not bottoms:
        raise columns.missing("parent")
    decimal = decimal_of(table, columns.options, bottoms)
    names: list[str] = []
    entries = [np.empty((3, 0))]
    for piece in limited_pieces(table, [label], bottoms, decimal):
        texts = [as_text(cell) for cell in piece[label].to_pylist()]
        filled, found = np.zeros(len(texts), dtype=bool), []
        for bottom, column in enumerate(bottoms):
            values, bad = to_numbers(piece[column], decimal)
            if bad.size and not names and np.isnan(values).all():
                raise columns.missing("parent", ", and is not a matrix of 0 and 1 either")
            for row in bad[:1]:
                text = as_text(piece[column][row].as_py())
                raise not_a_number(table.place(len(names) + row, column), text, decimal)
            filled |= ~np.isnan(values)
            rows = np.flatnonzero(np.nan_to_num(values))
            found.append([values[rows], len(names) + rows, np.full(rows.size, bottom)])
        entries += map(np.array, found)
        # An empty row, or a note, gets no name.
        names += [t if f else None for t, f in zip(texts, filled, strict=True)]  # type: ignore[misc]
    values, rows, bottom_numbers = np.concatenate(entries, axis=1)
    used = np.array([name is not None for name in names], dtype=bool)
    places = (np.cumsum(used) - 1)[rows.astype(np.int64)], bottom_numbers.astype(np.int64)
    matrix = sparse.coo_array((values, places), shape=(used.sum(), len(bottoms)))
    kept = [tidy(name) if table.is_file else name for name in names if name is not None]
    return matrix, kept, [table.header[column] for column in bottoms]


def _row_names(columns: Columns) -> int:
    """The column that is called as series are, or else the one just before the numbers."""
    header = columns.table.header
    first = next((column for column, name in enumerate(header) if name), 0)
    for name in (columns.options.columns.get("series", "series"), "unique_id"):
        if (position := columns.named(name)) is not None:
            return position
    if first and cells_at(columns.table, [0], [first - 1])[0].get(first - 1, "").strip():
        return first - 1
    return first

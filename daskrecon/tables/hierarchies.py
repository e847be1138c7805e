"""A hierarchy from a table of edges, a matrix, key columns, constraints or spans of time."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from daskrecon.errors import InputError, listing, warn
from daskrecon.hierarchy import Hierarchy, builders
from daskrecon.hierarchy.dated_builders import from_dated_edges, from_dated_keys
from daskrecon.hierarchy.keys import KeyScheme
from daskrecon.hierarchy.validity import Validity
from daskrecon.tables.formats.sources import open_tables
from daskrecon.tables.formats.table import Table
from daskrecon.tables.matrices import read_constraints, read_matrix
from daskrecon.tables.options import HierarchySource, TableOptions
from daskrecon.tables.parsing.columns import Columns
from daskrecon.tables.parsing.labels import combined
from daskrecon.tables.parsing.rows import Rows, load
from daskrecon.tables.validity import read_validity, validity_columns
from daskrecon.tables.vocabulary import fold

StorageOptions = dict[str, Any] | None

_TIMES = {"time", "ds", "target_end_date"}


def read_hierarchy(
    source: Any, options: TableOptions | None = None, storage_options: StorageOptions = None
) -> Hierarchy:
    """Read a hierarchy from a table.

    Args:
        source: the path, URL or frame of a table of edges or of a matrix. Or a `HierarchySource`,
            which is the config's key `hierarchy` and also covers keys, constraints and spans.
        options: the config's keys for tables, such as `columns` and `sheets`. Default: none set.
        storage_options: passed to fsspec for URLs. Default: none.

    Returns:
        The hierarchy, with weights and dates if the table has them.

    >>> import pandas as pd
    >>> read_hierarchy(pd.DataFrame({"parent": ["T", "T"], "child": ["a", "b"]})).series
    ('T', 'a', 'b')
    """
    options = options or TableOptions()
    if isinstance(source, HierarchySource):
        if source.temporal is not None:
            with _blaming("hierarchy"):
                return Hierarchy.temporal(source.temporal, source.spans)
        if source.keys is not None:
            return _from_keys(source, options, storage_options)
        if source.constraints is not None:
            table = _one_table(source.constraints, options, storage_options)
            constraints = read_constraints(Columns(table, options))
            with _blaming(table.name):
                return Hierarchy.from_constraints(*constraints)
        source = source.path
    columns = Columns(_one_table(source, options, storage_options), options)
    if columns.found("parent", "child") or {"parent", "child"} & options.columns.keys():
        edges, validity = _edges(columns, columns.find("weight"), validity_columns(columns))
        with _blaming(columns.table.name):
            return from_dated_edges(edges, validity) if validity else Hierarchy.from_edges(edges)
    matrix = read_matrix(columns)
    with _blaming(columns.table.name):
        return Hierarchy.from_matrix(*matrix)


def read_edges(
    source: Any, options: TableOptions | None = None, storage_options: StorageOptions = None
) -> list[tuple[str, str]]:
    """Read the columns `parent` and `child` of a table, without building a hierarchy.

    Args:
        source: the table's path or URL, or a frame.
        options: the config's keys for tables, such as `columns` and `sheets`. Default: none set.
        storage_options: passed to fsspec for URLs. Default: none.

    Returns:
        The (parent, child) pairs, in the table's order.

    >>> import pandas as pd
    >>> read_edges(pd.DataFrame({"parent": ["T", "T"], "child": ["a", "b"]}))
    [('T', 'a'), ('T', 'b')]
    """
    options = options or TableOptions()
    return _edges(Columns(_one_table(source, options, storage_options), options), None, {})[0]


def read_keys(
    source: HierarchySource, options: TableOptions, storage_options: StorageOptions
) -> dict[str, list[str]]:
    """The distinct rows of the key columns, in order of first mention."""
    return _distinct_keys(*_key_columns(source, options, storage_options))


def _from_keys(
    source: HierarchySource, options: TableOptions, storage_options: StorageOptions
) -> Hierarchy:
    columns, positions = _key_columns(source, options, storage_options)
    dates = validity_columns(columns)
    used = [*positions.values(), *dates.values()]
    _warn_of_unused(columns, used, "If one is a key, add it to `levels`.")
    scheme = KeyScheme(source.levels or (), source.qualified, source.total, source.aggregated)
    if not dates:
        keys = _distinct_keys(columns, positions)
        with _blaming("hierarchy"):
            return Hierarchy(builders.from_keys(keys, scheme))
    rows = _rows(columns, used)
    keys = {name: _cells(rows, position) for name, position in positions.items()}
    validity = read_validity(rows, dates)
    with _blaming("hierarchy"):
        return from_dated_keys(keys, scheme, validity)


def _key_columns(
    source: HierarchySource, options: TableOptions, storage_options: StorageOptions
) -> tuple[Columns, dict[str, int]]:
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
    return columns, positions


def _rows(columns: Columns, positions: list[int]) -> Rows:
    rows = load(columns.table, columns.options, positions)
    if not rows:
        raise InputError(f"{columns.table.name}: has no rows below its header. Write it again.")
    return rows


def _cells(rows: Rows, position: int) -> list[str]:
    labels = rows.texts(position)
    return labels.values[labels.codes].tolist()


def _distinct_keys(columns: Columns, positions: dict[str, int]) -> dict[str, list[str]]:
    rows = _rows(columns, list(positions.values()))
    _, values = combined([rows.texts(position) for position in positions.values()])
    return {name: column.tolist() for name, column in zip(positions, values, strict=True)}


def _warn_of_unused(columns: Columns, used: Collection[int | None], remedy: str) -> None:
    table = columns.table
    if "parent" not in map(fold, table.header) and _TIMES.intersection(map(fold, table.header)):
        return  # a table of forecasts or actuals that also serves as the keys
    if unused := [table.header[column] for column in columns.rest(used)]:
        warn(f"{table.name}: the hierarchy does not use {listing(unused, 20)}. {remedy}")


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _one_table(
    source: Any, options: TableOptions, storage_options: StorageOptions, keys: Any = ()
) -> Table:
    # The header is found by the names that are known, so make the key columns known.
    options = options.model_copy(update={"dimensions": (*options.dimensions, *keys)})
    tables = list(open_tables(source, "hierarchy", options, storage_options))
    if len(tables) != 1:
        names = listing(table.name for table in tables)
        raise InputError(f"hierarchy: give one table, not {names or 'none'}.")
    return tables[0]


def _edges(
    columns: Columns, weight: int | None, dates: dict[str, int]
) -> tuple[list[Any], Validity | None]:
    """(parent, child) pairs, or triples if `weight` is the position of a column of weights."""
    positions = [columns.need("parent"), columns.need("child")]
    labels = [*positions, *dates.values()]
    _warn_of_unused(columns, [*labels, weight], "If one holds weights, name it `weight`.")
    rows = load(columns.table, columns.options, labels, [] if weight is None else [weight])
    parents, children = (_cells(rows, position) for position in positions)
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
    for position in dates.values():
        if (dated := rows.filled(position) & (np.array(children) == "")).any():
            raise InputError(
                f"{rows.place(int(dated.argmax()), position)}: only an edge can have dates, and "
                "this row has no child. Put them in the row in which this series is the child."
            )
    rows = rows.where(np.array([all(edge) for edge in zip(parents, children, strict=True)]))
    validity = read_validity(rows, dates) if dates else None
    if weight is None:
        return edges, validity
    weights = rows.numbers(weight)
    if np.isnan(weights).any():
        raise InputError(
            f"{rows.place(int(np.isnan(weights).argmax()), weight)}: the edge has no weight. "
            "Fill it in, with 1 for a plain sum."
        )
    return [(*edge, value) for edge, value in zip(edges, weights.tolist(), strict=True)], validity

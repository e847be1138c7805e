"""A hierarchy from a table of edges, a matrix, key columns, constraints or spans of time."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from daskrecon.core.errors import InputError, listing, warn
from daskrecon.hierarchy import Hierarchy, builders
from daskrecon.hierarchy.keys import KeyScheme
from daskrecon.hierarchy.structure import from_dated_edges, from_dated_keys
from daskrecon.hierarchy.timeline import VALIDITY_COLUMNS, Validity, parse_validity
from daskrecon.tables.cells import as_text, combined, not_a_number, numbers_in
from daskrecon.tables.formats import open_tables
from daskrecon.tables.options import HierarchySource, TableOptions
from daskrecon.tables.rows import Columns, Rows, cells_at, decimal_of, limited_pieces, load
from daskrecon.tables.table import Piece, Table, warn_of_text_columns
from daskrecon.tables.times import UNKNOWN, Times, parse_times, reads_as_date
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
            columns = Columns(_one_table(source.constraints, options, storage_options), options)
            constraints, _, series = _matrix(columns, _constraint_labels(columns))
            with _blaming(columns.table.name):
                return Hierarchy.from_constraints(constraints, series)
        source = source.path
    columns = Columns(_one_table(source, options, storage_options), options)
    if columns.found("parent", "child") or {"parent", "child"} & options.columns.keys():
        edges, validity = _edges(columns, columns.find("weight"), columns.found(*VALIDITY_COLUMNS))
        with _blaming(columns.table.name):
            return from_dated_edges(edges, validity) if validity else Hierarchy.from_edges(edges)
    matrix = _matrix(columns, _row_names(columns))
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
    dates = columns.found(*VALIDITY_COLUMNS)
    used = [*positions.values(), *dates.values()]
    _warn_of_unused(columns, used, "If one is a key, add it to `levels`.")
    scheme = KeyScheme(source.levels or (), source.qualified, source.total, source.aggregated)
    if not dates:
        keys = _distinct_keys(columns, positions)
        with _blaming("hierarchy"):
            return Hierarchy(builders.from_keys(keys, scheme))
    rows = _rows(columns, used)
    keys = {name: rows.texts(position).by_row.tolist() for name, position in positions.items()}
    validity = _validity(rows, dates)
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
    parents, children = (rows.texts(position).by_row.tolist() for position in positions)
    is_edge = rows.filled(positions[0]) & rows.filled(positions[1])
    edges = list(compress(zip(parents, children, strict=True), is_edge))
    if not edges:
        raise InputError(f"{rows.table.name}: has no row with both a parent and a child.")
    # A root may be listed with no parent, and a leaf with no child.
    names = {"", *(name for edge in edges for name in edge)}
    last = np.flatnonzero(is_edge)[-1]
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
        if (dated := rows.filled(position) & ~rows.filled(positions[1])).any():
            raise InputError(
                f"{rows.place(int(dated.argmax()), position)}: only an edge can have dates, and "
                "this row has no child. Put them in the row in which this series is the child."
            )
    rows = rows.where(is_edge)
    validity = _validity(rows, dates) if dates else None
    if weight is None:
        return edges, validity
    weights = rows.numbers(weight)
    if np.isnan(weights).any():
        raise InputError(
            f"{rows.place(int(np.isnan(weights).argmax()), weight)}: the edge has no weight. "
            "Fill it in, with 1 for a plain sum."
        )
    return [(*edge, value) for edge, value in zip(edges, weights.tolist(), strict=True)], validity


# ---
# A matrix of sums or of constraints, of which only the entries that are not 0 are kept.


# Headings of a column that labels the constraints, even if it does so with numbers.
_CONSTRAINT_LABELS = ("", "constraint", "constraints", "identity", "name", "id", "row", "series")


def _constraint_labels(columns: Columns) -> int | None:
    """The column that labels the rows. A first column of numbers is a series like the rest."""
    table, label = columns.table, _row_names(columns)
    if fold(table.header[label]) in _CONSTRAINT_LABELS:
        return label
    return None if load(table, columns.options, [], [label]).is_numeric(label) else label


def _matrix(columns: Columns, label: int | None) -> tuple[sparse.coo_array, list[str], list[str]]:
    """The matrix, and the names of its rows and of its columns."""
    table, labels = columns.table, [] if label is None else [label]
    bottoms = columns.rest(labels)
    decimal = decimal_of(table, columns.options, bottoms)
    names: list[str] = []
    blocks, position, gap, has_zeros = [], 0, None, False
    for piece in limited_pieces(table, labels, bottoms, decimal):
        if not position:
            bottoms = _with_numbers(columns, piece, bottoms, decimal)
        values = _values(table, piece, bottoms, decimal, position)
        empty = np.isnan(values)
        used = ~empty.all(axis=1)  # the others are empty rows, or notes
        if gap is None and (gaps := np.argwhere(empty & used[:, None])).size:
            row, column = gaps[0]
            gap = table.place(position + row, bottoms[column])
        has_zeros = has_zeros or bool((values == 0).any())
        blocks.append(sparse.coo_array(np.where(empty, 0.0, values)[used]))
        if label is not None:
            names += [table.tidy(as_text(name)) for name in piece[label].filter(used).to_pylist()]
        position += len(values)
    if not any(block.shape[0] for block in blocks):
        raise InputError(f"{table.name}: has no rows below its header. Write it again.")
    if gap and has_zeros:  # a matrix may leave all its zeros out, but not just some
        raise InputError(f"{gap}: the matrix has no value here. Fill in a number.")
    return sparse.vstack(blocks), names, [table.header[column] for column in bottoms]


def _row_names(columns: Columns) -> int:
    """The column of row names: `series` or `unique_id`, or else the one before the numbers."""
    for name in (columns.options.columns.get("series", "series"), "unique_id"):
        if (position := columns.named(name)) is not None:
            return position
    first = next((column for column, name in enumerate(columns.table.header) if name), 0)
    if first and cells_at(columns.table, [0], [first - 1])[0].get(first - 1, "").strip():
        return first - 1
    return first


def _with_numbers(columns: Columns, piece: Piece, bottoms: list[int], decimal: str) -> list[int]:
    parsed = numbers_in(piece, bottoms, decimal)
    text = {c for c, (values, bad) in parsed.items() if bad.size and np.isnan(values).all()}
    if len(text) == len(bottoms):
        fault = columns.missing("parent", ", and is not a matrix of numbers either")
        raise InputError(
            f"{fault} If it has a column for each level, give "
            "`hierarchy: {keys: FILE, levels: [[], [region], [region, store]]}`."
        )
    if text:
        warn_of_text_columns(columns.table, sorted(text))
    return [column for column in bottoms if column not in text]


def _values(
    table: Table, piece: Piece, bottoms: list[int], decimal: str, position: int
) -> np.ndarray:
    values = []
    for column, (numbers, bad) in numbers_in(piece, bottoms, decimal).items():
        if bad.size:
            row = bad[0]
            text = as_text(piece[column][row].as_py())
            raise not_a_number(table.place(position + row, column), text, decimal)
        values.append(numbers)
    return np.array(values).T


# ---
# The columns `valid_from` and `valid_to` of a table of edges or keys.


def _validity(rows: Rows, positions: dict[str, int]) -> Validity:
    """The dates may be written in any way that a table's times may."""
    labels = {name: rows.texts(position) for name, position in positions.items()}
    texts = list(dict.fromkeys(text for each in labels.values() for text in each.values))
    texts = [text for text in texts if not _means_no_limit(text)]

    def place(index: int) -> str:
        name, own = next(item for item in labels.items() if texts[index] in item[1].values)
        return rows.place(own.first_row(own.values == texts[index]), positions[name])

    # Dates with no zone stay as they are written, and later take the zone of the forecasts.
    times = parse_times(texts, place, ".", rows.options.model_copy(update={"timezone": None}))
    cell_of = {t: _cell(t, tick, times) for t, tick in zip(texts, times.ticks, strict=True)}
    columns = {name: [cell_of.get(text) for text in own.by_row] for name, own in labels.items()}
    return parse_validity(columns, rows.place)


def _means_no_limit(text: str) -> bool:
    """Databases write 9999-12-31 or 0001-01-01, which are outside the range of timestamps."""
    years = re.findall(r"(?<!\d)\d{4}(?!\d)", text.split(":")[0])
    return any(not 1678 <= int(year) <= 2261 for year in years) and reads_as_date(text)


def _cell(text: str, tick: np.int64, times: Times) -> Any:
    if tick == UNKNOWN or not times.dated:
        return None if tick == UNKNOWN else int(tick)
    moment = pd.Timestamp(int(tick), tz="UTC" if times.zone else None)
    return moment if ":" in text or times.zone else moment.date()

"""A matrix of sums or of constraints, of which only the entries that are not 0 are kept."""

import numpy as np
from scipy import sparse

from daskrecon.errors import InputError
from daskrecon.tables.formats.table import Piece, Table, warn_of_text_columns
from daskrecon.tables.parsing.columns import Columns
from daskrecon.tables.parsing.labels import as_text
from daskrecon.tables.parsing.numbers import not_a_number, numbers_in
from daskrecon.tables.parsing.rows import cells_at, decimal_of, limited_pieces, load
from daskrecon.tables.vocabulary import fold

# Headings of a column that labels the constraints, even if it does so with numbers.
_CONSTRAINT_LABELS = ("", "constraint", "constraints", "identity", "name", "id", "row", "series")


def read_constraints(columns: Columns) -> tuple[sparse.coo_array, list[str]]:
    """The matrix and the series' names. A first column of numbers is a series like the rest."""
    table, label = columns.table, _row_names(columns)
    if fold(table.header[label]) not in _CONSTRAINT_LABELS:
        rows = load(table, columns.options, [], [label])
        if rows.is_numeric(label):
            matrix, _, series = _read(columns, None)
            return matrix, series
    matrix, _, series = _read(columns, label)
    return matrix, series


def read_matrix(columns: Columns) -> tuple[sparse.coo_array, list[str], list[str]]:
    """The matrix, and the names of its rows and of its columns."""
    return _read(columns, _row_names(columns))


def _read(columns: Columns, label: int | None) -> tuple[sparse.coo_array, list[str], list[str]]:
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

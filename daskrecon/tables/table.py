"""What every kind of table provides: a header, and its columns in pieces."""

import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from statistics import median_high
from typing import TYPE_CHECKING

import pyarrow as pa

from daskrecon.core.errors import listing, warn
from daskrecon.tables.options import TableOptions
from daskrecon.tables.vocabulary import KNOWN_COLUMNS, fold, spellings

if TYPE_CHECKING:
    from daskrecon.tables.formats.files import File

Piece = dict[int, pa.ChunkedArray]  # by the column's position

HEADER_SEARCH_ROWS = 60
_KNOWN_NAMES = {".model", ".mean"}.union(*map(spellings, KNOWN_COLUMNS))


class Table(ABC):
    name: str  # for messages
    header: list[str]
    titles: tuple[str, ...] = ()  # the names by which a config can refer to it: its sheet or file
    path: str = ""  # of its file, if it has one
    first_row = 1  # the row number that a spreadsheet shows for the first row of data
    decimal: str | None = None  # the decimal mark, if the format settles it
    encodes_labels = False  # whether its dictionaries hold just the labels that are used
    least_length = 0  # a lower bound on its number of rows, known before all are read
    likely_length = 0  # a guess at it, for a table that another machine could read
    files: Sequence["File"] = ()  # what that machine would have to see
    path_columns: Sequence[int] = ()  # the columns that come from folders named key=value

    @abstractmethod
    def pieces(
        self, labels: Sequence[int], numbers: Sequence[int], decimal: str | None
    ) -> Iterator[Piece]:
        """These columns in pieces, in order of rows. With no `decimal`, `numbers` stay text."""

    def parts(self, length: int) -> list["Table"]:
        """Tables of about so many rows each, which number their rows as this one does."""
        return [self]

    def dtype(self, column: int) -> str | None:
        """The column's type as pandas names it, if the format has types."""
        return None

    def tidy(self, text: str) -> str:
        """A name without its outer spaces and invisible marks, and with its accents composed."""
        return unicodedata.normalize("NFC", text.strip().strip("\0\ufeff\u200b").strip())

    def row_name(self, position: int) -> str:
        return f"{self.name}, row {self.first_row + position}"

    def place(self, position: int, column: int | None = None) -> str:
        where = self.row_name(position)
        return where if column is None else f"{where}, column {self.column_name(column)}"

    def column_name(self, column: int) -> str:
        return repr(self.header[column]) if self.header[column] else str(column + 1)


def warn_of_text_columns(table: Table, columns: Sequence[int]) -> None:
    names = listing(table.header[column] for column in columns)
    warn(f"{table.name}: there is no number under {names}, so that is not read as a series.")


def find_header(rows: Sequence[Sequence[str]], options: TableOptions) -> tuple[int, int]:
    """The index of the header row, which may lie below a title, and its count of known names."""
    theirs = {fold(name) for name in (*options.columns.values(), *options.dimensions)}
    known, leading = _KNOWN_NAMES | theirs, spellings("time") | spellings("series") | theirs
    filled = [[cell for cell in row if cell.strip()] for row in rows]
    usual = median_high([len(cells) for cells in filled if len(cells) > 1] or [1])

    def score(cells: list[str]) -> int:
        names = [fold(cell) for cell in cells[:50]]
        if (count := len(known.intersection(names))) > 1:
            return count
        return int(len(cells) >= usual and names[0] in leading)

    scores = [score(cells) for cells in filled]
    if any(scores):
        return scores.index(max(scores)), max(scores)
    for number, (row, cells) in enumerate(zip(rows, filled, strict=True)):
        # pandas and R leave the name of the first column empty.
        if cells and len(cells) + (not row[0].strip()) >= usual:
            return number, 0
    return 0, 0

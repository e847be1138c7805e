"""The sheets of Excel and OpenDocument workbooks."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import reduce
from typing import IO, Any
from xml.etree import ElementTree

import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook

from daskrecon.core import limits
from daskrecon.core.errors import InputError
from daskrecon.tables.cells import as_text
from daskrecon.tables.formats.files import File
from daskrecon.tables.options import TableOptions
from daskrecon.tables.table import HEADER_SEARCH_ROWS, Piece, Table, find_header

_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]+)([0-9]+)"[^>]*(?<!/)>')
_ERROR = re.compile(rb'<c r="([A-Z]+)([0-9]+)"[^>]* t="e"[^>]*>.{0,9999}?<v>([^<]*)</v>')
_UNCOMPUTED = re.compile(
    rb'<c r="([A-Z]+)([0-9]+)"(?![^>]*t="str")[^>]*><f>([^<]*)</f>(?:<v ?/>|<v></v>)?</c>'
)


class SheetTable(Table):
    def __init__(self, name: str, title: str, cells: list[list[Any]], options: TableOptions):
        self.name, self.titles = name, (title,)
        top = [[as_text(cell) for cell in row] for row in cells[:HEADER_SEARCH_ROWS]]
        if not any(map(any, top)):
            raise InputError(f"{name}: the sheet is empty at the top. Move the table up.")
        header_row, _ = find_header(top, options)
        self.header = [self.tidy(text) for text in top[header_row]]
        self.first_row = header_row + 2
        self._cells = cells[header_row + 1 :]

    def pieces(
        self, labels: Sequence[int], numbers: Sequence[int], decimal: str | None
    ) -> Iterator[Piece]:
        piece = {column: _texts([row[column] for row in self._cells]) for column in labels}
        yield piece | {column: _numbers([row[column] for row in self._cells]) for column in numbers}


class Workbook:
    def __init__(self, file: File) -> None:
        self.name = file.name
        self._check_size(file.size)
        with file.open() as stream:
            self._bytes = stream.read()
            self._parts = self._sheet_parts() if self._bytes.startswith(b"PK") else {}
        try:
            self._book = CalamineWorkbook.from_filelike(io.BytesIO(self._bytes))
        except CalamineError as error:
            raise self._damaged(error) from None
        self.sheets: list[str] = self._book.sheet_names

    def holds_a_table(self, sheet: str) -> bool:
        """False for an empty sheet, and for lines of text such as a cover sheet has."""
        filled = ([cell for cell in row if cell != ""] for row in self._cells(sheet))
        return any(len(cells) > 1 or float in map(type, cells) for cells in filled)

    def table(self, sheet: str, options: TableOptions) -> SheetTable:
        return SheetTable(f"{self.name}, sheet {sheet!r}", sheet, self._cells(sheet), options)

    def _cells(self, sheet: str) -> list[list[Any]]:
        try:
            unread = {}
            if sheet in self._parts:
                with zipfile.ZipFile(io.BytesIO(self._bytes)).open(self._parts[sheet]) as xml:
                    unread = self._scan(xml, sheet)
            cells = self._book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
        except (CalamineError, zipfile.BadZipFile, KeyError) as error:
            raise self._damaged(error) from None
        height = max([len(cells), *(row + 1 for row, _ in unread)])
        width = max([*map(len, cells[:1]), *(column + 1 for _, column in unread)], default=0)
        cells = [row + [""] * (width - len(row)) for row in cells + [[]] * (height - len(cells))]
        for (row, column), text in unread.items():
            cells[row][column] = text
        return cells

    def _sheet_parts(self) -> dict[str, str]:
        """Where in an xlsx file each sheet's XML is."""
        archive = zipfile.ZipFile(io.BytesIO(self._bytes))
        self._check_size(sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" not in archive.namelist():
            return {}
        try:
            links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
            sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).findall(".//{*}sheet")
        except (ElementTree.ParseError, KeyError) as error:
            raise self._damaged(error) from None
        targets = {link.get("Id"): link.get("Target", "") for link in links}
        return {
            sheet.get("name", ""): "xl/" + targets.get(link, "").removeprefix("/xl/")
            for sheet in sheets
            for key, link in sheet.items()
            if key.endswith("}id")
        }

    def _scan(self, xml: IO[bytes], sheet: str) -> dict[tuple[int, int], str]:
        """The cells that calamine wrongly reads as empty: errors, and formulas with no result.

        It also allocates the whole rectangle up to the farthest cell, so that is checked first.
        """
        unread, height, width, rest = {}, 0, 0, b""
        while chunk := xml.read(2**22):
            text = rest + chunk
            rest = text[-20_000:]  # overlap the pieces, so that no cell is split between two
            if cells := _CELL.findall(text):
                height = max(height, int(cells[-1][1]))
                width = max(width, *map(_column_number, {letters for letters, _ in cells}))
            for mark, pattern, prefix in ((b't="e"', _ERROR, ""), (b"<f>", _UNCOMPUTED, "=")):
                for letters, row, content in pattern.findall(text) if mark in text else ():
                    place = int(row) - 1, _column_number(letters) - 1
                    unread[place] = prefix + content.decode(errors="replace")
            if height * width > limits.MAX_SHEET_CELLS:
                raise InputError(
                    f"{self.name}, sheet {sheet!r}: reaches row {height:,} and column {width:,}, "
                    f"past the limit of {limits.MAX_SHEET_CELLS:,} cells. Clear any stray cell "
                    "far from the table, or save it as CSV."
                )
        return unread

    def _check_size(self, size: int) -> None:
        if size > limits.MAX_WORKBOOK_BYTES:
            raise InputError(
                f"{self.name}: unpacks to more than the limit of "
                f"{limits.MAX_WORKBOOK_BYTES / 1e9:g} GB. Save the table as CSV or Parquet."
            )

    def _damaged(self, error: Exception) -> InputError:
        return InputError(
            f"{self.name}: cannot be read as a workbook: {str(error).rstrip('.')}. "
            "Save it again as .xlsx, with no password."
        )


def _column_number(letters: bytes) -> int:
    return reduce(lambda number, letter: 26 * number + letter - ord("A") + 1, letters, 0)


def _texts(cells: list[Any]) -> pa.ChunkedArray:
    return pa.chunked_array([[as_text(cell) for cell in cells]], pa.string())


def _numbers(cells: list[Any]) -> pa.ChunkedArray:
    if all(type(cell) in (float, int) or cell == "" for cell in cells):
        return pa.chunked_array([[None if c == "" else float(c) for c in cells]], pa.float64())
    return _texts([without_decimal_mark(c) if type(c) is float else c for c in cells])


def without_decimal_mark(number: float) -> str:
    """Write 1.25 as 125e-2, which reads the same with either decimal mark."""
    sign, digits, exponent = Decimal(repr(number)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"

"""CSV and its relatives. Arrow parses regular blocks of lines, and Python's csv the others."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from copy import copy
from itertools import chain, islice
from pathlib import PurePosixPath
from statistics import median_high
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from daskrecon.core import limits
from daskrecon.core.errors import InputError, warn
from daskrecon.core.western import marked_encoding, western_word
from daskrecon.tables.cells import FORMULA_START, MISSING
from daskrecon.tables.formats.files import File
from daskrecon.tables.options import TableOptions
from daskrecon.tables.table import HEADER_SEARCH_ROWS, Piece, Table, find_header
from daskrecon.tables.vocabulary import fold

# ---
# From a text file's bytes to blocks of whole lines in UTF-8.


_CONTROL = re.compile(rb"[\0-\x08]")
_MOST_LINES_IN_A_CELL = 1000
# R's write.csv puts no quotes around a fable's `N(634, 7569)`, or its interval `[520, 740]80`.
_FABLE_HEADER = re.compile(rb'(^|,)"?\.(model|mean)"?[,\r\n]')
_UNQUOTED = re.compile(
    rb'"[^"\n]*"|(?<=,)(\w{1,30}\([^"\n]{1,200}?\)|\[[^"\n\]]{1,80}\][\d.]+)(?=[,\r\n])'
)


class Decoder:
    """Unicode is recognised from a file's bytes. A code page must be named in the config."""

    def __init__(self, file: File, code_page: str | None) -> None:
        self._file, self._code_page = file, code_page
        self._warned = False

    def blocks(self) -> Iterator[bytes]:
        """The file as UTF-8, in blocks that each end with a whole row."""
        rest, is_fable = b"", None
        for chunk in self._lines(self._file.chunks()):
            block = rest + chunk
            is_fable = bool(_FABLE_HEADER.search(block, 0, 4096)) if is_fable is None else is_fable
            end = _end_of_last_row(block)
            rest = block[end:]
            yield _UNQUOTED.sub(_quoted, block[:end]) if is_fable else block[:end]
        if rest:
            yield rest

    def _lines(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        first = next(chunks, b"")
        marked = _unicode_encoding(first)
        chunks = chain([first], chunks)
        if marked:
            yield from self._whole_lines(self._transcoded(chunks, marked))
            return
        if len(_CONTROL.findall(first[:1000])) > 2 and not first[:1000].isascii():
            raise InputError(f"{self._file.name}: is not a table. Give CSV, Parquet or Excel.")
        encoding, line = None, 1
        for block in self._whole_lines(chunks):
            if not block.isascii():
                encoding = encoding or self._choose(block, line)
                try:
                    block = block.decode(encoding).encode()
                except UnicodeDecodeError as error:
                    raise self._refusal(block, error.start, line, encoding) from None
            yield block
            line += count_lines(block)

    def _transcoded(self, chunks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
        try:
            yield from (text.encode() for text in codecs.iterdecode(chunks, encoding))
        except UnicodeError:
            raise InputError(
                f"{self._file.name}: starts as {encoding.removesuffix('-sig').upper()}, but has "
                "bytes that are not. Save it again as UTF-8."
            ) from None

    def _whole_lines(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        rest = b""
        for chunk in chunks:
            if b"\r" in chunk and b"\n" not in chunk and b"\r" in chunk[:-1]:
                chunk = chunk.replace(b"\r", b"\n")  # the line ends of old Macs
            end = chunk.rfind(b"\n") + 1
            if end:
                yield b"".join([rest, memoryview(chunk)[:end]])
            rest = chunk[end:] if end else rest + chunk
            if len(rest) > limits.MAX_LINE_BYTES:
                raise InputError(
                    f"{self._file.name}: has a line longer than the limit of "
                    f"{limits.MAX_LINE_BYTES // 2**20} MiB. Check that it is a table."
                )
        if rest:
            yield rest + b"\n"

    def _choose(self, block: bytes, line: int) -> str:
        try:
            block.decode()
            return "utf-8"
        except UnicodeDecodeError as error:
            start = error.start
        if self._code_page:
            return self._code_page
        if (word := western_word(block)) is None:
            raise self._refusal(block, start, line, "UTF-8")
        if not self._warned:
            self._warned = True
            warn(
                f"{self._file.name} is not UTF-8, so it is read as Western European, in which it "
                f"has {word!r}. Set `encoding: cp1252` if that is right, "
                "or else name its code page."
            )
        return "cp1252"

    def _refusal(self, block: bytes, start: int, line: int, encoding: str) -> InputError:
        return InputError(
            f"{self._file.name}, line {line + count_lines(block[:start])}: the byte "
            f"0x{block[start]:02x} is not {encoding.upper()}. Save the file as UTF-8, or name "
            "its code page with a key such as `encoding: cp1251`."
        )


def _quoted(match: re.Match[bytes]) -> bytes:
    return b'"' + match[1] + b'"' if match[1] else match[0]


def count_lines(block: bytes) -> int:
    # Several times as fast as bytes.count.
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))


def _unicode_encoding(start: bytes) -> str | None:
    if encoding := marked_encoding(start):
        return encoding
    if re.match(rb"([^\0]\0){4}", start):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(\0[^\0]){4}", start) else None


def _end_of_last_row(block: bytes) -> int:
    """The end of the last line that does not stop inside a quoted cell."""
    end = len(block)
    quotes = block.count(b'"') if b'"' in block else 0
    for _ in range(_MOST_LINES_IN_A_CELL):
        if quotes % 2 == 0:
            return end or len(block)
        start = block.rfind(b"\n", 0, end - 1) + 1
        quotes, end = quotes - block.count(b'"', start, end), start
    return len(block)  # a lone quote, as in 12" pizza


# ---
# From those blocks to a header and columns.


_DELIMITERS = "\t;,|"  # in order of preference: a comma may be a decimal mark
_GUARDED = re.compile(f"'+{FORMULA_START}")  # a formula that `write_table` made harmless
_PADDING = re.compile(rb"  |^ | \r?$", re.MULTILINE)
_ENCODED_TEXT = pa.dictionary(pa.int32(), pa.string())
_ARROW_BLOCK_BYTES = 2**22
_PYTHON_PIECE_ROWS = 50_000
_ROWS_TO_JUDGE_BY = 1_000_000
_EVERY_NTH = 101  # bytes, in a sample; a prime, so that it does not keep step with equal lines


class DelimitedTable(Table):
    encodes_labels = True
    _spans: Sequence[tuple[int, int]] = ()  # of a part: the start and the length of each block

    def __init__(self, file: File, options: TableOptions) -> None:
        self.name, self._file = file.name, file
        base_name = PurePosixPath(file.path).name
        self.titles = (base_name, base_name.split(".")[0])
        self._decoder = Decoder(file, options.encoding)
        lines = self._first_lines()
        if not any(line.strip() for line in lines):
            raise InputError(f"{self.name}: the file is empty. Write it again.")

        declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)
        candidates = declared[1] if declared and declared[1].isascii() else _DELIMITERS
        self._delimiter = max(candidates, key=lambda d: _fit(_split(lines, d)[0], options))
        if not declared and _is_spaced(lines, self._delimiter, options):
            self._delimiter = " "
        rows, lines_used = _split(lines, self._delimiter)
        if not rows:
            raise InputError(f"{self.name}: its first line is not a row of a table.")
        header_row, _ = find_header(rows, options)
        self.header = [self.tidy(cell) for cell in rows[header_row]]
        if self._delimiter == " " and _has_row_names(rows[header_row:]):
            self.header.insert(0, "")
        self.first_row = header_row + 2
        with file.open() as stream:
            self._is_plain = stream.read(len(start := "".join(lines).encode())) == start
        if not file.download:  # tables pack about five times
            self.files = [file]
            self.likely_length = file.size * (1 if self._is_plain else 5) * len(lines) // len(start)
        self._header_bytes = len("".join(lines[: lines_used[header_row]]).encode())
        self._named = max((i + 1 for i, name in enumerate(self.header) if name), default=0)
        # Rows of different families need different columns, so people leave the last ones off.
        self._rows_may_be_short = "family" in map(fold, self.header[:50])
        if self._delimiter == "," and not self._has_quoted_number():
            self.decimal = "."

    def pieces(
        self, labels: Sequence[int], numbers: Sequence[int], decimal: str | None
    ) -> Iterator[Piece]:
        as_text = dict.fromkeys(labels, _ENCODED_TEXT) | dict.fromkeys(numbers, pa.string())
        attempts = [as_text]
        if decimal and decimal != self._delimiter:
            attempts.insert(0, as_text | dict.fromkeys(numbers, pa.float64()))
        position = blank = 0
        for block in self._blocks():
            if (blank := blank + _blank_lines(block)) > limits.MAX_BLANK_LINES:
                raise InputError(
                    f"{self.name}: has more than the limit of {limits.MAX_BLANK_LINES:,} empty "
                    "rows. Check that it is a table, and remove them."
                )
            table = self._parse_regular(block, attempts, decimal or ".")
            tables = self._parse_any(block, list(as_text), position) if table is None else [table]
            for table in tables:
                position += table.num_rows
                if position > _ROWS_TO_JUDGE_BY and not self._spans:
                    # Halved, in case later rows are longer.
                    self.least_length = int(position / self._file.share_read / 2)
                yield dict(zip(as_text, table.columns, strict=True))

    def parts(self, length: int) -> list[Table]:
        """Only a file of plain UTF-8 can be entered in the middle."""
        if not self._is_plain or self.likely_length <= length:
            return [self]
        parts, start, row = list[DelimitedTable](), self._header_bytes, self.first_row
        for block in self._blocks():
            lines = count_lines(block)
            if not parts or parts[-1].least_length + lines > length:
                parts.append(copy(self))
                parts[-1]._spans, parts[-1].first_row, parts[-1].least_length = [], row, 0
            part = parts[-1]
            part._spans = [*part._spans, (start, len(block))]
            part.least_length = part.likely_length = part.least_length + lines
            start, row = start + len(block), row + lines
        with self._file.open() as stream:  # the decoder adds a last line end, if there is none
            stream.seek(self._file.size - 1)
            is_unchanged = start == self._file.size + (stream.read(1) != b"\n")
        return [*parts] if is_unchanged and parts else [self]

    def tidy(self, text: str) -> str:
        if text.isascii() and text.isalnum():  # as thousands of times and names are
            return text
        text = super().tidy(text)
        return text[1:] if _GUARDED.match(text) else text

    def _first_lines(self) -> list[str]:
        lines: list[str] = []
        size = 0
        with closing(self._decoder.blocks()) as blocks:  # type: ignore[type-var]
            for block in blocks:
                lines += islice(_as_lines(block), HEADER_SEARCH_ROWS - len(lines))
                size += len(block)
                if len(lines) == HEADER_SEARCH_ROWS or size > limits.MAX_LINE_BYTES:
                    break
        return lines

    def _blocks(self) -> Iterator[bytes]:
        if self._spans:
            with self._file.open() as stream:
                for start, length in self._spans:
                    stream.seek(start)
                    yield stream.read(length).ljust(length, b"\n")
            return
        skip = self._header_bytes
        for block in self._decoder.blocks():
            if skip < len(block):
                yield block[skip:]
            skip = max(0, skip - len(block))

    def _has_quoted_number(self) -> bool:
        """Between commas, only a quoted number can have a comma of its own."""
        with closing(self._blocks()) as blocks:  # type: ignore[type-var]
            block = next(blocks, b"")
        return b'"' in block and bool(re.search(rb'[0-9],[0-9]+([eE][-+]?[0-9]+)? *"(?!\w)', block))

    def _parse_regular(
        self, block: bytes, attempts: list[dict[int, pa.DataType]], decimal: str
    ) -> pa.Table | None:
        """Parse with Arrow. None unless each line is one row with all of its cells."""
        if b'"' in block and f'{self._delimiter} "'.encode() in block:
            return None  # Arrow would keep these quotes as part of the cell
        if self._delimiter == " " and _PADDING.search(block):
            return None  # Arrow would read an empty cell between two spaces
        buffer = _arrow_copy(block)
        for types in attempts:
            with suppress(pa.ArrowInvalid):
                table = arrow_csv.read_csv(
                    pa.BufferReader(buffer),
                    arrow_csv.ReadOptions(
                        column_names=[str(column) for column in range(len(self.header))],
                        block_size=max(_ARROW_BLOCK_BYTES, 500 * len(self.header)),
                    ),
                    arrow_csv.ParseOptions(delimiter=self._delimiter, ignore_empty_lines=False),
                    arrow_csv.ConvertOptions(
                        column_types={str(column): kind for column, kind in types.items()},
                        include_columns=[str(column) for column in types],
                        null_values=list(MISSING),
                        decimal_point=decimal,
                        check_utf8=False,
                    ),
                )
                # An unclosed quote swallows the rows below it, and Arrow does not mind.
                return table if table.num_rows == count_lines(block) else None
        return None

    def _parse_any(self, block: bytes, columns: list[int], position: int) -> Iterator[pa.Table]:
        rows = self._checked_rows(block, position)
        while some := list(islice(rows, _PYTHON_PIECE_ROWS)):
            arrays = [pa.array([row[column] for row in some], pa.string()) for column in columns]
            yield pa.table(arrays, names=[str(column) for column in columns])

    def _checked_rows(self, block: bytes, position: int) -> Iterator[list[str]]:
        width = len(self.header)
        # Strict parsing finds unclosed quotes, but would also refuse spaces after a closed one.
        block = re.sub(rb'" +(?=[\r\n])', b'"', block)
        try:
            for row in _reader(_as_lines(block), self._delimiter, strict=True):
                if len(row) != width and self._is_misaligned(row):
                    raise InputError(
                        f"{self.place(position)}: has {len(row)} cells, but the header has "
                        f"{width}. Fill in any cell that is left out, and put quotes around "
                        f"any that holds {self._delimiter!r}."
                    )
                yield row + [""] * (width - len(row))
                position += 1
        except csv.Error as error:
            raise InputError(
                f"{self.place(position)}: a quoted cell does not end where it should ({error}). "
                'Close the quote, and write a quote inside a cell as "".'
            ) from None

    def _is_misaligned(self, row: list[str]) -> bool:
        if sum(bool(cell.strip()) for cell in row) <= 1 and len(row) < len(self.header):
            return False  # an empty line or a note
        if len(row) < self._named:
            return not self._rows_may_be_short
        return any(cell.strip() for cell in row[self._named :])


def _blank_lines(block: bytes) -> int:
    """Counted only among short lines. There cannot be millions of long ones in a small file."""
    if 16 * count_lines(block[::_EVERY_NTH]) * _EVERY_NTH < len(block):
        return 0
    ends = np.frombuffer(block.translate(None, b' "\r' + _DELIMITERS.encode()), np.uint8) == 10
    return int(np.count_nonzero(ends[1:] & ends[:-1]))


def _arrow_copy(block: bytes) -> pa.Buffer:
    """The bytes, in memory that Arrow owns.

    Arrow's threads may let go of their input after `read_csv` has returned. Letting go of a Python
    object needs the GIL, and asking for that while Python exits aborts the process.
    """
    buffer = pa.allocate_buffer(len(block))
    memoryview(buffer).cast("B")[:] = block
    return buffer


def _as_lines(block: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(block), encoding="utf-8", newline="")


def _reader(lines: Any, delimiter: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _split(lines: list[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The rows, and the number of lines up to the end of each."""
    reader, rows, lines_used = _reader(lines, delimiter), [], []
    with suppress(csv.Error):  # with the wrong delimiter, a wide row is one over-long cell
        for row in reader:
            rows.append(row)
            lines_used.append(reader.line_num)
    return rows, lines_used


def _is_spaced(lines: list[str], delimiter: str, options: TableOptions) -> bool:
    """Whether spaces separate the cells. Names may hold spaces, so this is the last resort."""
    known, even = _fit(_split(lines, delimiter)[0], options)
    if known > 1 or even:
        return False
    rows = _split([line.strip() for line in lines], " ")[0]
    known, even = _fit(rows, options)
    return known > 1 or (
        even and len(rows) > 1 and all(map(_ends_in_a_number, filter(None, rows[1:])))
    )


def _ends_in_a_number(row: list[str]) -> bool:
    return row[-1][-1:].isdigit() or row[-1] in MISSING


def _has_row_names(rows: list[list[str]]) -> bool:
    """R's write.table starts each row with its number, and gives that column no header."""
    header, *others = (row for row in rows if row)
    numbered = all(len(row) == len(header) + 1 and row[0].isdecimal() and row[-1] for row in others)
    return numbered and len({row[0] for row in others}) == len(others) > 0


def _fit(rows: list[list[str]], options: TableOptions) -> tuple[int, bool]:
    """How well a delimiter fits: the number of known column names, and whether rows are even."""
    header_row, known = find_header(rows, options)
    widths = [len(row) for row in rows[header_row:] if row]
    return known, bool(widths) and 1 < widths[0] == median_high(widths)

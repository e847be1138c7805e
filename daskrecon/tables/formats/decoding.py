"""From a text file's bytes to blocks of whole lines in UTF-8."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain

import numpy as np

from daskrecon.errors import InputError, warn
from daskrecon.tables import limits
from daskrecon.tables.formats.files import File
from daskrecon.tables.formats.western import western_word

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # first, since it starts as UTF-16's does
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CONTROL = re.compile(rb"[\0-\x08]")
_MOST_LINES_IN_A_CELL = 1000


class Decoder:
    """Unicode is recognised from a file's bytes. A code page must be named in the config."""

    def __init__(self, file: File, code_page: str | None) -> None:
        self._file, self._code_page = file, code_page
        self._warned = False

    def blocks(self) -> Iterator[bytes]:
        """The file as UTF-8, in blocks that each end with a whole row."""
        rest = b""
        for chunk in self._lines(self._file.chunks()):
            block = rest + chunk
            end = _end_of_last_row(block)
            rest = block[end:]
            yield block[:end]
        if rest:
            yield rest

    def _lines(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        first = next(chunks, b"")
        marked = _marked_encoding(first)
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


def count_lines(block: bytes) -> int:
    # Several times as fast as bytes.count.
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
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

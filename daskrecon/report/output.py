"""Where a report goes: to the terminal, or to a file."""

import os
import shutil
import sys
import textwrap
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import click
from rich.cells import cell_len

from daskrecon.core.errors import InputError

# ---
# Tables and paragraphs on standard output. Nothing is cropped, and no name is read as markup.
#
# Rich's tables took half of a summary's working time, so the columns are padded here.


_COLOURS = {"good": "green", "bad": "red", "": None}
_PROSE_WIDTH = 96
_WIDEST_HEADINGS = 44  # all together; wider ones take two lines


class Cell(NamedTuple):
    text: str
    margin: str = ""
    tone: str = ""  # good, bad or none


@dataclass(frozen=True)
class TextTable:
    title: str
    note: str
    labels: Sequence[str]  # the headings of the columns that name a row
    columns: Sequence[str]
    rows: Sequence[tuple[Sequence[str], Sequence[Cell]]]


def say(text: str = "", bullet: bool = False, **style: Any) -> None:
    wrapped = textwrap.fill(
        _encodable(text),
        min(shutil.get_terminal_size().columns, _PROSE_WIDTH),
        initial_indent="- " * bullet,
        subsequent_indent="  " * bullet,
        break_long_words=False,
        break_on_hyphens=False,
    )
    click.secho(wrapped, **style)


def show(table: TextTable) -> None:
    say()
    say(table.title, bold=True)
    if table.note:
        say(table.note, dim=True)
    heads = [[*table.labels, *table.columns]]
    if sum(map(len, table.columns)) > _WIDEST_HEADINGS:
        above, _, below = zip(*(name.rpartition(" ") for name in table.columns), strict=True)
        heads = [[""] * len(table.labels) + list(above), [*table.labels, *below]]
    lines = [[Cell(name) for name in head] for head in heads if any(head)]
    n_heads, previous = len(lines), None
    for (first, *labels), cells in table.rows:
        lines.append(
            [Cell("" if labels and first == previous else first), *map(Cell, labels), *cells]
        )
        previous = first
    widths = [max(map(cell_len, map(_text, column))) for column in zip(*lines, strict=True)]
    laid_out = [_line(cells, widths, len(table.labels)) for cells in lines]
    laid_out.insert(n_heads, _encodable("─" * (sum(widths) + 2 * len(widths) - 2)))
    click.echo("\n".join(laid_out))


def _line(cells: Sequence[Cell], widths: Sequence[int], n_labels: int) -> str:
    parts = []
    for column, (cell, width) in enumerate(zip(cells, widths, strict=True)):
        text = _text(cell)
        padding = " " * (width - cell_len(text))
        text = click.style(text, fg=_COLOURS[cell.tone]) if cell.tone else text
        parts.append(text + padding if column < n_labels else padding + text)
    return "  ".join(parts).rstrip()


def _text(cell: Cell) -> str:
    return _encodable(f"{cell.text} {cell.margin}" if cell.margin else cell.text)


def _encodable(text: str) -> str:
    encoding = sys.stdout.encoding or "utf-8"
    if encoding.lower().startswith("utf"):
        return text
    plain = text.replace("±", "+/-").replace("─", "-")
    return plain.encode(encoding, "backslashreplace").decode(encoding)


# ---
# Pages and pictures, written whole or not at all.


def checked_output(path: str | os.PathLike[str], *suffixes: str) -> Path:
    """Refuse a name of another kind before any work, so that a slip cannot replace an input."""
    if "://" in os.fspath(path):
        raise InputError("--output: give a path on this machine, not a URL.")
    target = Path(path).expanduser()
    if target.suffix.lower() not in suffixes:
        raise InputError(f"{target}: end the name with {' or '.join(suffixes)}.")
    return target


def write_whole(target: Path, content: bytes) -> None:
    partial = target.with_name(f".{uuid.uuid4().hex[:8]}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content)
        partial.replace(target)
    except OSError as error:
        raise InputError(
            f"{target}: cannot be written: {error.strerror or error}. Give another path."
        ) from None
    finally:
        with suppress(OSError):
            partial.unlink()

"""Tables and paragraphs on standard output. Nothing is cropped, and no name is read as markup."""

import sys
import textwrap

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from daskrecon.report.score_tables import Cell, Table

_TONES = {"good": "green", "bad": "red", "": ""}
_PROSE_WIDTH = 96
_UNLIMITED = 10_000


class Terminal:
    def __init__(self) -> None:
        self._prose_width = min(Console().width, _PROSE_WIDTH)
        self._console = Console(width=_UNLIMITED, highlight=False)

    def say(self, text: str = "", style: str = "", bullet: bool = False) -> None:
        wrapped = textwrap.fill(
            text,
            self._prose_width,
            initial_indent="- " * bullet,
            subsequent_indent="  " * bullet,
            break_long_words=False,
            break_on_hyphens=False,
        )
        self._console.print(_text(wrapped, style))

    def table(self, table: Table) -> None:
        self.say()
        self.say(table.title, "bold")
        if table.note:
            self.say(table.note, "dim")
        grid = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
        for heading in table.labels:
            grid.add_column(_text(heading))
        stacked = sum(map(len, table.columns)) > 44
        for heading in table.columns:
            lines = "\n".join(heading.rsplit(" ", 1)) if stacked else heading
            grid.add_column(_text(lines), justify="right")
        previous = None
        for labels, cells in table.rows:
            first = "" if labels[0] == previous and len(labels) > 1 else labels[0]
            previous = labels[0]
            grid.add_row(*map(_text, (first, *labels[1:])), *map(_cell, cells))
        self._console.print(grid)


def _cell(cell: Cell) -> Text:
    text = _text(cell.text, _TONES[cell.tone])
    return text + _text(f" {cell.margin}", "dim") if cell.margin else text


def _text(text: str, style: str = "") -> Text:
    encoding = sys.stdout.encoding or "utf-8"
    if not encoding.lower().startswith("utf"):
        text = text.replace("±", "+/-").encode(encoding, "backslashreplace").decode(encoding)
    return Text(text, style)

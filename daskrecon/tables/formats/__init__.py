"""From what a config or a caller gives to the tables that it names."""

import os
from collections.abc import Iterator
from itertools import groupby
from typing import TYPE_CHECKING, Any

from daskrecon.core.errors import InputError, listing, suggest
from daskrecon.distributions.families import PARAMETERS
from daskrecon.tables.formats.delimited import DelimitedTable
from daskrecon.tables.formats.files import File, find_files
from daskrecon.tables.formats.frames import FrameTable, parquet_tables
from daskrecon.tables.options import Role, TableOptions
from daskrecon.tables.table import Table
from daskrecon.tables.vocabulary import fold

if TYPE_CHECKING:
    from daskrecon.tables.formats.workbooks import Workbook


def open_tables(
    source: Any, role: Role, options: TableOptions, storage_options: dict[str, Any] | None
) -> Iterator[Table]:
    """`source` is a file, a folder, a glob, a URL, a frame, or a list or a dict of them."""
    if isinstance(source, dict):
        by_period = options.periods and all(options.period_named(str(title)) for title in source)
        if not by_period and (role != "forecasts" or not set(source) <= set(PARAMETERS)):
            raise InputError(
                f"{role}: a dict gives wide forecasts by parameter, as in "
                "{'mu': means, 'sigma': spreads}. To give columns, make a frame of them."
            )
        for title, part in source.items():
            for table in open_tables(part, role, options, storage_options):
                inner = table.titles if by_period and isinstance(part, dict) else ()
                table.titles = (str(title), *inner)
                yield table
        return
    parts = source if isinstance(source, list | tuple) else [] if source is None else [source]
    seen: set[str] = set()
    for number, part in enumerate(parts, start=1):
        if not isinstance(part, str | os.PathLike):
            yield FrameTable(part, f"the {role} frame" + f" {number}" * (len(parts) > 1))
            continue
        files = [file for file in find_files(part, storage_options) if file.path not in seen]
        seen.update(file.path for file in files)
        for (kind, _), group in groupby(files, lambda f: (f.format(), f.folder or f.path)):
            if kind == "parquet":
                yield from parquet_tables(list(group))
                continue
            for file in group:
                for table in _tables_in(file, kind, role, options):
                    table.path = file.path
                    yield table


def _tables_in(file: File, kind: str, role: Role, options: TableOptions) -> Iterator[Table]:
    if kind == "workbook":
        from daskrecon.tables.formats.workbooks import Workbook

        book = Workbook(file)
        yield from (book.table(sheet, options) for sheet in _sheets_for(book, role, options))
    else:
        yield DelimitedTable(file, options)


def _sheets_for(book: "Workbook", role: Role, options: TableOptions) -> list[str]:
    by_folded = {fold(sheet): sheet for sheet in book.sheets}
    named = [options.sheets[role]] if role in options.sheets else []
    if role == "forecasts" and not named:
        named = list(options.wide.values())
    for name in named:
        if fold(name) not in by_folded:
            raise InputError(
                f"{book.name}: has no sheet {name!r}.{suggest(name, book.sheets)} "
                f"Its sheets are {listing(book.sheets, 10)}."
            )
    if named or role in by_folded:
        return [by_folded[fold(name)] for name in named or [role]]
    if periodic := [name for name in book.sheets if options.period_named(name) in options.periods]:
        return periodic
    if role == "forecasts" and "mu" in by_folded:
        return [by_folded[name] for name in PARAMETERS if name in by_folded]
    if len(book.sheets) == 1:
        return book.sheets
    used = [sheet for sheet in book.sheets if book.holds_a_table(sheet)] or book.sheets
    if len(used) > 1:
        wide = ", or those of wide tables with `wide: {mu: ..., size: ...}`"
        raise InputError(
            f"{book.name}: has the sheets {listing(used, 10)}. Name the one with the {role}, "
            f"as in `sheets: {{{role}: {used[0]}}}`{wide * (role == 'forecasts')}."
        )
    return used

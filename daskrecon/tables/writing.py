"""Tables out: CSV or Parquet, streamed, and either whole or not there at all."""

import gzip
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from daskrecon.core.errors import InputError, JobError, without_secrets
from daskrecon.runtime.filesystems import cause, is_storage_fault, storage_error
from daskrecon.tables.cells import FORMULA_START
from daskrecon.tables.formats.files import locate


def existing_columns(path: str | os.PathLike[str]) -> list[str] | None:
    """The header of what `write_table` would replace. None if nothing would be lost."""
    filesystem, name = locate(os.fspath(path), None)
    try:
        if not (filesystem.isfile(name) and filesystem.size(name)):
            return None
        with filesystem.open(name, compression="infer") as file:
            if name.lower().endswith(".parquet"):
                from pyarrow import parquet

                return parquet.read_schema(file).names
            return file.readline(2**20).decode().replace('"', "").strip().split(",")
    except (OSError, ValueError, EOFError):
        return []


def write_table(path: str | os.PathLike[str], batches: Iterable[pa.Table]) -> None:
    """Write tables that share a schema to one .csv, .csv.gz or .parquet file."""
    path = os.fspath(path)
    if not path.lower().endswith((".csv", ".csv.gz", ".parquet")):
        raise InputError(f"{without_secrets(path)}: end the name with .csv, .csv.gz or .parquet.")
    remaining = iter(batches)
    first = next(remaining, None)
    if first is None:
        raise InputError(f"{without_secrets(path)}: there are no rows to write.")
    tables = (batch.cast(first.schema) for batch in chain([first], remaining))
    with _replacing(path) as file, ExitStack() as stack:
        if path.lower().endswith(".parquet"):
            from pyarrow import parquet

            writer = stack.enter_context(parquet.ParquetWriter(file, first.schema))
            for table in tables:
                writer.write_table(table)
            return
        if path.lower().endswith(".gz"):
            file = stack.enter_context(gzip.GzipFile("", "wb", 3, file, mtime=0))  # type: ignore[arg-type]
        for number, table in enumerate(tables):
            csv.write_csv(for_csv(table), file, csv.WriteOptions(include_header=not number))


@contextmanager
def _replacing(path: str) -> Iterator[IO[bytes]]:
    filesystem, target = locate(path, None)
    partial = f"{target}.{uuid.uuid4().hex[:8]}.partial"
    local = "://" not in path
    try:
        if filesystem.isdir(target):
            raise IsADirectoryError(0, "it is a folder")
        if local:
            Path(target).parent.mkdir(parents=True, exist_ok=True)
        file = filesystem.open(partial, "wb")
    except Exception as error:
        if not is_storage_fault(error):
            raise
        what = f"{without_secrets(path)}: cannot be written"
        raise storage_error(error, what, "Give another path.") from None
    try:
        with file:
            yield file
        (os.replace if local else filesystem.mv)(partial, target)
    except BaseException as error:
        with suppress(OSError):
            filesystem.rm_file(partial)
        if is_storage_fault(error):
            raise JobError(f"{without_secrets(path)}: writing failed: {cause(error)}.") from error
        raise


def for_csv(table: pa.Table) -> pa.Table:
    """The table with its text kept from running in a spreadsheet, and NaN as empty cells."""
    names = _inert(pa.array(table.column_names)).to_pylist()
    return pa.table([_as_cells(column.combine_chunks()) for column in table.columns], names=names)


def _as_cells(column: pa.Array) -> pa.Array:
    kind = column.type
    if pa.types.is_dictionary(kind):
        return _as_cells(column.dictionary).take(column.indices)
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        return _inert(column)
    if pa.types.is_floating(kind):
        return pc.if_else(pc.is_nan(column), None, column)
    if pa.types.is_timestamp(kind) and kind.tz is None:
        for unit, shorter in (("day", pa.date32()), ("second", pa.timestamp("s"))):
            if pc.all(pc.equal(pc.floor_temporal(column, unit=unit), column)).as_py():
                return column.cast(shorter)
    return column


def _inert(texts: pa.Array) -> pa.Array:
    """An apostrophe keeps a spreadsheet from running `=1+1`. Our reader takes it off again."""
    return pc.replace_substring_regex(texts, f"^('*{FORMULA_START})", r"'\1")

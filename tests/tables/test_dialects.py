"""Each way in which people save a file gives what the clean file gives, for every table."""

import bz2
import csv
import gzip
import io
import lzma
import unicodedata
import zipfile
from contextlib import nullcontext
from datetime import date

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from daskrecon import DaskreconWarning, Hierarchy, read_forecasts
from daskrecon.tables import read_hierarchy
from daskrecon.tables.formats import files
from daskrecon.tables.options import TableOptions
from tests.tables.helpers import as_csv, as_workbook, dates, refusal

NAMES = ["01", "NA", "Zürich, Süd/Ost", "null"]
DAYS = [date(2024, 1, 31), date(2024, 2, 1)]
MU = np.array([[1234.5, 0.1, 1e-07, 2.765678449258842], [1234567.25, 3.0, 0.0, 17.125]])
CELLS = [
    (day, name, mu)
    for day, row in zip(DAYS, MU.tolist(), strict=True)
    for name, mu in zip(NAMES, row, strict=True)
]
FORECASTS = [
    ["time", "series", "family", "mu", "sigma"],
    *([day, name, "gaussian", mu, 0.5] for day, name, mu in CELLS),
]
ACTUALS = [["time", "series", "actual"], *([day, name, -mu] for day, name, mu in CELLS)]
EDGES = [["parent", "child"], *(["null", name] for name in NAMES[:3])]


def cells(kind, change):
    return lambda rows: [[change(c) if type(c) is kind else c for c in row] for row in rows]


def grouped(separator, mark):
    return cells(float, lambda x: f"{x:,}".translate({ord(","): separator, ord("."): mark}))


def text(change=list, delimiter=",", encoding="utf-8", **dialect):
    return lambda rows: as_csv(change(rows), delimiter, **dialect).encode(encoding)


def headers(change):
    return text(lambda rows: [[change(name) for name in rows[0]], *rows[1:]])


def as_parquet(rows):
    content = io.BytesIO()
    parquet.write_table(pa.table(list(map(list, zip(*rows[1:], strict=True))), rows[0]), content)
    return content.getvalue()


def as_zip(rows):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", as_csv(rows))
    return content.getvalue()


def padded(rows):
    return [row + [""] * (max(map(len, rows)) - len(row)) for row in rows]


VARIANTS = {
    "clean": text(),
    "byte-order mark": text(encoding="utf-8-sig"),
    "utf-16": text(delimiter="\t", encoding="utf-16", lineterminator="\r\n"),
    "utf-16 with no mark": text(encoding="utf-16-be"),
    "utf-32": text(encoding="utf-32"),
    "decomposed accents": text(cells(str, lambda name: unicodedata.normalize("NFD", name))),
    "windows line ends": text(lineterminator="\r\n"),
    "old mac line ends": text(lineterminator="\r"),
    "no last line end": lambda rows: as_csv(rows).rstrip().encode(),
    "semicolons": text(delimiter=";"),
    "tabs": text(delimiter="\t"),
    "bars": text(delimiter="|"),
    "sep line": lambda rows: b"sep=;\r\n" + text(delimiter=";")(rows),
    "all quoted": text(quoting=csv.QUOTE_ALL),
    "space before quotes": lambda rows: text(quoting=csv.QUOTE_ALL)(rows).replace(b'","', b'", "'),
    "spaces around cells": text(lambda rows: [[f" {c} " for c in row] for row in rows]),
    "decimal commas": text(grouped("", ","), ";"),
    "quoted decimal commas": text(grouped("", ",")),
    "thousands commas": text(grouped(",", ".")),
    "thousands points": text(grouped(".", ","), ";"),
    "thousands spaces": text(grouped("\u00a0", ","), "\t"),
    "thousands apostrophes": text(grouped("'", "."), ";"),
    "typographic minus": text(cells(float, lambda x: repr(x).replace("-", "−"))),
    "title": text(lambda rows: [["Forecasts; week 5"], [], *rows]),
    "title of two lines": text(lambda rows: padded([["Forecasts,\nweek 5"], [], *rows])),
    "export details": text(lambda rows: [["Date", "2024-02-02"], ["By", "ETL"], [], *rows]),
    "empty rows": text(lambda rows: [*rows[:2], [], ["  "], [""] * len(rows[0]), *rows[2:], []]),
    "stray cells": text(lambda rows: padded([*rows[:2], [*rows[2], "", "ok?"], *rows[3:]])),
    "indented table": text(lambda rows: [["", *row] for row in rows]),
    "trailing separators": text(lambda rows: [rows[0], *([*row, ""] for row in rows[1:])]),
    "extra column": text(
        lambda rows: [[*row, 'a "b",\nc' if i else "note"] for i, row in enumerate(rows)]
    ),
    "columns reversed": text(lambda rows: [row[::-1] for row in rows]),
    "rows reversed": text(lambda rows: [rows[0], *rows[:0:-1]]),
    "upper-case headers": headers(str.upper),
    "spaced headers": headers(lambda name: f" {name.title()} "),
    "family spelled out": text(cells(str, lambda c: " Normal" if c == "gaussian" else c)),
    "day first": text(cells(date, "{:%d/%m/%Y}".format)),
    "month first": text(cells(date, lambda day: f"{day.month}/{day.day}/{day.year}")),
    "month names": text(cells(date, "{:%d %b %Y}".format)),
    "gzip": lambda rows: gzip.compress(text()(rows)),
    "bzip2": lambda rows: bz2.compress(text()(rows)),
    "xz": lambda rows: lzma.compress(text()(rows)),
    "zstd": lambda rows: pa.compress(text()(rows), "zstd", asbytes=True),
    "zip": as_zip,
    "parquet": as_parquet,
    "excel": lambda rows: as_workbook(About=[["Read me"], ["Ours"]], Sheet1=rows, Sheet2=[]),
    "excel with a title": lambda rows: as_workbook(
        Sheet1=[["Title"], [], *([None, *row] for row in rows), [], [None] * 9 + ["stray"]]
    ),
    "excel with text cells": lambda rows: as_workbook(
        Sheet1=[*rows[:2], *cells(date, str)(grouped(".", ",")(rows[2:]))]
    ),
}


def check(write, save, **options):
    base = read_forecasts(write(save(FORECASTS), "F.CSV"), write(save(ACTUALS), "a"), **options)
    assert base.series.values.tolist() == NAMES
    assert base.family.values.tolist() == ["gaussian"] * 4
    np.testing.assert_array_equal(base.time, dates("2024-01-31", "2024-02-01"))
    np.testing.assert_array_equal(base.mu, MU)
    np.testing.assert_array_equal(base.actual, -MU)
    assert (base.sigma == 0.5).all()
    has_note = save is VARIANTS["extra column"]
    with pytest.warns(DaskreconWarning, match="does not use 'note'") if has_note else nullcontext():
        hierarchy = read_hierarchy(write(save(EDGES), "h.txt"), TableOptions(**options))
    assert hierarchy == Hierarchy.from_edges(EDGES[1:])


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_variant_reads_as_the_clean_file(write, variant):
    check(write, VARIANTS[variant])


@pytest.mark.parametrize(
    "variant",
    ["clean", "utf-16", "windows line ends", "extra column", "title", "thousands points", "gzip"],
)
@pytest.mark.parametrize("size", [17, 61])
def test_where_a_file_is_cut_into_pieces_changes_nothing(write, monkeypatch, variant, size):
    monkeypatch.setattr(files, "_FIRST_READ", size)
    monkeypatch.setattr(files, "_LARGEST_READ", size)
    check(write, VARIANTS[variant])


def test_western_text_is_read_with_a_warning_that_the_key_ends(write):
    with pytest.warns(DaskreconWarning, match="'Zürich'. Set `encoding: cp1252`"):
        check(write, text(encoding="cp1252"))
    check(write, text(encoding="cp1252"), encoding="cp1252")


@pytest.mark.parametrize(
    ("name", "encoding"), [("Москва", "cp1251"), ("東京表", "cp932"), ("北京", "gbk")]
)
def test_another_code_page_must_be_named(write, name, encoding):
    table = f"time,series,actual\n1,a,2\n1,{name},3\n"
    path = write(table.encode(encoding))
    assert "line 3" in refusal(None, path) and "`encoding:" in refusal(None, path)
    beside = write(table.replace("1,", "2,").encode(), "unicode.csv")
    base = read_forecasts(None, [path, beside], encoding=encoding)
    assert base.actual.sel(series=name).values.tolist() == [3, 3]


def test_a_code_page_is_noticed_far_down_a_file(write):
    rows = "".join(f"{time},a,1\n" for time in range(40_000))
    path = write(f"time,series,actual\n{rows}0,Москва,1\n".encode("cp1251"))
    assert "line 40002" in refusal(None, path)


def test_a_note_below_the_table_is_left_out(write):
    path = write("time,series,actual\n1,a,2\n\nSource: our own\n,,checked")
    assert read_forecasts(None, path).actual.values.tolist() == [[2]]
    with pytest.warns(DaskreconWarning, match="row 3, column 'actual': a number stands alone"):
        base = read_forecasts(None, write("time,series,actual\n1,a,2\n,,2"))
    assert base.actual.values.tolist() == [[2]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "the file is empty"),
        (b"time,series,actual\n", "has no rows"),
        (b"Title\n\ntime,series,actual\n1,a,1\n\n2,a,1,5\n", "row 6: has 4 cells"),
        (b"time,series,actual,\n1,a,1,\n2,a,1,234,\n", "row 3: has 5 cells"),
        (b"time,series,actual\n1,a,1\n2,a", "row 3: has 2 cells"),
        (b'time,series,actual,note\n1,a,1,"oh\n2,a,1,\n3,a,1,\n', "row 2: a quoted cell does not"),
        (b"time,series,actual\n1,a,1\nTotal,a,1\n", "row 3, column 'time': 'Total' is not a time"),
        (b"time,series,actual\n1,a,1\n,b,1\n", "row 3, column 'time': the row has no time"),
        (b"time,series,actual\n1,a,1\n1,,1\n", "row 3, column 'series': the row has no series"),
        (b"time,series,actual,actual\n1,a,1,2\n", "more than one column named 'actual'"),
        (b"time,series,sales\n1,a,1\n", "`columns: {actual: ...}`"),
        (b"time,sku,sales\n1,a,1\n1,b,1\n", "`columns: {series: ...}`"),
        ("time,series,actual\n1,é,1\n".encode() + b"1,\xe9,1\n", "line 3: the byte 0xe9"),
        (gzip.compress(b"time,series,actual\n1,a,1\n" * 9)[:-12], "cut short"),
        (b"PAR1 and no more", "cannot be read"),
        (b"PK\x03\x04 and no more", "cannot be read"),
        (b"\xd0\xcf\x11\xe0 and no more", "cannot be read as a workbook"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\xff\xff\xff", "is not a table"),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_a_broken_file_is_refused_with_its_cause(write, content, message):
    path = write(content)
    assert str(path) in refusal(None, path) and message in refusal(None, path)


@pytest.mark.parametrize(("cell", "message"), [("#DIV/0!", "not a number"), ("=1+1", "formula")])
def test_an_excel_cell_with_no_value_is_not_taken_for_a_gap(write, cell, message):
    path = write(as_workbook(Data=[["time", "series", "actual"], [1, "a", 1], [2, "a", cell]]))
    assert f"sheet 'Data', row 3, column 'actual': '{cell}'" in refusal(None, path)
    assert message in refusal(None, path)


def test_sheets_are_chosen_by_their_name_or_by_the_config(write):
    path = write(as_workbook(Forecasts=FORECASTS, Observed=ACTUALS), "book.xlsx")
    assert "`sheets: {actuals:" in refusal(path, path)
    assert "Did you mean 'Observed'?" in refusal(path, path, sheets={"actuals": "Observd"})
    base = read_forecasts(path, path, sheets={"actuals": "observed"})
    np.testing.assert_array_equal([base.mu, base.actual], [MU, -MU])

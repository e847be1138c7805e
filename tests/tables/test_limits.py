"""What is too large is refused before it can fill the memory."""

import gzip
import io
import sys
import threading

import numpy as np
import openpyxl
import pandas as pd
import psutil
import pyarrow as pa
import pytest

from daskrecon import Hierarchy, read_forecasts
from daskrecon.core import limits
from daskrecon.datasets.source_layout import SourceLayout
from daskrecon.tables.formats.delimited import DelimitedTable
from daskrecon.tables.formats.files import find_files
from daskrecon.tables.options import TableOptions
from tests.tables.helpers import as_workbook, assert_same, refusal

HEADER = b"time,series,actual\n"


def test_a_file_that_unpacks_without_end(write):
    member = gzip.compress(b"1,a,1\n" * 2**20)
    assert "unpacks to over 300 times" in refusal(None, write(gzip.compress(HEADER) + member * 50))


def test_a_file_past_the_limit_is_not_opened(write):
    path = write(HEADER)
    with path.open("ab") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)  # sparse, so it takes no room
    assert "limit of 50 GB" in refusal(None, path)


def test_too_many_rows_are_foreseen_from_the_first(write):
    path = write(HEADER + b"1,a,1\n" * 4_000_000)
    with path.open("ab") as file:
        file.truncate(10**10)
    assert "limit of 1,000,000,000 cells" in refusal(None, path)


def test_a_line_without_end(write):
    path = write(HEADER)
    with path.open("ab") as file:
        file.truncate(10**10)
    assert "line longer than the limit" in refusal(None, path)


def test_a_name_without_end(write):
    assert "row 2, column 'series'" in refusal(None, write(HEADER + b"1," + b"a" * 20_000 + b",1"))


def test_keys_whose_product_is_huge():
    n = np.arange(30_000)
    message = refusal(None, pd.DataFrame({"time": n, "series": n, "actual": 1.0}))
    assert "30,000 (time) × 30,000 (series) cells, past the limit" in message


@pytest.mark.skipif(sys.platform != "linux", reason="sets RLIMIT_AS")
def test_keys_whose_product_does_not_fit_in_memory():
    n, process = np.arange(22_000), psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 3 * 10**9, before[1]))
    try:
        message = refusal(None, pd.DataFrame({"time": n, "series": n, "actual": 1.0}))
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)
    assert "22,000 (time) × 22,000 (series) cells, which need 4.4 GB of memory" in message


def test_no_arrow_thread_is_left_holding_python_bytes(write):
    """Such a thread aborts a process that exits soon after, as one does to refuse its input."""
    freed_by = set()

    class Block(bytes):
        def __del__(self):
            freed_by.add(threading.get_ident())

    [file] = find_files(write(HEADER), None)
    table = DelimitedTable(file, TableOptions())
    for _ in range(1000):
        assert table._parse_regular(Block(b"1,a,1\n"), [{0: pa.string()}], ".").num_rows == 1
    assert freed_by == {threading.get_ident()}


def test_a_stray_cell_in_a_sheets_far_corner(write):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"], book.active["XFD100000"] = "time", 1
    book.save(content)
    assert "row 100,000 and column 16,384" in refusal(None, write(content.getvalue()))


@pytest.mark.parametrize("limit", ["MAX_TABLE_CELLS", "MAX_WORKBOOK_BYTES"])
def test_too_many_cells_or_bytes(write, monkeypatch, limit):
    content = as_workbook(Sheet=[["time", "series", "actual"], *([t, "a", 1] for t in range(99))])
    monkeypatch.setattr(limits, limit, len(content) + 1 if "BYTES" in limit else 200)
    assert "the limit of" in refusal(None, write(content))


@pytest.mark.parametrize("blank", [b"\n", b"\r\n", b",,\n"])
def test_a_small_file_of_empty_rows(write, blank):
    path = write(gzip.compress(HEADER + b"1,a,1\n") + gzip.compress(blank * 2**20) * 20)
    assert "limit of 1,100,000 empty rows" in refusal(None, path)


def test_a_chain_of_parents_without_end():
    edges = [(f"n{i}", child) for i in range(20_000) for child in (f"n{i + 1}", f"leaf{i}")]
    message = refusal(edges, reader=Hierarchy.from_edges)
    assert "'n0' has a chain of 20,000 series below it" in message


@pytest.mark.parametrize("joint", [False, True])
def test_draws_that_are_numbered_on_through_the_table(joint):
    time, series, draw = np.indices((60, 4, 50)).reshape(3, -1)
    frame = pd.DataFrame({"time": time, "series": series, "sample": draw + 1})
    frame["value"] = np.random.default_rng(0).normal(size=len(frame))
    numbered_on = frame.assign(sample=50 * time + draw if joint else frame.index)
    base = read_forecasts(numbered_on.sample(frac=1, random_state=0))
    assert_same(base, read_forecasts(frame))
    assert SourceLayout.of(base).unshared_samples != joint

import csv
import io

import numpy as np
import pytest
import xarray as xr

from daskrecon import InputError, read_forecasts


def as_csv(rows, delimiter=",", **dialect):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, **{"lineterminator": "\n", **dialect}).writerows(rows)
    return text.getvalue()


def as_workbook(**sheets):
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def dates(*texts):
    return np.array(texts, dtype="datetime64[ns]")


def assert_same(found, expected):
    """Bit for bit, types included. Only the record of the tables' own layout may differ."""
    xr.testing.assert_identical(found.drop_attrs(deep=False), expected.drop_attrs(deep=False))
    for name, variable in expected.variables.items():
        assert found[name].dtype == variable.dtype, name


def refusal(*sources, reader=read_forecasts, **options):
    with pytest.raises(InputError) as caught:
        reader(*sources, **options)
    return str(caught.value)

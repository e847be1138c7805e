"""Results as a table: the command `export`, and `to_frame`."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import pandas as pd
import pyarrow as pa

from daskrecon.core.errors import InputError, suggest, without_secrets
from daskrecon.report.export_layouts import LAYOUTS, ExportLayout, with_hub_types
from daskrecon.report.export_rows import Request, with_pandas_types
from daskrecon.report.results import Filters, Source, open_results
from daskrecon.tables.writing import existing_columns, write_table

BATCH_ROWS = 100_000


def to_frame(
    result: Source,
    layout: str = "forecasts",
    *,
    method: str | Sequence[str] | None = None,
    origin: object = None,
) -> pd.DataFrame:
    """The results as a pandas frame, with the keys and key types that the input had.

    Args:
        result: a result store's path, or a Dataset from `reconcile`, `run` or `open_zarr`.
            Narrow a Dataset with `sel` to get a part of it.
        layout: `forecasts` (the default) has a row for each reconciler and forecast, with its
            mean and quantiles. `nixtla` has the columns `MODEL/label`, `MODEL/label-lo-90` and
            so on. `hub` is a hub's model-output table. `results` has every variable and score.
            `paths` and `windows` have a store's sample paths, and their sums over windows.
        method: the label or labels to keep. The default, None, keeps base and every method.
            A hub's table takes one method.
        origin: keep only the forecasts that were made at this time, or at the `"latest"` origin.
            The default, None, keeps all.

    Returns:
        The frame. Except in `results`, a forecast that has no result has no row.

    Raises:
        InputError: the layout or a label is unknown, or the results cannot fill that layout.

    >>> import pandas as pd, daskrecon as dr
    >>> table = pd.DataFrame({"time": 1, "series": ["all", "a", "b"], "mu": [30, 10, 14]})
    >>> base = dr.read_forecasts(table.assign(sigma=1.0))
    >>> hierarchy = dr.Hierarchy.from_edges([("all", "a"), ("all", "b")])
    >>> result = dr.reconcile(base, hierarchy, methods=["gaussian"])
    >>> dr.to_frame(result, method="gaussian")[["series", "mean", "q0.95"]].round(2)
      series  mean  q0.95
    0    all  28.0  29.34
    1      a  12.0  13.34
    2      b  16.0  17.34
    """
    labels = (
        {} if method is None else {"reconciler": [method] if isinstance(method, str) else method}
    )
    request = _request(result, Filters(labels=labels), layout, origin)
    form = _layout(layout)
    frame = pa.concat_tables(form.tables(request)).to_pandas()
    dtypes = request.labels.source.dtypes if layout != "results" else {}
    named = {column: dtypes[name] for name, column in form.their_columns(request).items()}
    return with_pandas_types(frame, named)


def export(
    source: Source,
    path: str | os.PathLike[str],
    filters: Filters | None = None,
    layout: str = "results",
    origin: str | None = None,
    whole: bool = False,
) -> int:
    """Write the results as CSV or Parquet, and return the number of rows."""
    if whole and layout not in ("forecasts", "nixtla"):
        raise InputError(
            f"--whole: does not apply to the layout {layout}. Use --layout forecasts or nixtla."
        )
    request = replace(_request(source, filters or Filters(), layout, origin), whole_means=whole)
    tables = _layout(layout).tables(request)
    if layout == "hub" and os.fspath(path).lower().endswith(".parquet"):
        tables = map(with_hub_types, tables)
    first, written = next(tables), 0
    _refuse_to_replace(path, first.column_names)

    def batches() -> Iterator[pa.Table]:
        nonlocal written
        for table in chain([first], tables):
            written += table.num_rows
            for start in range(0, table.num_rows, BATCH_ROWS):
                yield table.slice(start, BATCH_ROWS)

    write_table(path, batches())
    return written


def _layout(name: str) -> ExportLayout:
    if name not in LAYOUTS:
        raise InputError(
            f"unknown layout {name!r}.{suggest(name, LAYOUTS)} "
            f"The layouts are {', '.join(LAYOUTS)}."
        )
    return LAYOUTS[name]


def _request(source: Source, filters: Filters, layout: str, origin: object) -> Request:
    if origin is not None and layout == "results":
        raise InputError("--origin: the layout results has no origins. Choose another layout.")
    results = open_results(source, filters, compared=False)
    results.warn_if_incomplete()
    # Filters always keep base, which skills need. Its rows are written only if they were asked for.
    asked = filters.labels.get("reconciler")
    labels = [str(label) for label in results.dataset["reconciler"].values]
    request = Request(results, [label for label in labels if not asked or label in asked])
    if origin is None or layout in ("paths", "windows"):  # these have an axis of origins
        return replace(request, origin=origin)
    return request.from_origin(str(origin))


def _refuse_to_replace(path: str | os.PathLike[str], columns: Sequence[str]) -> None:
    """Only an earlier export may be replaced. A hub's file cannot be told from a submission."""
    existing = existing_columns(path)
    if existing is None:
        return
    long = "reconciler" in existing and {"forecast_mean", "mean", "sample"} & set(existing)
    wide = "unique_id" in existing and any("/" in name and name in existing for name in columns)
    if not (long or wide):
        raise InputError(
            f"{without_secrets(os.fspath(path))}: exists, and is not an earlier export that may "
            "be replaced. Give another name, or remove it."
        )

"""The forms in which results leave as a table."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from daskrecon.clock.zones import shown_times
from daskrecon.core.errors import InputError, listing, warn
from daskrecon.datasets.schema import RESULT_VARIABLES
from daskrecon.report.export_rows import Columns, Request, RowLabels, free_column, whole_numbers
from daskrecon.report.paths import paths_by_time, paths_tables, windows_tables
from daskrecon.report.selected_forecast import Recomputed
from daskrecon.tables.vocabulary import fold

# ---
# The layout `results`: every variable, with a row for each time, label, reconciler and series.


def _results_tables(request: Request) -> Iterator[pa.Table]:
    dims = ("time", *request.results.extra, "reconciler", "series")
    for _, block in request.results.blocks(RESULT_VARIABLES):
        block = block.sel(reconciler=request.reconcilers)
        dates = request.results.period_dates(block) if request.results.by_period else None
        yield _long_form(block, dims, dates)


def _results_columns(request: Request) -> dict[str, str]:
    return {}


def _long_form(block: xr.Dataset, dims: tuple[str, ...], dates: xr.DataArray | None) -> pa.Table:
    sizes = {dim: block.sizes[dim] for dim in dims}
    positions = np.unravel_index(np.arange(math.prod(sizes.values())), tuple(sizes.values()))
    columns = {}
    for dim, position in zip(dims, positions, strict=True):
        labels = shown_times(block["time"]) if dim == "time" else block[dim].values.tolist()
        columns[dim] = pa.array(labels).take(position)
    columns["level"] = pa.array(block["level"].values[positions[-1]])

    def flat(variable: xr.Variable) -> np.ndarray:
        return variable.set_dims(sizes).values.ravel()

    if dates is not None:
        for name in ("series_name", "period", "horizon"):
            if name not in dims:
                columns[name] = pa.array(block[name].values.tolist()).take(positions[-1])
        stamps = xr.DataArray(flat(dates.variable), attrs=dates.attrs)
        columns["period_time"] = pa.array(shown_times(stamps), from_pandas=True)

    for name, declared in RESULT_VARIABLES.items():
        variable = block.variables[name]
        if declared.flags:
            columns[name] = pa.array([flag.name for flag in declared.flags]).take(flat(variable))
        elif variable.dims[-1] in sizes:
            columns[name] = pa.array(flat(variable), from_pandas=True)
        else:
            for index, label in enumerate(block[variable.dims[-1]].values):
                values = flat(variable[..., index])
                columns[f"{name}_{label:.15g}"] = pa.array(values, from_pandas=True)
    return pa.table(columns)


# ---
# The layout `forecasts`: each forecast's labels, mean and quantiles, and nothing else.


def _forecasts_tables(request: Request) -> Iterator[pa.Table]:
    for block in request.blocks(["forecast_quantile"]):
        labels = request.labels.of(block) | {
            name: keys for name, keys in request.labels.keys(block).items() if name != "series"
        }
        wanted = request.labels.flat(block, request.wanted(block))
        for label in request.reconcilers:
            mean = request.values(block, "forecast_mean", reconciler=label)
            numbers = {"mean": mean} | {
                f"q{level:.15g}": request.values(
                    block, "forecast_quantile", reconciler=label, quantile_level=level
                )
                for level in block["quantile_level"].values
            }
            named = {free_column(k, ["reconciler", *numbers]): v for k, v in labels.items()}
            table = pa.table({"reconciler": pa.repeat(label, mean.size), **named, **numbers})
            yield table.filter(wanted & ~np.isnan(mean))


def _forecasts_columns(request: Request) -> dict[str, str]:
    return {name: name for name in request.labels.source.dtypes}


# ---
# The layout `nixtla`: a column for each model and reconciler, and two for each interval.


_NAMES = {"series": "unique_id", "time": "ds", "origin": "cutoff"}


def _nixtla_tables(request: Request) -> Iterator[pa.Table]:
    results, source = request.results, request.labels.source
    intervals = _intervals(results.dataset["quantile_level"].values)
    if not intervals:
        warn(
            "no two of the stored quantiles are the ends of a central interval, so only means "
            "are written. Run the job with such `quantiles` as [0.05, 0.5, 0.95]."
        )
    labels = RowLabels(results, across="model")
    for block in request.blocks(["forecast_quantile", "actual"], whole="model"):
        columns = labels.of(block)
        origin = columns.pop("origin")
        keys = {_NAMES[name]: columns.pop(name) for name in ("series", "time")}
        if labels.has_origins:
            keys["cutoff"] = origin
        if results.by_period and fold(source.columns.get("period", "")) == "temporal_id":
            del columns["period"]
            keys = {"temporal_id": labels.temporal_ids(block), **keys}
        # utilsforecast takes any other column for a model's, so the cutoff stands for the horizon.
        if labels.has_origins:
            columns.pop("horizon", None)
        columns |= labels.keys(block) if source.keyed else {}
        keys |= {free_column(name, [*keys, "y"]): column for name, column in columns.items()}

        numbers: dict[str, np.ndarray] = {}
        for model, own in _by_model(block, source.model):
            for label in request.reconcilers:
                name, forecast = f"{model}/{label}", own.sel(reconciler=label)
                numbers[name] = labels.flat(block, forecast["forecast_mean"].variable)
                for suffix, at in intervals.items():
                    quantile = forecast["forecast_quantile"].variable[..., at]
                    numbers[f"{name}-{suffix}"] = labels.flat(block, quantile)
        known = ~np.all([np.isnan(values) for values in numbers.values()], axis=0)
        wanted = request.wanted(block)
        known &= labels.flat(block, wanted.any("model") if "model" in wanted.dims else wanted)
        actual = (
            block["actual"].max("model") if "model" in block["actual"].dims else block["actual"]
        )
        if results.has_actuals:
            numbers = {"y": labels.flat(block, actual.variable), **numbers}
        arrays = {name: pa.array(values, from_pandas=True) for name, values in numbers.items()}
        yield pa.table(keys | arrays).filter(known)


def _nixtla_columns(request: Request) -> dict[str, str]:
    return {name: _NAMES.get(name, name) for name in request.labels.source.dtypes}


def _by_model(block: xr.Dataset, only: str | None) -> list[tuple[str, xr.Dataset]]:
    if "model" not in block.dims:
        return [(only or "model", block)]
    return [(str(model), block.sel(model=model)) for model in block["model"].values]


def _intervals(levels: np.ndarray) -> dict[str, int]:
    """The position of each quantile that ends a central interval, by a suffix such as `lo-90`."""
    ends = {}
    for at in np.argsort(levels).tolist():
        coverage = abs(1 - 2 * levels[at])
        if coverage and np.isclose(levels, 1 - levels[at], rtol=0, atol=1e-12).any():
            ends[f"{'lo' if levels[at] < 0.5 else 'hi'}-{100 * coverage:.10g}"] = at
    return ends


# ---
# The layout `hub`: a model-output file of the hubverse, with the columns that came in.
#
# A hub asks for its own quantile levels, or for samples or a pmf. A store seldom holds those, so
# they are computed again from its base forecasts, which gives the very same distributions.


_LOST_MASS = 1e-6
# The 23 levels of the CDC's hubs, for files that came with samples alone.
_CDC_LEVELS = (0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99)


def _hub_tables(request: Request) -> Iterator[pa.Table]:
    source, label = request.labels.source, _one_reconciler(request)
    if request.results.by_period:
        raise InputError("layout hub: a hub's file has no periods. Use the layout forecasts.")
    if not source.hub:
        raise InputError(
            "layout hub: these forecasts were not read from a hub's files, so its task columns "
            "are unknown. Use the layout forecasts."
        )
    several_models = request.results.dataset.sizes.get("model", 1) > 1
    # A hub knows a file's model by its name, and refuses the column.
    header = [name for name in source.hub if several_models or fold(name) != "model_id"]
    if several_models and source.columns.get("model", "model") not in header:
        header.insert(0, "model_id")
    # Hubs take samples only beside quantiles.
    kinds = ["quantile", "sample"] if source.output_type == "sample" else [source.output_type or ""]
    counts = source.output_type not in ("mean", "pmf") and _are_counts(request)
    rounds, negative, unknown = set(), 0, []
    copies = sum(_entries(request, kind) for kind in kinds)
    for block in request.blocks(["forecast_quantile"], copies=copies):
        wanted = request.labels.flat(block, request.wanted(block))
        labels = request.labels.of(block)
        tasks = _tasks(request, block, labels)
        for kind in kinds:
            entries, output = _output(request, block, label, kind)
            output = _whole(request, output, kind) if counts else output
            values = output.transpose(*request.labels.dims, ...).values.reshape(-1, entries.size)
            rows, at = np.nonzero(wanted[:, None] & ~np.isnan(values))
            ids = pa.array(entries, from_pandas=True)
            ids = ids.cast(pa.string()) if len(kinds) > 1 else ids
            found = {name: column.take(rows) for name, column in tasks.items()}
            found |= {name: pa.repeat(text, rows.size) for name, text in source.constants.items()}
            found = {fold(name): column for name, column in found.items()} | {
                fold("output_type"): pa.repeat(kind, rows.size),
                fold("output_type_id"): ids.take(at),
                fold("value"): pa.array(values[rows, at]),
            }
            unknown = [name for name in header if fold(name) not in found]
            rounds.update(pc.unique(labels["origin"].take(rows)).to_pylist())
            negative += int((values[rows, at] < 0).sum())
            yield pa.table({name: found[fold(name)] for name in header if name not in unknown})
    horizons = request.results.unfiltered.dataset.sizes.get("horizon", 1)
    if "sample" in kinds and horizons > 1 and not _has_paths(request, label):
        warn(
            f"the samples of {label} are not trajectories, as a hub takes them to be: each horizon "
            "was drawn on its own. For trajectories, use the method projection."
        )
    _warn_if_unfit(len(rounds), several_models, negative, unknown)


def _hub_columns(request: Request) -> dict[str, str]:
    source = request.labels.source
    return {name: source.columns.get(name, name) for name in source.dtypes}


def _one_reconciler(request: Request) -> str:
    labels = [label for label in request.reconcilers if label != "base"] or request.reconcilers
    if len(labels) > 1:
        raise InputError(
            f"layout hub: a hub's file holds one forecast of each task, but there are the methods "
            f"{listing(labels)}. Choose one, as in --method {labels[0]}."
        )
    return labels[0]


def _tasks(request: Request, block: xr.Dataset, labels: Columns) -> Columns:
    """The label columns under the hub's own names."""
    source = request.labels.source
    tasks = {"model_id": labels["model"]} if "model" in labels else {}
    if source.model is not None and not tasks:
        tasks["model_id"] = pa.repeat(source.model, len(labels["time"]))
    tasks |= request.labels.keys(block) if source.keyed else {}
    return {source.columns.get(name, name): column for name, column in (tasks | labels).items()}


def _entries(request: Request, kind: str) -> int:
    """The most rows that one forecast takes."""
    source, sizes = request.labels.source, request.results.given.sizes
    if kind == "quantile":
        return len(source.hub_levels or _CDC_LEVELS)
    if kind in ("mean", "median"):
        return 1
    if kind == "sample":
        return sizes.get("sample", 1)
    given = request.results.given
    return 1 + int(next((given[name].max() for name in ("count", "pmf_count") if name in given), 0))


def _output(
    request: Request, block: xr.Dataset, label: str, kind: str
) -> tuple[np.ndarray, xr.DataArray]:
    """Each `output_type_id`, and the values, with a last dimension for the ids."""
    source, n = request.labels.source, _entries(request, kind)
    if kind == "mean":
        entries, values = np.full(1, np.nan), block["forecast_mean"].sel(reconciler=label)
    elif kind in ("quantile", "median"):
        entries = np.array([0.5] if kind == "median" else source.hub_levels or _CDC_LEVELS)
        if np.isin(entries, block["quantile_level"].values).all():
            values = block["forecast_quantile"].sel(reconciler=label, quantile_level=entries)
        else:
            values = _again(request, block, label).quantiles(entries)
    elif kind == "sample" and _has_paths(request, label):
        values = paths_by_time(request, block, label, n)
        is_joint = request.results.source_store.config["joint"]
        entries = values["sample"].values if is_joint else np.arange(1, n + 1)
    elif kind == "sample":
        entries, values = np.arange(1, n + 1), _again(request, block, label).draws(n)
    else:
        entries, values = np.arange(n), _again(request, block, label).probabilities(n - 1)
        has_result = block["forecast_mean"].sel(reconciler=label).notnull().values
        if not (values.sum("count", skipna=False).values[has_result] >= 1 - _LOST_MASS).all():
            raise InputError(
                f"layout hub: the forecasts of {label} do not all lie on the hub's counts, 0 to "
                f"{n - 1:,}, so their pmfs would not sum to 1. Choose a method that keeps to them."
            )
    if kind == "median":
        entries = np.full(1, np.nan)
    return entries, values


def _has_paths(request: Request, label: str) -> bool:
    store = request.results.source_store
    methods = store.config["methods"] if store else ()
    return any((method["label"], method["name"]) == (label, "projection") for method in methods)


def _are_counts(request: Request) -> bool:
    """Whether the job took every series as counts, or else all the actuals are counts."""
    results, store = request.results.unfiltered, request.results.source_store
    if store is not None and store.config.get("counts") is False:
        return False
    if store is not None and store.counts and all(store.counts.values()):
        return True
    actuals = (block["actual"].values for _, block in results.blocks(["actual"]))
    return results.has_actuals and not any(((a < 0) | (a % 1 > 0)).any() for a in actuals)


def _whole(request: Request, values: xr.DataArray, kind: str) -> xr.DataArray:
    if kind == "sample" and "series" not in request.results.narrowed:
        return whole_numbers(request.results, values)
    return values.round() + 0.0  # no -0


def with_hub_types(table: pa.Table) -> pa.Table:
    """The types that a hub's validator expects, since it takes those of Parquet as they are."""
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if fold(name) == fold("output_type_id") or pa.types.is_dictionary(column.type):
            column = column.cast(pa.string())
        if fold(name) == "horizon" and not pa.types.is_string(column.type):
            column = column.cast(pa.int32())
        elif pa.types.is_timestamp(column.type) and column.type.tz is None:
            dates = column.cast(pa.date32())
            column = dates if dates.cast(column.type).equals(column) else column
        columns[name] = column
    return pa.table(columns)


def _again(request: Request, block: xr.Dataset, label: str) -> Recomputed:
    store, source = request.results.source_store, request.labels.source
    if store is None:
        remedy = f"Reconcile with quantiles={list(source.hub_levels)}, or run"
        raise InputError(
            f"layout hub: this Dataset lacks the hub's {source.output_type}s. "
            f"{remedy if source.hub_levels else 'Run'} a job and give its store."
        )
    return Recomputed(store, block, label)


def _warn_if_unfit(rounds: int, several_models: bool, negative: int, unknown: list[str]) -> None:
    narrowing = ["--origin DATE"] * (rounds > 1) + ["--where model=NAME"] * several_models
    if narrowing:
        warn(
            "a hub takes one file for each round and model, and this one holds several. "
            f"To submit, add {' and '.join(narrowing)}."
        )
    if negative:
        warn(
            f"{negative:,} value(s) are below 0, which hubs for counts refuse. "
            "Run the job with `nonnegative: true`."
        )
    if unknown:
        warn(f"the hub's column(s) {listing(unknown)} were not stored, so they are left out.")


class ExportLayout(NamedTuple):
    tables: Callable[[Request], Iterator[pa.Table]]  # the rows, block by block
    # What the input's label columns are called here, so that a frame can have their types.
    their_columns: Callable[[Request], dict[str, str]]


LAYOUTS = {
    "results": ExportLayout(_results_tables, _results_columns),
    "forecasts": ExportLayout(_forecasts_tables, _forecasts_columns),
    "nixtla": ExportLayout(_nixtla_tables, _nixtla_columns),
    "hub": ExportLayout(_hub_tables, _hub_columns),
    "paths": ExportLayout(paths_tables, _forecasts_columns),
    "windows": ExportLayout(windows_tables, _forecasts_columns),
}

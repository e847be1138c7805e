"""The layout `hub`: a model-output file of the hubverse, with the columns that came in.

A hub asks for its own quantile levels, or for samples or a pmf. A store seldom holds those, so
they are computed again from its base forecasts, which gives the very same distributions.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from daskrecon.errors import InputError, listing, warn
from daskrecon.report.analysis.recomputing import Recomputed
from daskrecon.report.layouts.labels import Columns
from daskrecon.report.layouts.request import Request
from daskrecon.tables.vocabulary import fold

_LOST_MASS = 1e-6


def tables(request: Request) -> Iterator[pa.Table]:
    source, label = request.labels.source, _one_reconciler(request)
    if request.results.by_period:
        raise InputError("layout hub: a hub's file has no periods. Use the layout forecasts.")
    if not source.hub:
        raise InputError(
            "layout hub: these forecasts were not read from a hub's files, so its task columns "
            "are unknown. Use the layout forecasts."
        )
    several_models = request.results.dataset.sizes.get("model", 1) > 1
    header = list(source.hub)
    if several_models and source.columns.get("model", "model") not in header:
        header.insert(0, "model_id")
    rounds, negative, unknown = set(), 0, []
    for block in request.blocks(["forecast_quantile"], copies=_entries(request)):
        entries, values = _output(request, block, label)
        wanted = request.labels.flat(block, request.wanted(block))
        rows, at = np.nonzero(wanted[:, None] & ~np.isnan(values))
        labels = request.labels.of(block)
        found = {name: column.take(rows) for name, column in _tasks(request, block, labels).items()}
        found |= {name: pa.repeat(text, rows.size) for name, text in source.constants.items()}
        found = {fold(name): column for name, column in found.items()} | {
            fold("output_type"): pa.repeat(source.output_type, rows.size),
            fold("output_type_id"): pa.array(entries, from_pandas=True).take(at),
            fold("value"): pa.array(values[rows, at]),
        }
        unknown = [name for name in header if fold(name) not in found]
        rounds.update(pc.unique(labels["origin"].take(rows)).to_pylist())
        negative += int((values[rows, at] < 0).sum())
        yield pa.table({name: found[fold(name)] for name in header if name not in unknown})
    _warn_if_unfit(len(rounds), several_models, negative, unknown)


def their_columns(request: Request) -> dict[str, str]:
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


def _entries(request: Request) -> int:
    """The most rows that one forecast takes."""
    source, sizes = request.labels.source, request.results.given.sizes
    if source.output_type == "quantile":
        return len(source.hub_levels)
    if source.output_type in ("mean", "median"):
        return 1
    if source.output_type == "sample":
        return sizes.get("sample", 1)
    given = request.results.given
    return 1 + int(next((given[name].max() for name in ("count", "pmf_count") if name in given), 0))


def _output(request: Request, block: xr.Dataset, label: str) -> tuple[np.ndarray, np.ndarray]:
    """Each `output_type_id`, and the values as row × id."""
    source, n = request.labels.source, _entries(request)
    if source.output_type == "mean":
        entries, values = np.full(1, np.nan), block["forecast_mean"].sel(reconciler=label)
    elif source.output_type in ("quantile", "median"):
        entries = np.array(source.hub_levels or [0.5])
        if np.isin(entries, block["quantile_level"].values).all():
            values = block["forecast_quantile"].sel(reconciler=label, quantile_level=entries)
        else:
            values = _again(request, block, label).quantiles(entries)
    elif source.output_type == "sample":
        entries, values = np.arange(1, n + 1), _again(request, block, label).draws(n)
    else:
        entries, values = np.arange(n), _again(request, block, label).probabilities(n - 1)
        has_result = block["forecast_mean"].sel(reconciler=label).notnull().values
        if not (values.sum("count", skipna=False).values[has_result] >= 1 - _LOST_MASS).all():
            raise InputError(
                f"layout hub: the forecasts of {label} do not all lie on the hub's counts, 0 to "
                f"{n - 1:,}, so their pmfs would not sum to 1. Choose a method that keeps to them."
            )
    if source.output_type == "median":
        entries = np.full(1, np.nan)
    return entries, values.transpose(*request.labels.dims, ...).values.reshape(-1, n)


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

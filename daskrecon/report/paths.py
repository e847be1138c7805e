"""Sample paths in summaries and exports: the windows' scores, and paths and windows as rows."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from daskrecon.clock.zones import find_origins, shown_times
from daskrecon.core.errors import InputError, counted
from daskrecon.report.export_rows import Request, free_column, typed
from daskrecon.report.output import Cell, TextTable
from daskrecon.report.results import ResultView
from daskrecon.report.wording import nominal, number, percent, printable

WINDOW_GROUPS = ("level", "level_name", "series")  # what their scores can be grouped by
_CELLS_AT_ONCE = 2**21


def _selected(results: ResultView, paths: xr.Dataset) -> xr.Dataset:
    """The labels that the filters leave, but for times, which each row is checked for."""
    dims = [dim for dim in ("reconciler", *results.extra, "series") if dim in paths.dims]
    return paths.isel({d: paths.indexes[d].isin(results.dataset.indexes[d]) for d in dims})


def _stored_windows(results: ResultView) -> xr.Dataset | None:
    paths = results.source_store and results.source_store.paths
    if not (paths and "window" in paths.dims):
        return None
    # A window goes by its last time, and a filter on horizons leaves it as it is.
    ends = paths["time"].variable.isel(horizon=paths["window"].variable - 1)
    windows = paths.drop_dims(["horizon", "sample"]).assign_coords(time=ends)
    return _selected(results, windows)


def _pieces(results: ResultView, dataset: xr.Dataset) -> Iterator[xr.Dataset]:
    """A few origins at a time. `wanted` says which of their times pass the filters."""
    step = max(_CELLS_AT_ONCE * dataset.sizes["origin"] // max(dataset["window_crps"].size, 1), 1)
    for first in range(0, dataset.sizes["origin"], step):
        piece = dataset.isel(origin=slice(first, first + step))
        wanted = piece["time"].isin(results.dataset["time"].values)
        if wanted.any():
            yield piece.compute().assign(wanted=wanted)


def window_scores(results: ResultView, groups: Sequence[Sequence[str]]) -> pd.DataFrame | None:
    """Rows for a summary, for each window and each of these groupings. None if none is scored."""
    if (windows := _stored_windows(results)) is None:
        return None
    names, sums = ["window_crps", "window_covered"], None
    others = [dim for dim in windows["window_actual"].dims if dim not in ("window", "series")]
    for piece in _pieces(results, windows[names]):
        scores = piece[names].where(piece["wanted"])
        own = xr.concat(
            [scores.count(others), scores.sum(others)], pd.Index(["n", "sum"], name="_")
        )
        sums = own if sums is None else sums + own
    if sums is None or not sums["window_crps"].any():
        return None
    frames, labels = [], results.series_labels.set_index("series")
    labels["level_name"] = labels["level"].map(results.level_names)
    for by, name in product(groups, names):
        rows = sums[name].reset_coords(drop=True).to_series().unstack("_").reset_index()
        keys = [*dict.fromkeys([*by, "window", "reconciler", "coverage"])]
        rows = rows.join(labels, "series").groupby(
            [key for key in keys if key in rows or key in labels]
        )
        rows = rows[["n", "sum"]].sum().query("n > 0").reset_index()
        frames.append(rows.assign(measure=name, mean=rows.pop("sum") / rows["n"]))
    whole = [key for key in ("level", "window", "n") if any(key in frame for frame in frames)]
    return pd.concat(frames, ignore_index=True).astype(dict.fromkeys(whole, "Int64"))


def window_tables(results: ResultView, by_level: bool = True) -> Iterator[TextTable]:
    if (scores := window_scores(results, [[], ["level"]] if by_level else [[]])) is None:
        return
    coverages, rows = scores["coverage"].dropna().unique(), []
    several = scores["reconciler"].nunique() > 1
    grouped = scores.assign(level=scores["level"].fillna(-1) if by_level else -1).groupby(
        ["window", "reconciler", "level"]
    )
    for (window, label, level), own in grouped:
        crps, *covered = own["mean"]
        series = "all series" if level < 0 else printable(results.level_names[level])
        cells = [f"{own['n'].iloc[0]:,}", number(crps), *map(percent, covered)]
        labels = [counted(window, "horizon"), *[printable(label)] * several, series]
        rows.append((labels, [*map(Cell, cells)]))
    yield TextTable(
        "Sums over windows",
        "The CRPS of the paths' sums over each origin's first horizons, and how often their "
        "intervals held the actual. Trust the sums if that is close to single horizons' coverage.",
        ["window", *["method"] * several, "series"],
        ["n", "CRPS", *(f"{nominal(coverage)} coverage" for coverage in coverages)],
        rows,
    )


# ---
# The layouts `windows` and `paths`, and a hub's samples.


def _rows(request: Request, block: xr.Dataset, columns: dict[str, xr.DataArray]) -> pa.Table:
    """A row for each wanted cell in which the first of the columns has a value."""
    first, source = next(iter(columns.values())), request.labels.source
    cells = dict(
        zip(first.dims, np.nonzero((first.notnull() & block["wanted"]).values), strict=True)
    )
    labels = {}
    for name in ("reconciler", "origin", "time", *first.dims[2:]):
        coord = block[name]
        flat = xr.DataArray(coord.values.ravel(), attrs=coord.attrs)
        own = pa.array(
            shown_times(flat) if name in ("origin", "time") else flat.values.tolist(),
            from_pandas=True,
        )
        own = own.take(np.ravel_multi_index([cells[dim] for dim in coord.dims], coord.shape))
        own = own.cast(pa.int64()) if name == "time" and coord.dtype.kind == "f" else own
        labels[free_column(str(name), columns)] = typed(own, source.dtypes.get(str(name)))
    for name, keys in source.keys_of(block["series"].values).items():
        if name != "series":
            own = pa.array([key or source.aggregated or None for key in keys], pa.string())
            own = typed(own, source.dtypes.get(name)).take(cells["series"])
            labels[free_column(name, [*labels, *columns])] = own
    for name, values in columns.items():
        own = values.variable.set_dims(first.sizes).values[*cells.values()]
        labels[name] = pa.array(own.astype(np.float64), from_pandas=True)
    return pa.table(labels)


def _some(layout: str, tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
    found = False
    for table in tables:
        found = True
        yield table
    if not found:
        raise InputError(f"layout {layout}: none pass these filters. Only projection has paths.")


def windows_tables(request: Request) -> Iterator[pa.Table]:
    """A row for each window's sum. Its `time` is that of the window's last horizon."""
    if (windows := _stored_windows(request.results)) is None:
        raise InputError(
            "layout windows: these results have none. Run a job to its end with such a key as "
            "`paths: {windows: [7]}`, and give its store."
        )
    if request.origin is not None:
        windows = windows.isel(origin=find_origins(request.origin, windows["origin"], "--origin"))
    windows = windows.isel(reconciler=windows.indexes["reconciler"].isin(request.reconcilers))
    return _some("windows", _window_rows(request, windows))


def _window_rows(request: Request, windows: xr.Dataset) -> Iterator[pa.Table]:
    for piece in _pieces(request.results, windows) if windows.sizes["reconciler"] else ():
        columns = {"mean": piece["window_mean"]}
        for level in piece["quantile_level"].values:
            columns[f"q{level:.15g}"] = piece["window_quantile"].sel(quantile_level=level)
        columns |= {"actual": piece["window_actual"], "crps": piece["window_crps"]}
        for coverage in piece["coverage"].values:
            columns[f"covered_{coverage:.15g}"] = piece["window_covered"].sel(coverage=coverage)
        yield _rows(request, piece, columns)


def paths_tables(request: Request) -> Iterator[pa.Table]:
    """A row for each draw of the origins that are kept, or of those that were asked for."""
    return _some("paths", _path_rows(request))


def _path_rows(request: Request) -> Iterator[pa.Table]:
    results = request.results
    for draws in _wanted_paths(request):
        paths = _selected(results, draws.to_dataset())
        paths["wanted"] = paths["time"].isin(results.dataset["time"].values)
        step = max(_CELLS_AT_ONCE * paths.sizes["series"] // max(paths["draw"].size, 1), 1)
        for first in range(0, paths.sizes["series"] if paths["draw"].size else 0, step):
            piece = paths.isel(series=slice(first, first + step)).compute()
            yield _rows(request, piece, {"value": piece["draw"]})


def _wanted_paths(request: Request) -> Iterator[xr.DataArray]:
    """An origin at a time. Those that the store does not hold are drawn again."""
    store = request.results.source_store
    if not (store and store.paths):
        raise InputError(
            "layout paths: these results have none. Run a job to its end with `paths: true`, and "
            "give its store."
        )
    stored, n_kept = store.paths["draw"], store.paths.attrs["kept_origins"]
    kept = range(stored.sizes["origin"])[stored.sizes["origin"] - n_kept :]
    wanted = "latest" if request.origin is None and not kept else request.origin
    for at in kept if wanted is None else find_origins(wanted, stored["origin"], "--origin"):
        for label in (
            label for label in stored["reconciler"].values if label in request.reconcilers
        ):
            own = stored.isel(origin=[at]).sel(reconciler=[label])
            if at not in kept:
                paths = request.paths(label)
                origin = paths.origins.labels.searchsorted(own["origin"].values).tolist()
                own = own.copy(data=paths.of_origins(origin, own.sizes["sample"]).values[None])
            yield own


def paths_by_time(request: Request, block: xr.Dataset, label: str, draws: int) -> xr.DataArray:
    """The paths through a block of results, over its dimensions and `sample`."""
    paths, mean = request.paths(label), block["forecast_mean"].sel(reconciler=label)
    base, dims = paths.origins.inputs.base, request.labels.dims[:-1]
    places = {dim: block.indexes[dim].get_indexer(base.indexes[dim]) for dim in dims}
    wanted = request.wanted(block) & (block["status"].sel(reconciler=label) != 0).variable
    is_wanted, cells = wanted.transpose(*dims).values, dict[Any, list[Any]]()
    for run in paths.origins.runs():
        for horizon, cell in paths.origins.cells(run).items():
            at = tuple(places[dim][cell[dim]] for dim in dims)
            if min(at) >= 0 and is_wanted[at]:
                cells.setdefault(run, []).append((horizon, at))
    series = pd.Index(paths.origins.inputs.hierarchy.series).get_indexer(block.indexes["series"])
    labels = paths.origins.samples(draws)
    values = np.full((*mean.shape, labels.size), np.nan)
    for run, drawn in paths.each([*cells], draws):
        for horizon, at in cells[run]:
            values[at] = drawn[horizon, series]
    return xr.DataArray(values, {**mean.coords, "sample": labels}, (*mean.dims, "sample"))

"""The readers of forecasts, actuals and residuals."""

import glob
import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import PurePath
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.core.errors import InputError, counted, listing, not_in_hierarchy, warn
from daskrecon.core.options import parse
from daskrecon.datasets.source_layout import SourceLayout, zone_of
from daskrecon.hierarchy.keys import KeyScheme, SeriesKeys
from daskrecon.tables import dimensions
from daskrecon.tables.absent import absent_zeros
from daskrecon.tables.assembling import assemble, fill, time_coordinate
from daskrecon.tables.dimensions import with_models
from daskrecon.tables.formats import open_tables
from daskrecon.tables.hierarchies import StorageOptions, read_keys
from daskrecon.tables.horizons import check_no_stray_time, with_horizons
from daskrecon.tables.layouts import forecasts_in, forecasts_in_wide, values_in
from daskrecon.tables.layouts.hub import LacksTargetError, latest_versions
from daskrecon.tables.layouts.keyed import Naming, on_common_dates
from daskrecon.tables.options import HierarchySource, Role, TableOptions
from daskrecon.tables.parsed_rows import ParsedRows
from daskrecon.tables.periods import assemble_periods
from daskrecon.tables.rows import Columns, load
from daskrecon.tables.stored import StoreView
from daskrecon.tables.table import Table
from daskrecon.tables.workers import Workers, are_worth_workers, out_of_range

_ROLES: tuple[Role, ...] = ("forecasts", "actuals", "residuals")


@dataclass(frozen=True)
class Provenance:
    """Which table gave what, so that a fault found after they are joined names the right file."""

    series: list[tuple[str, np.ndarray]]  # each table's name, with the series that it names
    out_of_range: str | None  # the refusal of the first actual or residual that is too large

    @classmethod
    def of(cls, group: list[ParsedRows]) -> "Provenance":
        series = [(parsed.rows.table.name, parsed.keys["series"].values) for parsed in group]
        return cls(series, next(filter(None, map(out_of_range, group)), None))

    def check(self, hierarchy_series: Sequence[str] | None) -> None:
        """With no hierarchy, any name will do."""
        known = set(hierarchy_series or ())
        for table, names in self.series:
            if hierarchy_series and not known.issuperset(names):
                unknown = [name for name in dict.fromkeys(names) if name not in known]
                raise InputError(f"{table}: {not_in_hierarchy(unknown, hierarchy_series)}")
        if self.out_of_range:
            raise InputError(self.out_of_range)


def read_forecasts(
    forecasts: Any,
    actuals: Any = None,
    residuals: Any = None,
    *,
    levels: Sequence[Sequence[str]] = (),
    qualified: bool = False,
    total: str | None = None,
    aggregated: Sequence[str] = (),
    storage_options: StorageOptions = None,
    **options: Any,
) -> xr.Dataset:
    """Read tables into a base dataset, as `reconcile` takes it.

    Args:
        forecasts: a path, URL or glob of CSV, Parquet or Excel files, a pandas, polars or Arrow
            frame, or a list of these. Wide forecasts may be given by parameter, as in
            `{"mu": means, "sigma": spreads}`.
        actuals: the observed values, in any of those forms. Default: none, or those that stand
            beside the forecasts.
        residuals: actual minus fitted values, or a frame of fitted values. Default: none.
        levels: the levels of `Hierarchy.from_keys`, if key columns stand in for `series`.
            Default: none.
        qualified: whether such series are named `state=NY`. The default, False, gives `NY`.
        total: the name of the top series among them. Default: `total`.
        aggregated: key values that mean "summed over", beside an empty key, `__total` and
            `<aggregated>`. Default: none.
        storage_options: passed to fsspec for URLs. Default: none.
        **options: the config's keys for tables: `columns`, `dimensions`, `family`, `frequency`,
            `periods`, `week_start`, `year_start`, `calendar`, `nbinom_convention`, `target`,
            `sheets`, `wide`, `date_order`, `timezone`, `decimal`, `encoding`, `interval` and
            `absent_actuals`. By default, none is set.

    Returns:
        A dataset over time, any extra dimensions and series. It has each family's variables, such
        as `mu` and `sigma`, a coordinate `family`, and any `actual`, `origin` and `residual`.

    Raises:
        InputError: naming the file, the row, the cause and the remedy.

    >>> import pandas as pd
    >>> frame = pd.DataFrame({"day": "2025-03-03", "series": ["a", "b"], "mu": [4, 6], "sd": 1})
    >>> base = read_forecasts(frame, columns={"time": "day"})
    >>> base.family.values.tolist(), base.mu.values.tolist()
    (['gaussian', 'gaussian'], [[4.0, 6.0]])
    """
    if isinstance(residuals, str) and residuals == "past_errors":
        raise InputError("residuals: in Python, pass `past_errors=True` to `reconcile`.")
    parsed = parse(TableOptions, options, "read_forecasts")
    naming = Naming(KeyScheme(levels, qualified, total, aggregated))
    return _read((forecasts, actuals, residuals), parsed, naming, storage_options, StoreView())[0]


def read_base(
    forecasts: Any,
    actuals: Any,
    residuals: Any,
    *,
    options: TableOptions,
    hierarchy_source: HierarchySource | None = None,
    storage_options: StorageOptions = None,
    stored: xr.Dataset | None = None,
) -> xr.Dataset:
    """Read the tables of one run of a job.

    Args:
        forecasts, actuals, residuals: as for `read_forecasts`. Any of them may be None, as when
            only late actuals arrive.
        options: the config's keys for tables.
        hierarchy_source: the config's `hierarchy`. If it has key columns, they may stand in for
            `series`. Default: none.
        storage_options: passed to fsspec for URLs. Default: none.
        stored: the base dataset of earlier runs, whose families, dimensions and frequency then
            hold for these tables too. The default, None, is a first run.

    Returns:
        A base dataset with only what these tables give.

    >>> import pandas as pd
    >>> late = pd.DataFrame({"time": [7], "series": ["a"], "actual": [3]})
    >>> read_base(None, late, None, options=TableOptions()).actual.item()
    3.0
    """
    sources = forecasts, actuals, residuals
    return read_for_job(sources, options, hierarchy_source, storage_options, stored)[0]


def read_for_job(
    sources: Sequence[Any],
    options: TableOptions,
    hierarchy_source: HierarchySource | None,
    storage_options: StorageOptions,
    stored: xr.Dataset | None,
    hire: Callable[[bool], Workers] | None = None,
    bottoms: Sequence[str] | None = None,
) -> tuple[xr.Dataset, Provenance]:
    """As `read_base`. With `hire`, which is told whether the tables are large, it may be lazy."""
    earlier = StoreView(stored)
    if earlier.has_integer_times:  # `date_order` must not turn tonight's integers into dates
        options = options.model_copy(update={"date_order": None})
    naming, source = Naming(), hierarchy_source
    if source is not None and source.levels:
        scheme = KeyScheme(source.levels, source.qualified, source.total, source.aggregated)
        naming = Naming(scheme, read_keys(source, options, storage_options))
    return _read(sources, options, naming, storage_options, earlier, hire, bottoms)


def read_values(
    source: Any,
    column: str = "value",
    options: TableOptions | None = None,
    storage_options: StorageOptions = None,
) -> xr.DataArray:
    """Read one number for each time and series, such as prices.

    Args:
        source: a long table, or one with a column for each series, in any form that
            `read_forecasts` takes.
        column: the long table's column of numbers. Default: `value`, or its only other column.
        options: the config's keys for tables. Default: none set.
        storage_options: passed to fsspec for URLs. Default: none.

    Returns:
        An array of time × series, with NaN where the table has no number.

    >>> import pandas as pd
    >>> read_values(pd.DataFrame({"time": [1, 2], "a": [5, 6]})).sel(series="a").values.tolist()
    [5.0, 6.0]
    """
    options = options or TableOptions()
    tables = open_tables(source, "actuals", options, storage_options)
    [group] = _with_rows(_values(Workers(), list(tables), column, options, Naming()))
    group = [parsed.without(*dimensions.extra_keys(parsed)) for parsed in group]
    clock = dimensions.common_clock(group)
    dimensions.check_row_counts(group)
    axes = {dim: dimensions.labels_of(dim, group) for dim in ("time", "series")}
    dims, values = fill(column, group, axes)
    coords = {"time": time_coordinate("time", axes["time"], clock), "series": axes["series"]}
    return xr.DataArray(values, coords, dims, name=column)


def _read(
    sources: Sequence[Any],
    options: TableOptions,
    naming: Naming,
    storage_options: StorageOptions,
    stored: StoreView,
    hire: Callable[[bool], Workers] | None = None,
    bottoms: Sequence[str] | None = None,
) -> tuple[xr.Dataset, Provenance]:
    """`sources` are those of the forecasts, the actuals and the residuals."""
    tables = [
        list(open_tables(source, role, options, storage_options))
        for source, role in zip(sources, _ROLES, strict=True)
    ]
    # Calendar periods are laid out by origin, from all their rows at once.
    large = not options.periods and are_worth_workers(table for own in tables for table in own)
    workers = hire(large) if hire else Workers()
    stated, actuals, residuals = _with_rows(
        _forecasts(workers, tables[0], options, naming, stored),
        _values(workers, tables[1], "actual", options, naming),
        _values(workers, tables[2], "residual", options, naming),
    )
    actuals = latest_versions(actuals)
    forecasts = [parsed for parsed in stated if parsed.family]
    beside = [parsed for parsed in stated if not parsed.family]
    dimensions.check_row_counts([*stated, *actuals])
    dimensions.check_row_counts(residuals)

    if options.periods:
        steps = SourceLayout()
    else:
        # Residuals are matched only with each other, so their times may be of another kind.
        clock = dimensions.common_clock([*stated, *actuals] or residuals)
        if clock.zone and not options.timezone:  # tonight's stamps do not move a store's days
            clock = clock._replace(zone=zone_of(stored.dataset) or clock.zone)
        check_no_stray_time([*stated, *actuals], stored)
        forecasts, beside, actuals = on_common_dates(forecasts, beside, actuals)
        forecasts, steps = with_horizons(forecasts, options, stored)
    layout = _source_layout(forecasts, naming).updated(steps)
    # A glob over a hub's teams may find only one of them at first.
    many_teams = bool(layout.hub) and _spans_folders(sources[0]) and not stored.has_forecasts
    by_model = many_teams or "model" in options.dimensions
    forecasts, residuals = with_models(forecasts, residuals, by_model, stored)
    if any("model" in parsed.keys for parsed in forecasts):
        layout = replace(layout, model=None)
    dimensions.check_same_keys(forecasts, required=options.dimensions)
    for group in (beside, actuals, residuals):
        dimensions.check_same_keys(group)
    if options.absent_actuals == "zero" and actuals:
        bottoms = bottoms or _likely_bottoms(actuals, forecasts, naming)
        actuals += absent_zeros(actuals, [*forecasts, *beside], bottoms, stored.dataset)
    if options.periods:
        base = assemble_periods(
            forecasts, [*actuals, *beside], residuals, options, storage_options, stored.dataset
        )
        layout = layout.updated(SourceLayout.of(base))
    else:
        base = assemble(forecasts, [*actuals, *beside], residuals, clock, workers if hire else None)
    provenance = Provenance.of([*forecasts, *actuals, *beside, *residuals])
    return base.assign_attrs(layout.attrs), provenance


def _forecasts(
    workers: Workers, tables: list[Table], options: TableOptions, naming: Naming, stored: StoreView
) -> list[ParsedRows]:
    """The forecasts, and any actuals that stand beside them."""
    parsed, wide, skipped = list[ParsedRows](), [], {}
    for table, found in workers.parse(partial(forecasts_in, options, naming, stored), tables):
        try:
            rows = found.result()
        except LacksTargetError as error:
            skipped[table.name] = error
            continue
        parsed += rows or ()
        wide += [table] * (rows is None)
    parsed += forecasts_in_wide(options, naming, stored, wide)
    if skipped and not any(part.rows for part in parsed):
        raise next(iter(skipped.values()))
    if skipped:
        warn(
            f"skipped {counted(len(skipped), 'file')} without the target {options.target!r}: "
            f"{listing(skipped, 3)}."
        )
    return parsed


def _values(
    workers: Workers, tables: list[Table], variable: str, options: TableOptions, naming: Naming
) -> list[ParsedRows]:
    parse = partial(values_in, variable, options, naming)
    return [rows for _, found in workers.parse(parse, tables) for rows in found.result() or ()]


def _likely_bottoms(
    actuals: list[ParsedRows], forecasts: list[ParsedRows], naming: Naming
) -> list[str]:
    """With no hierarchy, they are the series that have every key, or else those with actuals."""
    layout = _source_layout([*actuals, *forecasts], naming)
    if not layout.keyed:
        return dimensions.labels_of("series", actuals).tolist()
    series = dimensions.labels_of("series", [*actuals, *forecasts]).tolist()
    keys = zip(*layout.keys_of(series).values(), strict=True)
    return [name for name, own in zip(series, keys, strict=True) if all(own)]


def _spans_folders(source: Any) -> bool:
    """Whether a glob has a wildcard in place of its files' folder."""
    paths = source if isinstance(source, list | tuple) else [source]
    folders = (PurePath(path).parent.name for path in paths if isinstance(path, str | os.PathLike))
    return any(glob.has_magic(folder) for folder in folders)


def _source_layout(forecasts: list[ParsedRows], naming: Naming) -> SourceLayout:
    layout = reduce(SourceLayout.updated, (parsed.source for parsed in forecasts), SourceLayout())
    if naming.bottoms is not None:
        by_name = {name: keys for keys, name in naming.irregular().items()}
        layout = layout.with_keys(SeriesKeys(naming.scheme, by_name))
    models = dimensions.labels_of("model", forecasts)
    return replace(layout, model=models[0] if models.size == 1 else None)


def _with_rows(*groups: list[ParsedRows]) -> list[list[ParsedRows]]:
    """Drop tables that have only a header, with a warning. It is an error if no other is left."""
    empty = {p.rows.table.name: None for group in groups for p in group if not p.rows}
    kept = [[parsed for parsed in group if parsed.rows] for group in groups]
    if not any(kept):
        raise InputError(
            f"{next(iter(empty))}: has no rows below its header. Write it again."
            if empty
            else "there is no table to read. Give forecasts or actuals."
        )
    for name in empty:
        warn(f"{name} has no rows below its header.")
    return kept


def read_series_weights(source: Any) -> dict[str, float]:
    """The weights of series in an average, from the columns `series` and `weight`."""
    options = TableOptions()
    pairs: list[tuple[str, float]] = []
    for table in open_tables(source, "hierarchy", options, None):
        found = Columns(table, options).found("series", "weight")
        if len(found) < 2:
            raise InputError(
                f"{table.name}: needs the columns `series` and `weight`, but has "
                f"{listing(filter(None, table.header), 12)}."
            )
        rows = load(table, options, [found["series"]], [found["weight"]]).without_strays()
        names, weights = rows.names(found["series"], "series"), rows.numbers(found["weight"])
        if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
            raise InputError(
                f"{rows.place(int(bad.argmax()), found['weight'])}: give a weight of 0 or more."
            )
        pairs += zip(names.by_row.tolist(), weights.tolist(), strict=True)
    if twice := [name for name, n in Counter(name for name, _ in pairs).items() if n > 1]:
        raise InputError(f"--weights: {listing(twice)} has more than one row. Keep one.")
    if not any(weight for _, weight in pairs):
        raise InputError("--weights: no series has a weight above 0.")
    return dict(pairs)

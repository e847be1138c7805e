"""The ways in which a table can hold forecasts, actuals or residuals, and which one a table has."""

from collections.abc import Iterable, Iterator

from daskrecon.core.errors import InputError, counted, listing, warn
from daskrecon.tables.layouts import fable, hub, long, nixtla, wide
from daskrecon.tables.layouts.hub import hub_actuals, is_target_data
from daskrecon.tables.layouts.keyed import KeyColumns, Naming
from daskrecon.tables.options import TableOptions
from daskrecon.tables.parsed_rows import ParsedRows
from daskrecon.tables.rows import Columns
from daskrecon.tables.stored import StoredBase
from daskrecon.tables.table import Table


def parse_forecasts(
    tables: Iterable[Table], options: TableOptions, naming: Naming, stored: StoredBase
) -> list[ParsedRows]:
    """The forecasts, and any actuals that stand beside them."""
    parsed: list[ParsedRows] = []
    wide_tables, skipped = [], {}
    for table in tables:
        columns = Columns(table, options, naming.columns)
        keys = KeyColumns(columns, naming, has_origin=True, stored=stored)
        if not keys.name_series:
            wide_tables.append(keys)
        elif hub.is_submission(keys):
            try:
                parsed += hub.hub_forecasts(keys)
            except hub.LacksTargetError as error:
                skipped[table.name] = error
        elif (distribution := fable.distribution_column(keys)) is not None:
            parsed += fable.fable_forecasts(keys, distribution)
        elif _is_nixtla(keys):
            parsed += nixtla.nixtla_forecasts(keys)
        else:
            parsed += long.long_forecasts(keys)
    parsed += wide.wide_forecasts(wide_tables, options)
    if skipped and not any(part.rows for part in parsed):
        raise next(iter(skipped.values()))
    if skipped:
        warn(
            f"skipped {counted(len(skipped), 'file')} without the target {options.target!r}: "
            f"{listing(skipped, 3)}."
        )
    return parsed


def _is_nixtla(keys: KeyColumns) -> bool:
    if "lower" in keys.columns.options.columns:
        if keys.columns.find("family") is not None:
            raise InputError(
                f"{keys.columns.table.name}: has a column `family`, so its rows give their own "
                "parameters. Remove that column, or take `lower` and `upper` out of `columns`."
            )
        return True
    if keys.columns.options.named_levels:
        return False
    if not long.describes_a_family(keys, with_spread=True) and nixtla.has_ends(keys):
        return True
    if keys.columns.find("family") is not None or "mu" in keys.columns.options.columns:
        return False
    if nixtla.has_models(keys):
        return not keys.columns.found("sigma", "size", "alpha")
    return nixtla.has_their_keys(keys) and not long.describes_a_family(keys)


def parse_values(
    tables: Iterable[Table], variable: str, options: TableOptions, naming: Naming
) -> Iterator[ParsedRows]:
    """One number for each time and series: an actual, a residual, or a plain `value`."""
    for table in tables:
        columns = Columns(table, options, naming.columns)
        keys = KeyColumns(
            columns, naming, has_origin=variable == "residual" and bool(options.periods)
        )
        if not keys.name_series:
            yield wide.wide_values(keys, variable)
            continue
        column, actual = columns.find(variable), columns.find("actual")
        if column is None and variable == "residual" and actual is not None:
            yield from nixtla.nixtla_residuals(keys, actual)
            continue
        if column is None and variable == "actual":
            column = columns.named("oracle_value")
        if column is None:
            column = _plain_values(keys, variable)
        if variable == "actual" and is_target_data(keys):
            yield hub_actuals(keys, column)
            continue
        target = columns.find("target") if options.target else None
        rows = keys.load([column], [] if target is None else [target])
        rows = hub.of_target(rows.without_strays(), target)
        yield keys.parsed(rows).stating({variable: rows.numbers(column)})


def _plain_values(keys: KeyColumns, variable: str) -> int:
    columns = keys.columns
    others = columns.rest(keys.positions)
    if variable == "value" and len(others) == 1:
        return others[0]
    column = columns.find("value")
    if column is None or variable in columns.options.columns:
        raise columns.missing(variable)
    return column

"""The ways in which a table can hold forecasts, actuals or residuals, and which one a table has."""

from daskrecon.core.errors import InputError
from daskrecon.tables.layouts import fable, hub, long, nixtla, wide
from daskrecon.tables.layouts.hub import hub_actuals, is_target_data
from daskrecon.tables.layouts.keyed import KeyColumns, Naming
from daskrecon.tables.layouts.parameters import with_stored_levels
from daskrecon.tables.options import TableOptions
from daskrecon.tables.parsed_rows import ParsedRows
from daskrecon.tables.rows import Columns
from daskrecon.tables.stored import StoreView
from daskrecon.tables.table import Table


def forecasts_in(
    options: TableOptions, naming: Naming, stored: StoreView, table: Table
) -> list[ParsedRows] | None:
    """The forecasts, and any actuals beside them. None if it is wide, and so needs the others."""
    keys = KeyColumns(Columns(table, options, naming.columns), naming, True, stored)
    if not keys.name_series:
        return None
    if hub.is_submission(keys):
        found = hub.hub_forecasts(keys)
    elif (distribution := fable.distribution_column(keys)) is not None:
        found = fable.fable_forecasts(keys, distribution)
    else:
        found = (nixtla.nixtla_forecasts if _is_nixtla(keys) else long.long_forecasts)(keys)
    return [with_stored_levels(parsed, stored) for parsed in found]


def forecasts_in_wide(
    options: TableOptions, naming: Naming, stored: StoreView, tables: list[Table]
) -> list[ParsedRows]:
    keys = [KeyColumns(Columns(t, options, naming.columns), naming, True, stored) for t in tables]
    return [with_stored_levels(parsed, stored) for parsed in wide.wide_forecasts(keys, options)]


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


def values_in(
    variable: str, options: TableOptions, naming: Naming, table: Table
) -> list[ParsedRows]:
    """One number for each time and series: an actual, a residual, or a plain `value`."""
    columns = Columns(table, options, naming.columns)
    keys = KeyColumns(columns, naming, has_origin=variable == "residual" and bool(options.periods))
    if not keys.name_series:
        return [wide.wide_values(keys, variable)]
    column, actual = columns.find(variable), columns.find("actual")
    if column is None and variable == "residual" and actual is not None:
        return [*nixtla.nixtla_residuals(keys, actual)]
    if column is None and variable == "actual":
        column = columns.named("oracle_value")
    if column is None:
        column = _plain_values(keys, variable)
    if variable == "actual" and is_target_data(keys):
        return [hub_actuals(keys, column)]
    target = columns.find("target") if options.target else None
    rows = keys.load([column], [] if target is None else [target])
    rows = hub.of_target(rows.without_strays(), target)
    return [keys.parsed(rows).stating({variable: rows.numbers(column)})]


def _plain_values(keys: KeyColumns, variable: str) -> int:
    columns = keys.columns
    others = columns.rest(keys.positions)
    if variable == "value" and len(others) == 1:
        return others[0]
    column = columns.find("value")
    if column is None or variable in columns.options.columns:
        raise columns.missing(variable)
    return column

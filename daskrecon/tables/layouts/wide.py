"""Tables with a column for each series."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import PurePath

import numpy as np
import pandas as pd

from daskrecon.core.errors import InputError, listing
from daskrecon.distributions.families import PARAMETERS
from daskrecon.tables.cells import Labels
from daskrecon.tables.dimensions import check_same_keys
from daskrecon.tables.layouts.keyed import KeyColumns
from daskrecon.tables.layouts.parameters import ENTRY_FAMILIES, entry_rows, with_sigma
from daskrecon.tables.options import TableOptions
from daskrecon.tables.parsed_rows import ParsedRows
from daskrecon.tables.rows import Rows, cells_at
from daskrecon.tables.table import Table, warn_of_text_columns
from daskrecon.tables.times import reads_as_date
from daskrecon.tables.vocabulary import families_with, fold, needs_only_a_mean

_ONLY_IN_LONG_TABLES = ("family", "mu", "value", "actual", "residual", "probability")
_DARTS = re.compile(r"(.+)[_ ](?:q(0\.\d+)|s(\d+))", re.IGNORECASE)
_FEWEST_DRAWS = 10


def wide_values(keys: KeyColumns, variable: str, labels: Sequence[int] = ()) -> ParsedRows:
    columns, table = keys.columns, keys.columns.table
    if any(
        columns.named(columns.options.columns.get(n, n)) is not None for n in _ONLY_IN_LONG_TABLES
    ):
        raise columns.missing("series")
    if keys.time is None:
        keys.time = _unnamed_time(table, taken=[*keys.positions, *labels])
    series = columns.rest({*keys.positions, *labels})
    names = [table.header[column] for column in series]
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise InputError(f"{table.name}: has more than one column named {listing(repeated)}.")
    if not series:
        raise columns.missing("series", ", nor a column for each series")

    rows = _without_strays(keys.load(series, labels), keys.time, series)
    parsed = keys.parsed(rows)
    if text := [column for column in series if not rows.is_numeric(column)]:
        # If times repeat, the text probably names series in a long table. If not, it is remarks.
        if text == series or keys.time is None or parsed.keys["time"].values.size < len(rows):
            why = f", and {table.column_name(text[0])} is not a series' column of numbers"
            raise columns.missing("series", why)
        warn_of_text_columns(table, text)
        series = [column for column in series if column not in text]
    values = np.stack([rows.numbers(column) for column in series])
    across = Labels.across([table.header[column] for column in series])
    return parsed.stating({variable: values}, series=across)


def wide_forecasts(tables: list[KeyColumns], options: TableOptions) -> Iterator[ParsedRows]:
    """Each table holds one parameter, unless a column gives its rows' draws, levels or counts."""
    parameters, untitled = [], []
    for keys in tables:
        if entries := keys.columns.found(*ENTRY_FAMILIES):
            name, column = next(iter(entries.items()))
            parsed = wide_values(keys, "value", [column])
            yield entry_rows(parsed, ENTRY_FAMILIES[name], column, parsed.values["value"])
        else:
            parsed = wide_values(keys, "value")
            if by_suffix := _of_darts(parsed):
                yield by_suffix
                continue
            parameter = _parameter(keys.columns.table, options)
            parameters.append(parsed.stating({parameter or "mu": parsed.values["value"]}))
            untitled += [] if parameter else [parsed]
    if untitled and not needs_only_a_mean(options.family):
        _check_points_alone(untitled, parameters, options)
    if not parameters:
        return
    family = _family(parameters, options)
    means = [parsed for parsed in parameters if "mu" in parsed.values]
    if family == "nbinom" and any("sigma" in parsed.values for parsed in parameters):
        yield from _as_counts(means, [parsed for parsed in parameters if "sigma" in parsed.values])
        return
    for parsed in parameters:
        if _holds_at_all_times(parsed):
            for mean in means:
                constant = mean.stating(parsed.values, family, series=parsed.keys["series"])
                yield replace(constant, may_repeat=True)
        else:
            yield replace(parsed, family=family)


def _holds_at_all_times(parsed: ParsedRows) -> bool:
    return parsed.by_position and len(parsed.rows) == 1 and "mu" not in parsed.values


def _as_counts(means: list[ParsedRows], spreads: list[ParsedRows]) -> Iterator[ParsedRows]:
    """Negative binomials, from tables of `mu` and of `sigma` whose rows may be in any order."""
    check_same_keys([*means, *(spread for spread in spreads if not _holds_at_all_times(spread))])

    def index(parsed: ParsedRows, dims: Iterable[str]) -> pd.MultiIndex:
        keys, length = parsed.keys_and_origin, len(parsed.rows)
        return pd.MultiIndex.from_arrays([np.broadcast_to(keys[d].by_row, length) for d in dims])

    for parsed in means:
        sigma = np.full(parsed.shape, np.nan)
        for spread in spreads:
            shared = (spread.keys_and_origin.keys() & parsed.keys_and_origin.keys()) - {"series"}
            values, names = spread.values["sigma"].T, spread.keys["series"].values
            given = pd.DataFrame(values, index(spread, shared), names)
            given = given.reindex(columns=parsed.keys["series"].values)
            if given.index.has_duplicates:
                row = int(given.index.duplicated().argmax())
                raise InputError(f"{spread.rows.place(row)}: repeats an earlier row. Remove one.")
            if not _holds_at_all_times(spread):
                given = given.reindex(index(parsed, shared))
            own = given.to_numpy().T
            if (twice := ~np.isnan(sigma + own)).any():
                where = parsed.describe(int(twice.argmax()))
                raise InputError(f"{spread.rows.table.name}: repeats the sigma for {where}.")
            sigma = np.fmax(sigma, own)
        yield with_sigma(parsed, parsed.values["mu"], sigma, "nbinom")


def _of_darts(parsed: ParsedRows) -> ParsedRows | None:
    """Darts has a column for each of a series' quantiles, as `a_q0.050`, or draws, as `a_s0`."""
    matches = [_DARTS.fullmatch(name) for name in parsed.keys["series"].values]
    if not all(matches):
        return None
    names, levels, draws = zip(*(match.groups() for match in matches if match), strict=True)
    series, values = Labels.across(names), parsed.values["value"]
    if all(levels):
        keys = {"series": series, "quantile_level": Labels.across([*map(float, levels)])}
        return parsed.stating({"quantile_value": values}, "quantiles", **keys)
    # Series may well be called `shop_s1` and `shop_s2`, but hardly from 0 up and all alike.
    numbers = {str(number) for number in range(len(names) // len(set(names)))}
    if (
        set(draws) != numbers
        or len(numbers) < _FEWEST_DRAWS
        or parsed.rows.options.family not in (None, "samples")
    ):
        return None
    keys = {"series": series, "sample": Labels.across(draws)}
    return parsed.stating({"sample_value": values}, "samples", **keys)


def _unnamed_time(table: Table, taken: list[int]) -> int | None:
    """A leading column of dates, or the index that pandas or R wrote with no name."""
    named = next((column for column, name in enumerate(table.header) if name), 0)
    leading = [column for column in range(named + 1) if column not in taken]
    first = cells_at(table, [0], leading)[0] if leading and table.header else {}
    dated = [column for column, text in first.items() if reads_as_date(text.strip())]
    unnamed = [column for column, text in first.items() if column < named and text.strip()]
    return next(iter(dated + unnamed), None)


def _without_strays(rows: Rows, time: int | None, series: list[int]) -> Rows:
    if time is not None:
        texts = rows.texts(time)
        is_time = [text.lstrip("-")[:1].isdigit() or reads_as_date(text) for text in texts.values]
        return rows.without_strays(kept=np.array(is_time, dtype=bool)[texts.codes])
    filled = np.any([rows.filled(column) for column in series], axis=0)
    inside = np.maximum.accumulate(filled) & np.maximum.accumulate(filled[::-1])[::-1]
    if (gaps := inside & ~filled).any():
        raise InputError(
            f"{rows.place(int(gaps.argmax()))}: is empty, and with no column `time` that could be "
            "a missing time or only a gap in the layout. Add a column `time`, or remove the row."
        )
    return rows.where(filled)


def _parameter(table: Table, options: TableOptions) -> str | None:
    """The parameter that the name of the table's sheet or file stands for."""
    titles = {fold(title) for title in table.titles}
    for name, title in options.wide.items():
        if fold(PurePath(title).name) in titles:
            return name
    return next((name for name in PARAMETERS if name in titles), None)


def _check_points_alone(
    untitled: list[ParsedRows], tables: list[ParsedRows], options: TableOptions
) -> None:
    """Tables with no parameter's name are point forecasts, unless one could be another's spread."""
    starts = {
        (t.keys["time"].values.min(initial=2**62), min(t.keys["series"].values)) for t in tables
    }
    if (
        len(untitled) == len(starts) == len(tables)
        and options.family in (None, "nbinom")
        and not options.wide
    ):
        return
    table = untitled[0].rows.table
    raise InputError(
        f"{table.name}: has no column `series`, so it is read as a column for each series, but "
        "nothing says which parameter it holds. Name each one's file or sheet, as in "
        "`wide: {mu: means.csv, sigma: spreads.csv}`, or set `family: point`. If it is long, "
        "name that column with `columns: {series: ...}`."
    )


def _family(parameters: list[ParsedRows], options: TableOptions) -> str:
    names = {name for parsed in parameters for name in parsed.values}
    possible = families_with(names)
    family = options.family or ("point" if names == {"mu"} else next(iter(possible), ""))
    if family == "nbinom" and names <= {"mu", "sigma"} and "mu" in names:
        return family if "sigma" in names else "nbinom_point"
    if family not in possible:
        raise InputError(
            f"{parameters[0].rows.table.name}: the wide tables hold {listing(sorted(names))}, "
            f"which does not make {options.family or 'just one family'}. Give `mu` with `size`, "
            "`alpha` or `sigma`, or `mu` alone."
        )
    return family

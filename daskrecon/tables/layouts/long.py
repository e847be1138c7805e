"""Our own layout, with a row for each forecast or entry, or a column for each quantile."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from daskrecon.core.errors import InputError, listing, warn
from daskrecon.distributions.families import FAMILIES, PARAMETERS
from daskrecon.tables.layouts.intervals import Model, model_forecasts
from daskrecon.tables.layouts.keyed import KeyColumns
from daskrecon.tables.layouts.parameters import (
    ENTRY_FAMILIES,
    entry_rows,
    levels_in_header,
    mean_beside,
    mean_from,
    quantile_columns,
    with_sigma,
    without_bare_points,
)
from daskrecon.tables.parsed_rows import ParsedRows
from daskrecon.tables.vocabulary import (
    KNOWN_COLUMNS,
    family_named,
    fold,
    needs_only_a_mean,
    unknown_family,
)

_NUMBERS = (*PARAMETERS, "p", "logits", "probability", "value")
POINT_NAMES = ("forecast", "prediction", "point", "point_forecast", "yhat", "median", ".mean")
# Columns that describe a forecast in some other tool, but that no family of ours reads.
_MEANINGFUL = ("df", "nu", "skew", "skewness", "shape", "zi", "zero_probability")


def _levels(keys: KeyColumns) -> dict[int, float]:
    """The columns that hold quantiles, by the config's names for them or by their own."""
    columns = keys.columns
    levels = {columns.need(name): level for name, level in columns.options.named_levels.items()}
    rest = columns.rest([*keys.positions, *levels])
    points = [column for column in rest if fold(columns.table.header[column]) in POINT_NAMES]
    found = levels | levels_in_header(columns.table, rest)
    if levels and 0.5 not in found.values() and len(points) == 1:
        found[points[0]] = 0.5
    return found


class _ValueColumns:
    """The columns of a table that hold its forecasts, and the families that they can describe."""

    def __init__(self, keys: KeyColumns) -> None:
        self.columns = columns = keys.columns
        self.numbers = columns.found(*_NUMBERS)
        self.entries = columns.found(*ENTRY_FAMILIES)
        if "count" in self and "probability" not in self:
            self._stand_in("probability", self.numbers.get("p"), self.numbers.get("value"))
        elif "size" not in self and ("p" in self or "logits" in self):
            self._stand_in("size", columns.named("n"), columns.named("r"))
        self.levels = _levels(keys)
        if self.levels:  # as Chronos calls the mean
            self._stand_in("mu", columns.first_of(("predictions",)))

    def __contains__(self, name: str) -> bool:
        return name in self.numbers or name in self.entries

    def _stand_in(self, name: str, *candidates: int | None) -> None:
        for column in candidates:
            if column is not None:
                self.numbers.setdefault(name, column)

    def lacking(self, family: str) -> str | None:
        """A column that the family needs and the table does not have."""
        if family == "quantiles" and self.levels:
            return None
        for group in FAMILIES[family].columns:
            by_probability = ("p", "logits") if family == "nbinom" and "mu" in group else ()
            if not any(name in self for name in (*group, *by_probability)):
                return group[0]
        return None

    def families(self) -> list[str]:
        return [family for family in FAMILIES if self.lacking(family) is None]

    def find_point_forecasts(self, taken: list[int | None]) -> None:
        """Take a column as `mu`, if it has a usual name for a point forecast or is the only one."""
        if self.families() or self.entries or self.numbers.keys() - {"value"}:
            return
        if "mu" in self.columns.options.columns:
            raise self.columns.missing("mu")
        header, rest = self.columns.table.header, self.columns.rest(taken)
        usual = [column for column in rest if fold(header[column]) in POINT_NAMES]
        only = [c for c in rest if len(rest) == 1 and fold(header[c]) not in KNOWN_COLUMNS]
        self._stand_in("mu", self.numbers.get("value"), *(usual if len(usual) == 1 else only))

    def actual(self) -> int | None:
        """The column of actuals, unless this table uses the column of that name for forecasts."""
        names = {name for f in self.families() for group in FAMILIES[f].columns for name in group}
        column = self.columns.find("actual")
        return None if column in map(self.numbers.get, names) else column

    def has_only_points(self) -> bool:
        return set(self.numbers.values()) == {self.numbers.get("mu")} and not (
            self.levels or self.entries
        )

    def only_family(self) -> str:
        possible = self.families()
        with_spread = [family for family in possible if not needs_only_a_mean(family)]
        if len(with_spread) == 1:
            return with_spread[0]
        table = self.columns.table
        if with_spread:
            raise InputError(
                f"{table.name}: its columns fit more than one family: {', '.join(with_spread)}. "
                f"Add a column `family`, or a key such as `family: {with_spread[0]}`."
            )
        if not possible:
            raise InputError(
                f"{table.name}: its columns ({listing(filter(None, table.header), 12)}) describe "
                "no forecast. Give `mu`, alone or with `size`, `alpha` or `sigma`; `count` with "
                "`probability`; or `value` with `sample` or `quantile`. Name columns of your "
                "own with `columns: {mu: ...}`, or `columns: {lower: ..., upper: ...}` and "
                "`interval`."
            )
        return "point"

    def warn_of_unused(self, taken: list[int | None], as_points: bool) -> None:
        """Beside point forecasts, any other column may be a spread under a name we do not know."""
        table = self.columns.table
        used = [self.numbers["mu"]] if as_points else [*self.numbers.values(), *self.levels]
        unused = [table.header[column] for column in self.columns.rest([*taken, *used])]
        if as_points and unused:
            warn(
                f"{table.name}: is read as point forecasts, without {listing(unused)}. If that "
                "gives their spread, name it, as in `columns: {sigma: ...}` for a standard "
                "deviation, or `columns: {lower: ..., upper: ...}` with `interval`. If not, set "
                "`family: point`, or `family: poisson` for counts."
            )
        elif meaningful := [name for name in unused if fold(name) in _MEANINGFUL]:
            warn(
                f"{table.name}: the column {listing(meaningful)} is not used. If it is a key, add "
                "it to `dimensions`. If it shapes the distribution, give quantiles or "
                "samples instead."
            )


def describes_a_family(keys: KeyColumns, with_spread: bool = False) -> bool:
    if keys.columns.find("family") is not None:
        return True
    return any(not (with_spread and needs_only_a_mean(f)) for f in _ValueColumns(keys).families())


def long_forecasts(keys: KeyColumns) -> Iterator[ParsedRows]:
    columns, values = keys.columns, _ValueColumns(keys)
    named = columns.find("family")
    taken = [*keys.positions, columns.find("period"), named, columns.find("actual")]
    values.find_point_forecasts(taken)
    actual = values.actual()
    default = columns.options.family or (values.only_family() if named is None else "")
    numbers = [*dict.fromkeys(values.numbers.values()), *values.levels]
    rows = keys.load(
        numbers if actual is None else [*numbers, actual],
        [*values.entries.values(), *([] if named is None else [named])],
    )
    parsed = keys.parsed(rows.without_strays())
    if not parsed.rows:
        yield parsed
        return
    if default == "nbinom" and named is None and values.has_only_points():
        default = "nbinom_point"
    as_points = default == "point" and not columns.options.family
    values.warn_of_unused(taken, as_points or default == "nbinom_point")
    if as_points and (stored := keys.stored_family(parsed.rows)) and needs_only_a_mean(stored):
        default = stored
    if actual is not None:
        yield actuals_beside(parsed, actual)
    if named is None:
        yield from _of_family(parsed, default, values)
        return

    given = parsed.rows.texts(named)
    families = np.array([family_named(text) if text else default for text in given.values], object)
    if (unknown := np.array([family is None for family in families], dtype=bool)).any():
        row = given.first_row(unknown)
        raise InputError(
            f"{parsed.rows.place(row)}: {unknown_family(given.values[given.codes[row]])}"
        )
    for family in dict.fromkeys(families):
        chosen = families == family
        some = parsed if chosen.all() else parsed.where(chosen[given.codes])
        if family:
            yield from _of_family(some, family, values)
        elif (filled := np.any([some.rows.filled(c) for c in numbers], axis=0)).any():
            raise InputError(
                f"{some.rows.place(int(np.argmax(filled)))}: the row has no family. Fill it in, "
                "or set the key `family` for such rows."
            )


def actuals_beside(parsed: ParsedRows, column: int) -> ParsedRows:
    """The actuals in a table of forecasts. They are the same for every horizon and model."""
    actuals = parsed.without("horizon", "model").stating({"actual": parsed.rows.numbers(column)})
    return replace(actuals, origin=None, may_repeat=True)


def _of_family(parsed: ParsedRows, family: str, values: _ValueColumns) -> Iterator[ParsedRows]:
    rows, numbers = parsed.rows, values.numbers
    lacking = values.lacking(family)
    if (family, lacking) == ("nbinom", "size") and "sigma" in values:
        yield with_sigma(
            parsed, rows.numbers(numbers["mu"]), rows.numbers(numbers["sigma"]), family
        )
    elif (family, lacking) == ("nbinom", "size") and values.levels and "mu" in values:
        model = Model("the table", values.levels, {"point": numbers["mu"]})
        yield from model_forecasts(parsed, model, family)
    elif lacking:
        raise values.columns.missing(lacking, f", which the family {family} needs")
    elif FAMILIES[family].entry_columns:
        label, value = FAMILIES[family].entry_columns
        if label in values and value in values:
            found = entry_rows(parsed, family, values.entries[label], rows.numbers(numbers[value]))
        else:
            found = quantile_columns(parsed, values.levels)
        yield found
        if family == "quantiles" and "mu" in values:
            yield from mean_beside(found, rows.numbers(numbers["mu"]))
    else:
        yield _of_parameters(parsed, family, numbers)


def _of_parameters(parsed: ParsedRows, family: str, numbers: dict[str, int]) -> ParsedRows:
    names = FAMILIES[family].scalars
    parameters = {name: parsed.rows.numbers(numbers[name]) for name in names if name in numbers}
    if family == "nbinom":
        _fill_mean(parsed, parameters, numbers)
    if spreads := [np.isnan(parameters[name]) for name in names[1:] if name in parameters]:
        parameters["mu"] = without_bare_points(parsed, parameters["mu"], np.all(spreads, axis=0))
    return parsed.stating(parameters, family)


def _fill_mean(
    parsed: ParsedRows, parameters: dict[str, np.ndarray], numbers: dict[str, int]
) -> None:
    """Work out a negative binomial's `mu` from `p` or `logits`, in the rows that lack it."""
    mean = parameters["mu"] = parameters.get("mu", np.full(len(parsed.rows), np.nan)).copy()
    for name in ("p", "logits"):
        if name in numbers and (wanted := np.isnan(mean) & parsed.rows.filled(numbers[name])).any():
            with np.errstate(divide="ignore"):
                size = parameters["size"] if "size" in parameters else 1 / parameters["alpha"]
            rows = parsed.rows.where(wanted)
            mean[wanted] = mean_from(rows, size[wanted], numbers[name], name == "logits")

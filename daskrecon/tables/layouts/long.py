"""Our own layout, with a row for each forecast or entry, or a column for each quantile."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from daskrecon.errors import InputError, listing
from daskrecon.tables.layouts import nbinom
from daskrecon.tables.layouts.entries import (
    ENTRY_FAMILIES,
    entry_rows,
    levels_in_header,
    quantile_columns,
)
from daskrecon.tables.layouts.keyed import KeyColumns
from daskrecon.tables.layouts.parsed_rows import ParsedRows
from daskrecon.tables.options import unknown_family
from daskrecon.tables.vocabulary import FAMILY_COLUMNS, family_named

_NUMBERS = ("mu", "size", "alpha", "sigma", "p", "logits", "probability", "value")


class _ValueColumns:
    def __init__(self, keys: KeyColumns) -> None:
        self.columns = columns = keys.columns
        self.numbers = columns.found(*_NUMBERS)
        self.entries = columns.found(*ENTRY_FAMILIES)
        if "count" in self and "probability" not in self:
            self._stand_in("probability", self.numbers.get("p"), self.numbers.get("value"))
        elif "size" not in self and ("p" in self or "logits" in self):
            self._stand_in("size", columns.named("n"), columns.named("r"))
        self.levels = levels_in_header(columns.table, columns.rest(keys.positions))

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
        stand_ins = {"size": ("alpha",), "mu": ("p", "logits")} if family == "nbinom" else {}
        needs = ((name, *stand_ins.get(name, ())) for name in FAMILY_COLUMNS[family])
        return next((names[0] for names in needs if not any(n in self for n in names)), None)

    def families(self) -> list[str]:
        return [family for family in FAMILY_COLUMNS if self.lacking(family) is None]

    def actual(self) -> int | None:
        """Not `sales` if that is the mean here, and the actual only in the table of actuals."""
        used = {self.numbers.get(name) for f in self.families() for name in FAMILY_COLUMNS[f]}
        column = self.columns.find("actual")
        return None if column in used else column

    def only_family(self) -> str:
        possible = self.families()
        telling = [family for family in possible if family not in ("poisson", "bernoulli")]
        if len(telling) == 1:
            return telling[0]
        table = self.columns.table
        if not possible:
            raise InputError(
                f"{table.name}: its columns ({listing(filter(None, table.header), 12)}) describe "
                "no forecast. Give `mu` with `size`, `alpha` or `sigma`; `count` with "
                "`probability`; or `value` with `sample` or `quantile`. Name columns of your "
                "own with `columns: {mu: ...}`."
            )
        raise InputError(
            f"{table.name}: its columns fit more than one family: {', '.join(telling or possible)}"
            f". Add a column `family`, or a key such as `family: {(telling or possible)[0]}`."
            + ("" if telling else " For a Gaussian, give its standard deviation as `sigma`.")
        )


def describes_a_family(keys: KeyColumns) -> bool:
    return keys.columns.find("family") is not None or bool(_ValueColumns(keys).families())


def long_forecasts(keys: KeyColumns) -> Iterator[ParsedRows]:
    columns, values = keys.columns, _ValueColumns(keys)
    named, actual = columns.find("family"), values.actual()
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
    if actual is not None:
        yield actuals_beside(parsed, actual)
    if named is None:
        yield _of_family(parsed, default, values)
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
            yield _of_family(some, family, values)
        elif (filled := np.any([some.rows.filled(c) for c in numbers], axis=0)).any():
            raise InputError(
                f"{some.rows.place(int(np.argmax(filled)))}: the row has no family. Fill it in, "
                "or set the key `family` for such rows."
            )


def actuals_beside(parsed: ParsedRows, column: int) -> ParsedRows:
    """What was observed is the same for every horizon and model that forecast it."""
    actuals = parsed.without("horizon", "model").stating({"actual": parsed.rows.numbers(column)})
    return replace(actuals, origin=None, may_repeat=True)


def _of_family(parsed: ParsedRows, family: str, values: _ValueColumns) -> ParsedRows:
    rows, numbers = parsed.rows, values.numbers
    if lacking := values.lacking(family):
        raise values.columns.missing(lacking, f", which the family {family} needs")
    first, last = FAMILY_COLUMNS[family][0], FAMILY_COLUMNS[family][-1]
    if family == "quantiles" and not (first in values and last in values):
        return quantile_columns(parsed, values.levels)
    if first in ENTRY_FAMILIES:
        return entry_rows(parsed, family, values.entries[first], rows.numbers(numbers[last]))
    names = ("mu", "size", "alpha") if family == "nbinom" else FAMILY_COLUMNS[family]
    parameters = {name: rows.numbers(numbers[name]) for name in names if name in numbers}
    if family == "nbinom":
        _fill_mean(parsed, parameters, numbers)
    return parsed.stating(parameters, family)


def _fill_mean(
    parsed: ParsedRows, parameters: dict[str, np.ndarray], numbers: dict[str, int]
) -> None:
    """A table of several families may have `mu` for some rows, and `p` for these."""
    for name in ("p", "logits"):
        mean = parameters.get("mu", np.full(len(parsed.rows), np.nan)) if name in numbers else None
        if (
            mean is not None
            and (wanted := np.isnan(mean) & parsed.rows.filled(numbers[name])).any()
        ):
            with np.errstate(divide="ignore"):
                size = parameters["size"] if "size" in parameters else 1 / parameters["alpha"]
            mean = parameters["mu"] = mean.copy()
            rows = parsed.rows.where(wanted)
            mean[wanted] = nbinom.mean_from(rows, size[wanted], numbers[name], name == "logits")
    parameters.setdefault("mu", np.full(len(parsed.rows), np.nan))

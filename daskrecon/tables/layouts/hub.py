"""Submissions to a forecast hub, which mix targets and kinds of output in one table."""

from dataclasses import replace

import numpy as np

from daskrecon.errors import InputError, listing, suggest
from daskrecon.tables.families import family_named
from daskrecon.tables.layouts.entries import entry_rows
from daskrecon.tables.layouts.keyed import KeyColumns
from daskrecon.tables.layouts.parsed_rows import ParsedRows
from daskrecon.tables.parsing.rows import Rows
from daskrecon.tables.vocabulary import fold

_PREFERRED = ("quantiles", "samples", "pmf")
_UNUSED = ("mean", "median", "cdf")


def is_submission(keys: KeyColumns) -> bool:
    return keys.columns.find("output_type") is not None


def hub_forecasts(keys: KeyColumns) -> ParsedRows:
    columns = keys.columns
    kind, entry, value = map(columns.need, ("output_type", "output_type_id", "value"))
    target, model = columns.find("target"), columns.named("model_id")
    if model is not None:
        keys.extra.setdefault("model", model)
    others = columns.rest([*keys.positions, kind, entry, value])
    rows = keys.load([value], [kind, entry, *others])
    rows = of_target(rows.without_strays(), target)

    kinds = rows.names(kind, "output type")
    families = [family_named(text) for text in kinds.values]
    known = [
        f in _PREFERRED or fold(t) in _UNUSED for f, t in zip(families, kinds.values, strict=True)
    ]
    if not all(known):
        row = kinds.first_row(~np.array(known))
        text = kinds.values[kinds.codes[row]]
        raise InputError(
            f"{rows.place(row, kind)}: unknown output type {text!r}. "
            f"The types are quantile, sample, pmf, {', '.join(_UNUSED)}."
        )
    wanted = [rows.options.family] if rows.options.family else _PREFERRED
    family = next((f for f in wanted if f in families and f in _PREFERRED), None)
    if family is None and len(rows):
        raise InputError(
            f"{rows.table.name}: has the output types {listing(kinds.values)}, but no "
            f"{' or '.join(wanted)}. Check the keys `target` and `family`."
        )
    rows = rows.where(np.array([found == family for found in families], dtype=bool)[kinds.codes])
    parsed = entry_rows(keys.parsed(rows), family or "quantiles", entry, rows.numbers(value))
    if not len(rows):
        return parsed
    levels = parsed.keys.get("quantile_level")
    source = replace(
        parsed.source,
        hub=[name for name in rows.table.header if name],
        constants={
            rows.table.header[column]: values[0]
            for column in others
            if len(values := sorted(set(rows.texts(column).values))) == 1
        },
        output_type=parsed.family.removesuffix("s"),
        hub_levels=[] if levels is None else np.unique(levels.values).tolist(),
    )
    return replace(parsed, source=source)


def of_target(rows: Rows, column: int | None) -> Rows:
    if column is None or not len(rows):
        return rows
    targets, wanted = rows.names(column, "target"), rows.options.target
    chosen = np.array([fold(text) == fold(wanted or targets.values[0]) for text in targets.values])
    names = sorted(set(targets.values))
    if wanted is None and not chosen.all():
        raise InputError(
            f"{rows.table.name}: has the targets {listing(names, 10)}. "
            f"Choose one, as in `target: {targets.values[0]}`."
        )
    if not chosen.any():
        raise InputError(
            f"{rows.table.name}: has no target {wanted!r}.{suggest(wanted, names)} "
            f"Its targets are {listing(names, 10)}."
        )
    return rows.where(chosen[targets.codes])

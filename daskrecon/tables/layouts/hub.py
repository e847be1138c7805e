"""Submissions to a forecast hub, which mix targets and types of output in one table.

The format is that of the hubverse: https://docs.hubverse.io
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np
import pandas as pd

from daskrecon.core.errors import InputError, listing, suggest
from daskrecon.tables.cells import Labels, combined
from daskrecon.tables.layouts.keyed import ROUND_DATES, KeyColumns
from daskrecon.tables.layouts.parameters import entry_rows, mean_beside
from daskrecon.tables.parsed_rows import ParsedRows
from daskrecon.tables.rows import Rows
from daskrecon.tables.vocabulary import family_named, fold, needs_only_a_mean

# The family of each output type that we read, the most informative first.
_FAMILY_OF = {
    "quantile": "quantiles",
    "sample": "samples",
    "pmf": "pmf",
    "mean": "point",
    "median": "point",
}
_OUTPUT_TYPES = (*_FAMILY_OF, "cdf")
_SUBMISSION_NAME = re.compile(r"\d{4}-\d\d-\d\d-(\w+-\w+)")  # round, then team-model
_EXTENSIONS = re.compile(r"(\.(csv|parquet|pqt|arrow|gz|bz2|xz|zst|zip|xlsx|tsv|txt))+$", re.I)


class LacksTargetError(InputError):
    """The table has no row for the config's `target`."""


def is_submission(keys: KeyColumns) -> bool:
    return keys.columns.find("output_type") is not None


def hub_forecasts(keys: KeyColumns) -> Iterator[ParsedRows]:
    columns = keys.columns
    kind, entry, value = map(columns.need, ("output_type", "output_type_id", "value"))
    target, model = columns.find("target"), columns.named("model_id")
    if model is not None:
        keys.extra.setdefault("model", model)
    keys.use_round_date()
    tasks = columns.rest([*keys.positions, kind, entry, value])
    rows = keys.load([value], [kind, entry, *tasks])
    rows = replace(rows, columns=rows.columns.difference(tasks))
    rows = of_target(rows.without_strays(), target)
    if not len(rows):
        yield keys.parsed(rows)
        return
    words = [] if target is None else fold(rows.texts(target).values[0]).split("_")
    if {"wk", "week", "weekly"}.intersection(words):
        keys.frequency = keys.frequency or "7D"

    for name, own in _by_model(rows, keys.extra.get("model")):
        output_type, types = _choose_type(own, kind, keys, name)
        has_means = output_type == "quantile" and "mean" in types.values
        used = np.isin(types.values, [output_type, "mean" if has_means else ""])[types.codes]
        own, is_chosen = own.where(used), (types.values == output_type)[types.codes[used]]
        parsed, family = keys.parsed(own), _FAMILY_OF[output_type]
        _check_time_is_the_target_date(parsed, keys)
        if name is not None:
            parsed = replace(parsed, keys=parsed.keys | {"model": Labels.constant(name)})
        if family == "point":
            found = parsed.stating({"mu": own.numbers(value)}, own.options.family or family)
        else:
            chosen = parsed.where(is_chosen)
            found = entry_rows(chosen, family, entry, chosen.rows.numbers(value))
        yield _with_hub_layout(found, output_type, tasks)
        if has_means:
            yield from mean_beside(found, _means_by_row(parsed, found, value, is_chosen))


def _means_by_row(
    parsed: ParsedRows, quantiles: ParsedRows, column: int, is_quantile: np.ndarray
) -> np.ndarray:
    """For each row of quantiles, the value in its forecast's row of the type `mean`."""
    forecast, _ = combined([*parsed.keys_and_origin.values()])
    means, values = np.full(forecast.max() + 1, np.nan), parsed.rows.numbers(column)
    means[forecast[~is_quantile]] = values[~is_quantile]
    differs = ~is_quantile & ~np.isnan(values) & (means[forecast] != values)
    # Where quantiles repeat too, their refusal names the column that tells them apart.
    if differs.any() and pd.Index(combined([*quantiles.keys_and_origin.values()])[0]).is_unique:
        row = int(differs.argmax())
        raise InputError(
            f"{parsed.place(row)}: a later row gives another mean for {parsed.describe(row)}. "
            "Remove one of them."
        )
    return means[forecast[is_quantile]]


def model_in_path(path: str) -> str | None:
    """A hub keeps a submission at `model-output/MODEL/ROUND-MODEL.csv`."""
    file = PurePosixPath(path.replace("\\", "/"))
    stem, folder = _EXTENSIONS.sub("", file.name), file.parent.name
    if folder.startswith("model_id="):
        return folder.removeprefix("model_id=")
    if file.parent.parent.name == "model-output" or (folder and stem.endswith(f"-{folder}")):
        return folder
    named = _SUBMISSION_NAME.fullmatch(stem)
    return named[1] if named else None


def _by_model(rows: Rows, column: int | None) -> Iterator[tuple[str | None, Rows]]:
    if column is None:
        yield model_in_path(rows.table.path), rows
        return
    models = rows.names(column, "model")
    for name in dict.fromkeys(models.values):
        yield name, rows.where((models.values == name)[models.codes])


def _choose_type(
    rows: Rows, column: int, keys: KeyColumns, model: str | None
) -> tuple[str, Labels]:
    """The output type that the config asks for, or that the store has, or else the best one.

    Also returns each row's type.
    """
    given = rows.names(column, "output type")
    spelled = {family: name for name, family in _FAMILY_OF.items() if family != "point"}
    types = np.array([spelled.get(family_named(text) or "", fold(text)) for text in given.values])
    if (unknown := ~np.isin(types, _OUTPUT_TYPES)).any():
        row = given.first_row(unknown)
        raise InputError(
            f"{rows.place(row, column)}: unknown output type {given.values[given.codes[row]]!r}. "
            f"The types are {', '.join(_OUTPUT_TYPES)}."
        )
    present = [name for name in _FAMILY_OF if name in types]
    if asked := rows.options.family:
        family = "point" if needs_only_a_mean(asked) else asked
        present = [name for name in present if _FAMILY_OF[name] == family]
    if not present:
        raise InputError(
            f"{rows.table.name}: has the output types {listing(given.values)}, but no "
            f"{asked or ' or '.join(_FAMILY_OF)}. Check the keys `target` and `family`."
        )
    stored = keys.stored_family(rows, model)
    chosen = next((name for name in present if _FAMILY_OF[name] == stored), present[0])
    return chosen, Labels(given.codes, types)


def _check_time_is_the_target_date(parsed: ParsedRows, keys: KeyColumns) -> None:
    name = "" if keys.time is None else parsed.rows.table.header[keys.time]
    looks_ahead = "horizon" in parsed.keys and parsed.keys["horizon"].values.any()
    if fold(name) in ROUND_DATES and looks_ahead:
        raise InputError(
            f"{parsed.rows.table.name}: {name!r} is the date of the round, not the date that is "
            "forecast. Take it out of `columns`, and the target date is worked out from `horizon`."
        )


def _with_hub_layout(parsed: ParsedRows, output_type: str, tasks: list[int]) -> ParsedRows:
    rows, levels = parsed.rows, parsed.keys.get("quantile_level")
    source = replace(
        parsed.source,
        hub=[name for name in rows.table.header if name],
        constants={
            rows.table.header[column]: values[0]
            for column in tasks
            if len(values := sorted(set(rows.texts(column).values))) == 1
        },
        output_type=output_type,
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
        raise LacksTargetError(
            f"{rows.table.name}: has no target {wanted!r}.{suggest(wanted, names)} "
            f"Its targets are {listing(names, 10)}."
        )
    return rows.where(chosen[targets.codes])


# ---
# A hub's target data: time series with a row for each revision, and oracle output.


# For these output types, the oracle value only marks the category or bin that came true.
_INDICATORS = ("pmf", "cdf")


def is_target_data(keys: KeyColumns) -> bool:
    return keys.columns.first_of(("as_of", "oracle_value")) is not None


def hub_actuals(keys: KeyColumns, value: int) -> ParsedRows:
    columns = keys.columns
    target, kind = columns.find("target"), columns.find("output_type")
    as_of = columns.first_of(("as_of",))
    target = None if target == value else target
    # What was observed is the same for every horizon, though oracle output may list each one.
    repeats = columns.named("oracle_value") == value
    if repeats:
        keys.extra.pop("horizon", None)
    rows = keys.load([value], [c for c in (target, kind, as_of) if c is not None])
    rows = of_target(rows.without_strays(), target)
    if kind is not None and len(rows):
        rows = _with_observations(rows, kind)
    parsed = keys.parsed(rows).stating({"actual": rows.numbers(value)})
    version = None if as_of is None else _versions(rows, as_of, keys.time)
    return replace(parsed, may_repeat=repeats, version=version)


def _with_observations(rows: Rows, column: int) -> Rows:
    types = rows.texts(column)
    observed = np.array([fold(text) not in _INDICATORS for text in types.values])
    if not observed.any():
        raise InputError(
            f"{rows.table.name}: has only the output types {listing(types.values)}, whose oracle "
            "values are not the observations. Give the hub's time series as the actuals."
        )
    return rows.where(observed[types.codes])


def _versions(rows: Rows, as_of: int, time: int | None) -> Labels:
    try:
        [(codes, dates)] = rows.times(as_of)
    except InputError:
        if time is None:
            raise
        (codes, dates), _ = rows.times(as_of, time)  # the other dates may show the order of days
    return Labels(codes, dates.ticks)


def latest_versions(actuals: list[ParsedRows]) -> list[ParsedRows]:
    """Of the rows that give one actual as of several dates, in any tables, keep the latest."""
    frames = {
        index: pd.DataFrame({d: k.by_row for d, k in (parsed.keys | {"": version}).items()})
        for index, parsed in enumerate(actuals)
        if (version := parsed.version) is not None
    }
    if not frames:
        return actuals
    rows = pd.concat(frames)
    keys = [name for name in rows.columns if name]
    is_latest = rows[""] == rows.groupby(keys, dropna=False, sort=False)[""].transform("max")
    kept = [
        parsed.where(is_latest[index].to_numpy()) if index in frames else parsed
        for index, parsed in enumerate(actuals)
    ]
    return [parsed for parsed in kept if parsed.rows]

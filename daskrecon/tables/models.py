"""Whether the models that tables name make a dimension `model`, or one set of forecasts."""

import numpy as np
import pandas as pd

from daskrecon.errors import InputError, listing
from daskrecon.tables.dimensions import extra_keys, labels_of
from daskrecon.tables.layouts.parsed_rows import ParsedRows
from daskrecon.tables.stored import StoredBase


def with_models(
    forecasts: list[ParsedRows], residuals: list[ParsedRows], wanted: bool, stored: StoredBase
) -> tuple[list[ParsedRows], list[ParsedRows]]:
    """Keep the key `model` or drop it. `wanted` asks for the dimension even for one model."""
    residuals = _of_what_is_forecast(residuals, forecasts)
    if wanted or stored.has("model"):
        return forecasts, residuals
    models = labels_of("model", forecasts)
    from_hub = any(parsed.source.hub for parsed in forecasts)
    if models.size > 1:
        if from_hub or (own := _own_series(forecasts)) is None:
            return forecasts, residuals
        forecasts, residuals = _of_own_series(forecasts, own), _of_own_series(residuals, own)
    elif (fitted := labels_of("model", residuals)).size > 1:
        if not forecasts:
            return forecasts, residuals
        raise InputError(
            f"{residuals[0].rows.table.name}: has the models {listing(fitted)}, but the forecasts "
            "name none. Keep one, or give the forecasts a column `model` and `dimensions: [model]`."
        )
    elif from_hub and models.size and stored.layout.model not in (None, models[0]):
        raise InputError(
            f"{forecasts[0].rows.table.name}: is from the model {models[0]!r}, but the store holds "
            f"only {stored.layout.model!r}. Give this model another output. To have both in one "
            "store, run all their files into a new output with `dimensions: [model]`."
        )
    return [f.without("model") for f in forecasts], [f.without("model") for f in residuals]


def _of_what_is_forecast(
    residuals: list[ParsedRows], forecasts: list[ParsedRows]
) -> list[ParsedRows]:
    for dimension in {d for parsed in forecasts for d in extra_keys(parsed)}:
        wanted = labels_of(dimension, forecasts)
        kept = [part for parsed in residuals for part in _only(parsed, dimension, wanted)]
        if residuals and not kept:
            raise InputError(
                f"{residuals[0].rows.table.name}: has residuals for the {dimension} "
                f"{listing(labels_of(dimension, residuals))}, but the forecasts are for "
                f"{listing(wanted)}. Use the same names."
            )
        residuals = kept
    return residuals


def _own_series(forecasts: list[ParsedRows]) -> dict[str, set[str]] | None:
    """The series that each model forecasts, or None if two models forecast the same one."""
    own: dict[str, set[str]] = {}
    for parsed in forecasts:
        if "model" not in parsed.keys or parsed.keys["model"].values.size > 1:
            return None
        values = next(iter(parsed.values.values()))
        given = ~np.isnan(values).reshape(-1, len(parsed.rows)).all(axis=0)
        series = parsed.keys["series"].where(given).values
        own.setdefault(parsed.keys["model"].values[0], set()).update(series)
    disjoint = sum(map(len, own.values())) == len(set().union(*own.values()))
    return own if disjoint and all(own.values()) else None


def _of_own_series(group: list[ParsedRows], own: dict[str, set[str]]) -> list[ParsedRows]:
    kept = []
    for parsed in group:
        if "model" in parsed.keys:
            kept += _only(
                parsed, "series", np.array([*own[parsed.keys["model"].values[0]]], object)
            )
        else:
            kept.append(parsed)
    return kept


def _only(parsed: ParsedRows, dimension: str, wanted: np.ndarray) -> list[ParsedRows]:
    if dimension not in parsed.keys:
        return [parsed]
    labels = parsed.keys[dimension]
    kept = pd.Index(labels.values).isin(wanted)[labels.codes]
    return [parsed.where(kept)] if kept.any() else []

"""Nixtla's frames, with a column for each model and two for each of its intervals."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np
from scipy.special import ndtri

from daskrecon.errors import InputError, listing, warn
from daskrecon.tables.families import needs_only_a_mean
from daskrecon.tables.layouts import nbinom
from daskrecon.tables.layouts.entries import quantile_columns
from daskrecon.tables.layouts.keyed import KeyColumns
from daskrecon.tables.layouts.long import actuals_beside
from daskrecon.tables.layouts.parsed_rows import ParsedRows
from daskrecon.tables.parsing.labels import Labels
from daskrecon.tables.parsing.rows import Rows
from daskrecon.tables.vocabulary import fold

_LEVEL = re.compile(r"(.+)[-_. ](lo[-_. ]|hi[-_. ]|ql|q-)(\d\d?(?:\.\d+)?)", re.IGNORECASE)
_PART = re.compile(r"(.+?)[-_](median|total_count|logits|loc|scale|df)", re.IGNORECASE)
_NOT_MODELS = ("index", "level_0", "h", "fold")
_ROUNDING = 4 * float(np.finfo(np.float32).eps)  # of three values, each rounded and then printed
_NORMAL_SHAPE = 0.01  # how far apart the sigmas that two intervals imply may be


@dataclass
class _Model:
    name: str
    levels: dict[int, float] = field(default_factory=dict)
    parts: dict[str, int] = field(default_factory=dict)  # "point", "median" or a parameter

    @property
    def is_nbinom(self) -> bool:
        return {"total_count", "logits"} <= self.parts.keys()

    @property
    def centre(self) -> int | None:
        return self.parts.get("point", self.parts.get("median"))


def has_models(keys: KeyColumns) -> bool:
    return any(model.levels or model.is_nbinom for model in _models(keys))


def has_their_keys(keys: KeyColumns) -> bool:
    return keys.columns.named("unique_id") is not None or keys.columns.named("ds") is not None


def nixtla_forecasts(keys: KeyColumns) -> Iterator[ParsedRows]:
    models, actual = _models(keys), keys.columns.find("actual")
    numbers = [column for model in models for column in (*model.levels, *model.parts.values())]
    rows = keys.load(numbers if actual is None else [*numbers, actual]).without_strays()
    parsed, family = keys.parsed(rows), rows.options.family
    if actual is not None:
        yield actuals_beside(parsed, actual)
    models = [m for m in models if m.levels or m.is_nbinom or _has_points(rows, m)]
    if family is None and not any(m.levels or m.is_nbinom for m in models):
        family = "point"
    usable = [m for m in models if m.levels or m.is_nbinom or needs_only_a_mean(family)]
    bare = listing(model.name for model in models if model not in usable)
    if not usable:
        points = f", only the point forecasts of {bare}" if bare else ""
        raise InputError(
            f"{rows.table.name}: has no forecast distribution{points}. Forecast with intervals, "
            "as in `level=[90]`, or set `family: poisson` if these are means of counts."
        )
    if bare:
        warn(f"{rows.table.name}: there are no intervals for {bare}, so it is left out.")
    for model in usable:
        yield _forecasts(parsed, model, family)


def nixtla_residuals(keys: KeyColumns, actual: int) -> Iterator[ParsedRows]:
    """From a frame of fitted values."""
    table = keys.columns.table
    if keys.columns.named("cutoff") is not None:
        raise InputError(
            f"{table.name}: has a column `cutoff`, so it holds the fits of many windows, some "
            "of which saw the times being forecast. Keep the first cutoff's rows without that "
            "column, or use `residuals: past_errors`."
        )
    centres = {model.name: model.centre for model in _models(keys) if model.centre is not None}
    rows = keys.load([*centres.values(), actual]).without_strays()
    centres = {name: column for name, column in centres.items() if rows.is_numeric(column)}
    if not centres:
        raise keys.columns.missing("residual", ", nor one of fitted values")
    parsed = keys.parsed(rows)
    for name, column in centres.items():
        with np.errstate(invalid="ignore"):
            residual = rows.numbers(actual) - rows.numbers(column)
        yield parsed.stating({"residual": residual}, model=Labels.constant(name))


def _models(keys: KeyColumns) -> list[_Model]:
    columns = keys.columns
    models: dict[str, _Model] = {}
    for column in columns.rest([*keys.positions, columns.find("actual")]):
        header = columns.table.header[column]
        match = _LEVEL.fullmatch(header) or _PART.fullmatch(header)
        name = match[1] if match else header
        model = models.setdefault(fold(name), _Model(name))
        if match and match.re is _LEVEL:
            model.levels[column] = _level(match[2].lower()[:2], Decimal(match[3]))
        elif model.parts.setdefault(match[2].lower() if match else "point", column) != column:
            raise InputError(f"{columns.table.name}: has two columns {header!r}. Remove one.")
    return [model for name, model in models.items() if name not in _NOT_MODELS]


def _level(kind: str, number: Decimal) -> float:
    if kind in ("lo", "hi"):
        return float((100 + (number if kind == "hi" else -number)) / 200)
    return float(number if kind == "ql" else number / 100)


def _has_points(rows: Rows, model: _Model) -> bool:
    return model.centre is not None and rows.is_numeric(model.centre)


def _forecasts(parsed: ParsedRows, model: _Model, family: str | None) -> ParsedRows:
    rows, label = parsed.rows, Labels.constant(model.name)
    if model.is_nbinom and family in (None, "nbinom"):
        size = rows.numbers(model.parts["total_count"])
        mu = nbinom.mean_from(rows, size, model.parts["logits"], is_logit=True)
        return parsed.stating({"mu": mu, "size": size}, "nbinom", model=label)
    if family and needs_only_a_mean(family) and model.centre is not None:
        return parsed.stating({"mu": rows.numbers(model.centre)}, family, model=label)
    if family in (None, "gaussian") and (gaussian := _gaussian(rows, model, forced=bool(family))):
        return parsed.stating(gaussian, "gaussian", model=label)
    if family not in (None, "quantiles") or not model.levels:
        raise InputError(
            f"{rows.table.name}: the columns of {model.name} do not give the family {family}. "
            "Remove the key `family`."
        )
    median = model.parts.get("median", model.centre)
    has_median = median is None or 0.5 in model.levels.values()
    levels = model.levels if has_median else model.levels | {median: 0.5}
    return quantile_columns(parsed, levels, model=label)  # type: ignore[arg-type]


def _gaussian(rows: Rows, model: _Model, forced: bool) -> dict[str, np.ndarray] | None:
    """The mean and sigma, if every interval is symmetric about the point forecast."""
    ends = sorted((level, column) for column, level in model.levels.items() if level != 0.5)
    pairs = list(zip(ends, reversed(ends), strict=True))[: len(ends) // 2]
    central = all(level > 0 and abs(level + other - 1) < 1e-12 for (level, _), (other, _) in pairs)
    if model.centre is None or not pairs or len(ends) % 2 or not central:
        return None
    mu, sigmas = rows.numbers(model.centre), []
    with np.errstate(invalid="ignore", over="ignore"):
        for (_, lower), (level, upper) in pairs:
            low, high = rows.numbers(lower), rows.numbers(upper)
            slack = _ROUNDING * np.maximum(np.abs(low), np.abs(high))
            if not forced and (np.abs(low + high - 2 * mu) > slack).any():
                return None
            for row in np.flatnonzero(~(high >= low) & ~np.isnan(mu))[:1]:
                raise InputError(
                    f"{rows.place(row, upper)}: the interval runs from {low[row]:g} to "
                    f"{high[row]:g}. Give both ends, in order, or empty the point forecast too."
                )
            z = ndtri(level)
            sigmas.append((high - low) / (2 * z))
            differs = np.abs(sigmas[-1] - sigmas[0]) > _NORMAL_SHAPE * sigmas[0] + slack / z
            if not forced and differs.any():
                forced = True
                warn(
                    f"{rows.table.name}: the intervals of {model.name} are symmetric, so it is "
                    "read as Gaussian by the widest one, but the others do not have a Gaussian's "
                    "widths. Set `family: quantiles` to use them all."
                )
    return {"mu": mu, "sigma": sigmas[0]}

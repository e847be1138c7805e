"""Nixtla's frames, with a column for each model and two for each of its intervals."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np
from scipy.special import stdtrit

from daskrecon.core.errors import InputError, listing, warn
from daskrecon.tables.cells import Labels
from daskrecon.tables.layouts.keyed import KeyColumns
from daskrecon.tables.layouts.long import actuals_beside
from daskrecon.tables.layouts.parameters import (
    central_intervals,
    check_ends,
    fit_gaussian,
    mean_from,
    quantile_columns,
    warn_of_fit,
    without_bare_points,
)
from daskrecon.tables.parsed_rows import ParsedRows
from daskrecon.tables.rows import Rows
from daskrecon.tables.table import needs_only_a_mean
from daskrecon.tables.vocabulary import fold

_LEVEL = re.compile(r"(.+)[-_. ](lo[-_. ]|hi[-_. ]|ql|q-)(\d\d?(?:\.\d+)?)", re.IGNORECASE)
_PART = re.compile(r"(.+?)[-_. ](median|total[_ ]count|logits|loc|scale|df)", re.IGNORECASE)
_NOT_MODELS = ("index", "level_0", "h", "fold")
# We have no family for Student's t, so it is read as its quantiles at these levels.
_STUDENT_LEVELS = np.concatenate([[0.001, 0.005], np.arange(1, 100) / 100, [0.995, 0.999]])


@dataclass
class _Model:
    """The columns of one model."""

    name: str
    levels: dict[int, float] = field(default_factory=dict)  # the quantile level of each column
    parts: dict[str, int] = field(default_factory=dict)  # "point", "median" or a parameter

    @property
    def parametric(self) -> str | None:
        """The distribution whose parameters NeuralForecast wrote with `return_params=True`."""
        if {"total_count", "logits"} <= self.parts.keys():
            return "nbinom"
        if "loc" not in self.parts or len(self.parts) + len(self.levels) == 1:
            return None  # a lone column such as `store_loc` is a feature, not a parameter
        if "scale" not in self.parts:
            return "poisson"
        return "student_t" if "df" in self.parts else "gaussian"

    @property
    def has_spread(self) -> bool:
        return bool(self.levels or self.parametric)

    @property
    def centre(self) -> int | None:
        return self.parts.get("point", self.parts.get("median"))

    def can_give(self, family: str) -> bool:
        if family == self.parametric:
            return True
        if family == "quantiles":
            return bool(self.levels) or self.parametric == "student_t"
        if family == "gaussian":
            return self.centre is not None and bool(central_intervals(self.levels))
        return needs_only_a_mean(family) and self.centre is not None


def has_models(keys: KeyColumns) -> bool:
    return any(model.has_spread for model in _models(keys))


def has_their_keys(keys: KeyColumns) -> bool:
    return keys.columns.named("unique_id") is not None or keys.columns.named("ds") is not None


def nixtla_forecasts(keys: KeyColumns) -> Iterator[ParsedRows]:
    models, actual = _models(keys), keys.columns.find("actual")
    numbers = [column for model in models for column in (*model.levels, *model.parts.values())]
    rows = keys.load(numbers if actual is None else [*numbers, actual]).without_strays()
    parsed, family = keys.parsed(rows), rows.options.family
    if actual is not None:
        yield actuals_beside(parsed, actual)
    models = [model for model in models if model.has_spread or _has_points(rows, model)]
    stored = {model.name: _stored_family(keys, rows, model) for model in models}
    if (
        family is None
        and not any(stored.values())
        and not any(_fills_a_spread(rows, m) for m in models)
    ):
        family = "point"
    usable = [m for m in models if m.has_spread or stored[m.name] or needs_only_a_mean(family)]
    bare = listing(model.name for model in models if model not in usable)
    if not usable:
        points = f", only the point forecasts of {bare}" if bare else ""
        raise InputError(
            f"{rows.table.name}: has no forecast distribution{points}. Forecast with intervals, "
            "as in `level=[90]`, or set `family: point`."
        )
    if bare:
        warn(
            f"{rows.table.name}: there are no intervals for {bare}, so it is left out. With "
            "`family: point`, the point forecasts of every model are used."
        )
    for model in usable:
        labelled = parsed.stating({}, model=Labels.constant(model.name))
        yield _forecasts(labelled, model, family or stored[model.name])


def nixtla_residuals(keys: KeyColumns, actual: int) -> Iterator[ParsedRows]:
    """From a frame of fitted values."""
    table = keys.columns.table
    if keys.columns.named("cutoff") is not None and keys.origin is None:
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
    for column in columns.rest([*keys.positions, columns.find("actual"), columns.find("period")]):
        header = columns.table.header[column]
        match = _LEVEL.fullmatch(header) or _PART.fullmatch(header)
        name = match[1] if match else header
        model = models.setdefault(fold(name), _Model(name))
        if match and match.re is _LEVEL:
            model.levels[column] = _level(match[2].lower()[:2], Decimal(match[3]))
        elif model.parts.setdefault(fold(match[2]) if match else "point", column) != column:
            raise InputError(f"{columns.table.name}: has two columns {header!r}. Remove one.")
    return [model for name, model in models.items() if name not in _NOT_MODELS]


def _level(kind: str, number: Decimal) -> float:
    if kind in ("lo", "hi"):
        return float((100 + (number if kind == "hi" else -number)) / 200)
    return float(number if kind == "ql" else number / 100)


def _has_points(rows: Rows, model: _Model) -> bool:
    return model.centre is not None and rows.is_numeric(model.centre)


def _fills_a_spread(rows: Rows, model: _Model) -> bool:
    return bool(model.parametric) or any(rows.filled(column).any() for column in model.levels)


def _stored_family(keys: KeyColumns, rows: Rows, model: _Model) -> str | None:
    """The family that earlier runs gave this model, if tonight's columns can give it too."""
    own = rows if model.centre is None else rows.where(rows.filled(model.centre))
    family = keys.stored_family(own, model.name)
    return family if family and model.can_give(family) else None


def _forecasts(parsed: ParsedRows, model: _Model, family: str | None) -> ParsedRows:
    """With no `family`, the parameters decide it, or else the shape of the intervals."""
    rows, asked = parsed.rows, parsed.rows.options.family
    if family is not None and not model.can_give(family):
        raise InputError(
            f"{rows.table.name}: the columns of {model.name} do not give the family {family}. "
            "Remove the key `family`."
        )
    if model.parametric and family in (None, model.parametric):
        return _from_parameters(parsed, model)
    if model.parametric == "student_t" and family == "quantiles" and not (asked and model.levels):
        return _from_parameters(parsed, model)
    if family and needs_only_a_mean(family) and model.centre is not None:
        if not asked and _fills_a_spread(rows, model):
            warn(
                f"{rows.table.name}: the intervals of {model.name} are not used, since the store "
                f"has it as the family {family}. To use them, give another output."
            )
        return parsed.stating({"mu": rows.numbers(model.centre)}, family)
    if family != "quantiles" and (gaussian := _from_intervals(parsed, model, family)):
        return gaussian
    return _from_quantiles(parsed, model)


def _from_parameters(parsed: ParsedRows, model: _Model) -> ParsedRows:
    rows, parts = parsed.rows, model.parts
    if model.parametric == "nbinom":
        size = rows.numbers(parts["total_count"])
        mu = mean_from(rows, size, parts["logits"], is_logit=True)
        return parsed.stating({"mu": mu, "size": size}, "nbinom")
    loc = rows.numbers(parts["loc"])
    if model.parametric == "poisson":
        return parsed.stating({"mu": loc}, "poisson")
    scale = rows.numbers(parts["scale"])
    if model.parametric == "gaussian":
        loc = without_bare_points(parsed, loc, np.isnan(scale))
        return parsed.stating({"mu": loc, "sigma": scale}, "gaussian")
    df = rows.numbers(parts["df"])
    if (bad := (df <= 0) | (scale < 0)).any():
        raise InputError(
            f"{rows.place(int(bad.argmax()))}: {model.name} is no Student's t. Its df must be "
            "above 0, and its scale 0 or more."
        )
    loc = without_bare_points(parsed, loc, np.isnan(scale + df))
    values = loc + scale * stdtrit(df, _STUDENT_LEVELS[:, None])
    levels = Labels.across(_STUDENT_LEVELS.tolist())
    return parsed.stating({"quantile_value": values}, "quantiles", quantile_level=levels)


def _from_intervals(parsed: ParsedRows, model: _Model, family: str | None) -> ParsedRows | None:
    """A Gaussian. None if no `family` demands one and some interval is not symmetric."""
    rows, central = parsed.rows, central_intervals(model.levels)
    if model.centre is None or not central:
        return None
    mu = rows.numbers(model.centre)
    fit = fit_gaussian(rows, mu, central)
    if family is None and fit.lopsided.any():
        return None
    check_ends(rows, mu, central)
    if not rows.options.family:
        warn_of_fit(parsed, fit)
    mu = without_bare_points(parsed, mu, np.isnan(fit.sigma))
    return parsed.stating({"mu": mu, "sigma": fit.sigma}, "gaussian")


def _from_quantiles(parsed: ParsedRows, model: _Model) -> ParsedRows:
    """The point forecast serves as the median, if no column gives one."""
    median = model.parts.get("median", model.centre)
    if median is None or 0.5 in model.levels.values():
        return quantile_columns(parsed, model.levels)
    found = quantile_columns(parsed, model.levels | {median: 0.5})
    values = found.values["quantile_value"]
    values[-1] = without_bare_points(parsed, values[-1], np.isnan(values[:-1]).all(axis=0))
    return found

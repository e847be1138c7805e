"""From one model's point forecast, intervals and parameters to a family of forecasts."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, ndtr, ndtri, pdtr, stdtr, stdtrit

from daskrecon.core.errors import InputError, warn
from daskrecon.tables.cells import Labels
from daskrecon.tables.layouts.parameters import (
    first_of,
    mean_beside,
    mean_from,
    nbinom_odds,
    quantile_columns,
    with_sigma,
    without_bare_points,
)
from daskrecon.tables.parsed_rows import ParsedRows
from daskrecon.tables.rows import Rows
from daskrecon.tables.vocabulary import needs_only_a_mean

# We have no family for Student's t, so it is read as its quantiles at these levels.
_STUDENT_LEVELS = np.concatenate([[0.001, 0.005], np.arange(1, 100) / 100, [0.995, 0.999]])
_ROUNDING = 4 * float(np.finfo(np.float32).eps)  # of three values, each rounded and then printed
_NORMAL_SHAPE = 0.01  # how far apart the sigmas that two intervals imply may be


@dataclass
class Model:
    """The columns of one model."""

    name: str
    levels: dict[int, float] = field(default_factory=dict)  # the quantile level of each column
    parts: dict[str, int] = field(default_factory=dict)  # "point", "median" or a parameter
    ends: tuple[int, ...] = ()  # the lower and upper column of an interval whose level is unknown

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
        return bool(self.levels or self.parametric or self.ends)

    @property
    def centre(self) -> int | None:
        return self.parts.get("point", self.parts.get("median"))

    @property
    def columns(self) -> list[int]:
        return [*self.levels, *self.ends, *self.parts.values()]

    def fills_a_spread(self, rows: Rows) -> bool:
        spreads = (*self.levels, *self.ends)
        return bool(self.parametric) or any(rows.filled(column).any() for column in spreads)

    def can_give(self, family: str) -> bool:
        if family == self.parametric:
            return True
        if family == "quantiles":
            return bool(self.levels) or self.parametric == "student_t"
        if family == "gaussian":
            return self.centre is not None and bool(_central_intervals(self.levels))
        if family == "nbinom":  # a slow item's median is no stand-in for its mean
            has_sigma = self.parametric == "gaussian" or bool(_central_intervals(self.levels))
            return has_sigma and not self.parts.keys().isdisjoint(("point", "loc"))
        return needs_only_a_mean(family) and self.centre is not None


def model_forecasts(parsed: ParsedRows, model: Model, family: str | None) -> Iterator[ParsedRows]:
    """With no `family`, the parameters decide it, or else the shape of the intervals."""
    rows, asked = parsed.rows, parsed.rows.options.family
    if model.ends and not needs_only_a_mean(family):
        lower, upper = map(rows.table.column_name, model.ends)
        raise InputError(
            f"{rows.table.name}: {lower} and {upper} are the ends of an interval, but nothing "
            "gives its level. Set it, as in `interval: 0.8`, which is Prophet's default. Or set "
            "`family: point` to use the point forecast alone."
        )
    if family is not None and not model.can_give(family):
        raise InputError(
            f"{rows.table.name}: the columns of {model.name} do not give the family {family}. "
            "Remove the key `family`."
        )
    trust_shape = bool(asked)
    if _uses_parameters(model, family, asked):
        if not _contradicts_intervals(parsed, model):
            yield _from_parameters(parsed, model, family)
            return
        if model.parametric == "gaussian":  # its quantiles are of draws, and so a little uneven
            family, trust_shape = family or "gaussian", True
        kept = {name: at for name, at in model.parts.items() if name in ("point", "median")}
        model = replace(model, parts=kept)
        family = family if family and model.can_give(family) else None
    if family and needs_only_a_mean(family) and model.centre is not None:
        if not asked and model.fills_a_spread(rows):
            warn(
                f"{rows.table.name}: the intervals of {model.name} are not used, since the store "
                f"has it as the family {family}. To use them, give another output."
            )
        yield parsed.stating({"mu": rows.numbers(model.centre)}, family)
    elif family != "quantiles" and (fitted := _from_intervals(parsed, model, family, trust_shape)):
        yield fitted
    else:
        yield from _from_quantiles(parsed, model)


def _from_quantiles(parsed: ParsedRows, model: Model) -> Iterator[ParsedRows]:
    """The point forecast serves as the median if no column gives one, and else as the mean."""
    median = None if 0.5 in model.levels.values() else model.parts.get("median", model.centre)
    found = quantile_columns(parsed, model.levels | ({} if median is None else {median: 0.5}))
    if median is not None:
        values = found.values["quantile_value"]
        values[-1] = without_bare_points(parsed, values[-1], np.isnan(values[:-1]).all(axis=0))
    yield found
    if model.centre is not None and model.centre != median:
        yield from mean_beside(found, parsed.rows.numbers(model.centre))


# ---
# NeuralForecast's parameters. With `local_scaler_type`, it unscales them as if they were values.


# How far a quantile may lie from where the parameters put it, in sigmas of a Gaussian. Quantiles
# come from 1,000 draws, so that their standard error is 0.07 at the level 0.95, and 0.15 at 0.995.
_FAR_IN_ONE_ROW, _FAR_IN_MOST_ROWS = 1.0, 0.4
_OUTERMOST_LEVEL = 0.995


def _uses_parameters(model: Model, family: str | None, asked: str | None) -> bool:
    if model.parametric == "student_t" and family == "quantiles":
        return not (asked and model.levels)
    if model.parametric == "gaussian" and family == "nbinom":
        return True
    return model.parametric is not None and family in (None, model.parametric)


def _from_parameters(parsed: ParsedRows, model: Model, family: str | None) -> ParsedRows:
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
        return with_sigma(parsed, loc, scale, family)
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


@np.errstate(all="ignore")
def _contradicts_intervals(parsed: ParsedRows, model: Model) -> bool:
    """Whether the parameters do not give the quantiles that stand beside them. It warns if so."""
    rows = parsed.rows
    levels = {c: p for c, p in model.levels.items() if max(p, 1 - p) <= _OUTERMOST_LEVEL}
    if not levels or (model.parametric == "nbinom" and not rows.options.nbinom_convention):
        return False
    values = np.stack([rows.numbers(column) for column in levels])
    z = ndtri([*levels.values()])[:, None]
    if model.parametric in ("poisson", "nbinom"):
        below, above = np.floor(values) - 1, np.ceil(values)
    else:  # a quantile of 0 may have been cut off there
        slack = _ROUNDING * np.abs(values) + np.finfo(np.float32).tiny
        below, above = np.where(values == 0, -np.inf, values - slack), values + slack
    gap = np.maximum(ndtri(_cdf(rows, model, below)) - z, z - ndtri(_cdf(rows, model, above)))
    given = [rows.filled(column) for column in model.parts.values()]
    compared = ~np.isnan(values).any(axis=0) & np.all(given, axis=0)
    far, off = (
        compared & ~(gap <= most).all(axis=0) for most in (_FAR_IN_ONE_ROW, _FAR_IN_MOST_ROWS)
    )
    if not far.any() and 2 * off.sum() <= compared.sum():
        return False
    convention = " or with another `nbinom_convention`" * (model.parametric == "nbinom")
    warn(
        f"{first_of(parsed, off)} parameters that disagree with the intervals beside them, as "
        f"happens with NeuralForecast's `local_scaler_type`{convention}. The parameters of "
        f"{model.name} are left out. To end this warning, drop their columns."
    )
    return True


def _cdf(rows: Rows, model: Model, values: np.ndarray) -> np.ndarray:
    """NaN where the parameters are those of no distribution."""
    given = {name: rows.numbers(column) for name, column in model.parts.items()}
    if model.parametric == "nbinom":
        success = 1 / (1 + nbinom_odds(rows, model.parts["logits"], is_logit=True))
        return np.where(values < 0, 0.0, betainc(given["total_count"], values + 1, success))
    if model.parametric == "poisson":
        return np.where(values < 0, 0.0, pdtr(values, given["loc"]))
    standard = (values - given["loc"]) / given["scale"]
    return stdtr(given["df"], standard) if "df" in given else ndtr(standard)


# ---
# A standard deviation from the intervals around a point forecast.


def _from_intervals(
    parsed: ParsedRows, model: Model, family: str | None, trust_shape: bool
) -> ParsedRows | None:
    """Gaussians or counts. None if no `family` demands them and some interval is not symmetric."""
    rows, central = parsed.rows, _central_intervals(model.levels)
    if model.centre is None or not central:
        return None
    mu = rows.numbers(model.centre)
    fit = _fit_gaussian(rows, mu, central)
    if family is None and fit.lopsided.any():
        return None
    _check_ends(rows, mu, central)
    if family == "nbinom":
        return with_sigma(parsed, mu, fit.unclipped, family)
    if not trust_shape:
        _warn_of_fit(parsed, fit)
    return with_sigma(parsed, mu, fit.sigma, family)


class _Interval(NamedTuple):
    lower: int  # the columns of its ends
    upper: int
    z: float  # how many sigmas a Gaussian's upper end lies above its mean


class _GaussianFit(NamedTuple):
    """Each field has an entry for each row."""

    sigma: np.ndarray  # from the row's widest interval; NaN if it has none
    unclipped: np.ndarray  # the same, but from the upper half alone where the lower is cut off
    clipped: np.ndarray  # a lower end is 0, where a symmetric one would be negative
    lopsided: np.ndarray  # an interval is not symmetric for any other reason
    misshapen: np.ndarray  # its intervals imply different sigmas


def _central_intervals(levels: dict[int, float]) -> list[_Interval]:
    """The intervals that the columns pair up into, the widest first. Empty if one has no pair."""
    ends = sorted((level, column) for column, level in levels.items() if level != 0.5)
    pairs = list(zip(ends, reversed(ends), strict=True))[: len(ends) // 2]
    if len(ends) % 2 or any(
        low <= 0 or abs(low + high - 1) > 1e-12 for (low, _), (high, _) in pairs
    ):
        return []
    return [_Interval(lower, upper, float(ndtri(level))) for (_, lower), (level, upper) in pairs]


@np.errstate(invalid="ignore", over="ignore")
def _fit_gaussian(rows: Rows, mu: np.ndarray, intervals: list[_Interval]) -> _GaussianFit:
    sigma, unclipped = np.full((2, mu.size), np.nan)
    clipped, lopsided, misshapen = np.zeros((3, mu.size), bool)
    for lower, upper, z in intervals:
        low, high = rows.numbers(lower), rows.numbers(upper)
        slack = _ROUNDING * np.maximum(np.abs(low), np.abs(high))
        uneven = np.abs(low + high - 2 * mu) > slack
        cut = uneven & (low == 0) & (mu >= 0) & (high > 2 * mu)
        clipped |= cut
        lopsided |= uneven & ~cut
        own = (high - low) / (2 * z)
        misshapen |= ~clipped & (np.abs(own - sigma) > _NORMAL_SHAPE * sigma + slack / z)
        sigma = np.where(np.isnan(sigma), own, sigma)
        unclipped = np.where(np.isnan(unclipped), np.where(cut, (high - mu) / z, own), unclipped)
    return _GaussianFit(sigma, unclipped, clipped, lopsided, misshapen)


def _check_ends(rows: Rows, mu: np.ndarray, intervals: list[_Interval]) -> None:
    for lower, upper, _ in intervals:
        low, high = rows.numbers(lower), rows.numbers(upper)
        if (bad := ((high < low) | (np.isnan(low) != np.isnan(high))) & ~np.isnan(mu)).any():
            row = int(bad.argmax())
            raise InputError(
                f"{rows.place(row, upper)}: the interval runs from {low[row]:g} to "
                f"{high[row]:g}. Give both ends, in order, or leave both empty."
            )


def _warn_of_fit(parsed: ParsedRows, fit: _GaussianFit) -> None:
    """Say where the Gaussian does not match the intervals."""
    if fit.lopsided.any():
        warn(
            f"{first_of(parsed, fit.lopsided)} intervals that are not symmetric. The store "
            "has this model as Gaussian, so each sigma is taken from the interval's width. Set "
            "`family: gaussian` if that is right."
        )
    elif fit.clipped.any():
        warn(
            f"{first_of(parsed, fit.clipped)} intervals that are cut off at 0. They are read "
            "as Gaussians with the point forecast as the mean and an interval of the same width. "
            "Set `family: gaussian` if that is right. A new store can take `family: nbinom` for "
            "counts, or `family: quantiles`, which makes the point forecast the median."
        )
    elif fit.misshapen.any():
        warn(
            f"{first_of(parsed, fit.misshapen)} intervals that are symmetric, but do not have a "
            "Gaussian's widths. Each sigma is taken from the widest one. Set `family: quantiles` "
            "to use them all."
        )

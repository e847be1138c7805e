"""Every warning about a job's input and its results, for the job and the Python API alike."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from os.path import commonprefix
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from daskrecon.core.errors import listing
from daskrecon.core.flags import count_flags
from daskrecon.engine.activity import has_forecast
from daskrecon.engine.block import Block, label_text
from daskrecon.engine.dataset import Inputs
from daskrecon.engine.findings import Finding, InputWarnings
from daskrecon.hierarchy import Hierarchy
from daskrecon.methods import about_flag, about_the_floor, about_wide_uppers
from daskrecon.methods.batch import MethodContext

if TYPE_CHECKING:
    from daskrecon.engine.resolved_settings import ResolvedSettings

_REMEDY = (
    "A total among the bottoms is counted twice. With key columns, name it in the hierarchy's "
    "`total` or `aggregated`. With edges or a matrix, make it the parent of the others."
)
_NAMES = re.compile(
    r"(^|[/=])\s*((grand[ _]|sub-?|__)?totals?|all|overall|<aggregated>)\s*($|/)", re.IGNORECASE
)
_GAPS = re.compile(r"[\s_-]+")
_FEW_GAPS = 0.05  # of the actuals: too few to bias much
_ENOUGH_ACTUALS = 10  # fewer may lack a 0 by chance
_MANY_BELOW_ZERO, _ENOUGH_FORECASTS = 0.25, 20


def about_input(
    inputs: Inputs, seen: InputWarnings, contexts: Sequence[MethodContext]
) -> Iterator[str]:
    """`contexts` has one for each of a few structures that the hierarchy takes."""
    wide = seen.wide_uppers.describe(inputs.sorted.series)
    messages = (
        _about_names(inputs.given_hierarchy),
        _about_spellings(inputs.sorted.series, inputs.has_family),
        _about_unused_covariance(inputs),
        next(filter(None, map(_about_unused_counts, contexts)), None),
        *inputs.warnings(),
        *about_values(seen),
        *_about_all_values(seen),
        next(filter(None, map(_about_twins, contexts)), None),
        next(filter(None, map(about_the_floor, contexts)), None),
        about_wide_uppers(contexts[-1], wide) if wide and contexts else None,
    )
    return filter(None, messages)


def about_values(seen: InputWarnings) -> Iterator[str]:
    """What holds for any part of the input in which it was found."""
    if seen.crossing.times:
        yield (
            f"{seen.crossing.times:,} forecast(s) have quantiles that cross, as at "
            f"{seen.crossing.first}. They are sorted."
        )
    if seen.inactive.times:
        yield (
            f"{seen.inactive.times:,} forecast(s) are for a series that is inactive at their "
            f"time, as at {seen.inactive.first}. They are left out."
        )
    if seen.incoherent_actuals.times:
        yield (
            f"{seen.incoherent_actuals.times:,} upper actual(s) differ from the sum of their "
            f"bottoms, as at {seen.incoherent_actuals.first}. They are scored as given. If "
            "they should add up, check the hierarchy, and which column holds its parents."
        )
    if seen.wild.times:
        yield (
            f"some forecasts are far wider than their sum and its other parts allow, as at "
            f"{seen.wild.first} ({seen.wild.times:,} in all). A model may have blown up, so check "
            "it. Such a forecast gives way in projection with `weights: auto` and in conditioning, "
            "but bottom-up sums, shares and fixed weights follow it."
        )
    if seen.residual_scale.times:
        yield (
            f"{seen.residual_scale.first}, so they cannot be errors of these forecasts. Give "
            "actual minus fitted values in the data's own units, not relative errors or logs."
        )


def _about_all_values(seen: InputWarnings) -> Iterator[str]:
    """What can be judged only over the whole input."""
    if 2 * seen.hidden_total.times > seen.with_values:
        yield f"{seen.hidden_total.first}, so it may be their total. {_REMEDY}"
    are_counts = seen.small > 0 and not seen.not_counts
    is_enough = min(seen.actuals, seen.below_zero) >= _ENOUGH_FORECASTS
    if are_counts and is_enough and seen.below_zero > _MANY_BELOW_ZERO * seen.forecasts:
        yield (
            f"the actuals are counts, but {seen.below_zero / seen.forecasts:.0%} of the "
            "forecasts have an interval that reaches below 0. `family: nbinom` reads "
            "intervals, or `mu` and `sigma`, as counts with the same mean and variance. A "
            "store keeps its families, so give another output with it."
        )
    many_gaps = seen.actual_gaps.times > _FEW_GAPS * seen.actuals
    if are_counts and many_gaps and seen.actuals >= _ENOUGH_ACTUALS and not seen.zeros:
        yield (
            f"{seen.actual_gaps.times:,} actual(s) are absent, as at {seen.actual_gaps.first}, "
            "and no actual is 0. An absent one counts as unknown, so if they are zeros, fits "
            "and scores are biased: set `absent_actuals: zero`, or give them rows."
        )
    if seen.actuals and not seen.beside_forecasts:
        yield (
            "no actual is for a time that has a forecast, so nothing is scored. If some "
            "should be, check the dates, and any time of day or time zone."
        )


def _about_names(hierarchy: Hierarchy) -> str | None:
    if hierarchy._arbitrary_bottoms:
        return None  # constraints may well make a total one of the free series
    # What all names start with is the path from the top, as in hierarchicalforecast's `total/x/a`.
    shared = commonprefix(hierarchy.bottoms).rfind("/") + 1  # noqa: RUF071 (names, not files)
    # Each word of the pattern holds one of these, which are far quicker to look for.
    likely = (name for name in hierarchy.bottoms if "al" in name[shared:].lower() or "<" in name)
    named = [name for name in likely if _NAMES.search(name[shared:])]
    return f"the bottom series {listing(named)} is named like a total. {_REMEDY}" if named else None


def _about_spellings(series: Sequence[str], has_family: np.ndarray) -> str | None:
    """Two spellings of a parent split its children in two, and one of them has no forecast."""
    if has_family.all():
        return None
    seen: dict[str, int] = {}
    for at, name in enumerate(series):
        other = seen.setdefault(_GAPS.sub(" ", name).strip().casefold(), at)
        if other != at and not has_family[[at, other]].all():
            return (
                f"the hierarchy has both {series[other]!r} and {name!r}, and "
                f"{series[other if has_family[at] else at]!r} has no forecast. If they are one "
                "series, spell it one way."
            )
    return None


def _about_twins(context: MethodContext) -> str | None:
    named = (context.families != "").any(axis=0)
    twins = [pair for pair in context.nesting.twins() if named[list(pair)].all()]
    if (terms := context.nesting.hierarchy._finest_terms) is not None:
        # The last month of a quarter is all that is left of it, so only the months are compared.
        is_finest = terms.diagonal() > 0
        twins = [pair for pair in twins if is_finest[list(pair)].all()]
    if not twins:
        return None
    others = f" (and so are {len(twins) - 1:,} more pairs)" if twins[1:] else ""
    return (
        f"{context.name(twins[0][0])!r} and {context.name(twins[0][1])!r} are the same sum"
        f"{others}. If both carry one forecast, it is counted twice: leave one of them out."
    )


def _about_unused_covariance(inputs: Inputs) -> str | None:
    methods = inputs.settings.methods
    unused = methods and not any(method.uses_given_covariance for method in methods)
    if "covariance" not in inputs.base or not unused:
        return None
    return "the variable covariance is not used. To use it, give a method `covariance: given`."


def _about_unused_counts(context: MethodContext) -> str | None:
    continuous = context.settings.counts and context.first_continuous_bottom()
    if not continuous:
        return None
    return (
        f"`counts: true` applies only to samples and quantiles, and {continuous}, so its draws "
        "stay fractional and may be negative. To read such forecasts as counts, set "
        "`family: nbinom`."
    )


# ---
# Warnings about results: flagged ones, and negative ones for data that is never negative.


def about_result(result: xr.Dataset, block: Block, resolved: "ResolvedSettings") -> Iterator[str]:
    """For a block that is a whole run. A time and horizon that nobody forecast is no fault."""
    n_reconcilers = result.sizes.get("reconciler", 1)
    forecast = has_forecast(block.given, block.actual.shape).any(axis=1)
    flags = count_flags(result["status"].values.reshape(n_reconcilers, -1)[:, forecast])
    negatives = find_negatives(result, resolved) if "forecast_mean" in result else Negatives()
    return filter(None, (flag_advice(flags, n_reconcilers, resolved), negatives.warning(resolved)))


def flag_advice(
    counts: Mapping[str, int], n_reconcilers: int, resolved: "ResolvedSettings", first_gap: str = ""
) -> str | None:
    """The one warning about flagged forecasts, from each status' count over all reconcilers."""
    names = [method.name for method in resolved.settings.methods]
    gap = "some bottom has no forecast" + (first_gap and f", as at {first_gap}")
    if resolved.settings.absent == "missing":
        gap += ". If it does not exist then, set `absent: inactive`"
    advice = {
        "low_ess": about_flag("low_ess", names, resolved.usable_methods),
        "missing_forecast": gap,
        "incompatible": about_flag("incompatible", names, resolved.usable_methods),
    }
    # A forecast is missing for every reconciler alike, so it is counted once.
    counts = {**counts, "missing_forecast": counts.get("missing_forecast", 0) // n_reconcilers}
    parts = [f"{counts[flag]:,} {flag} ({why})" for flag, why in advice.items() if counts.get(flag)]
    return f"flagged in `status`: {'; '.join(parts)}." if parts else None


_ROUNDING = 1e-12  # relative to the largest mean of the same reconciliation


class Negatives(NamedTuple):
    """A tally of forecasts with a mean or quantile below 0. Two blocks' tallies can be added."""

    found: Finding = Finding()
    by_method: Counter[str] = Counter()  # noqa: RUF012

    def __add__(self, other: "Negatives") -> "Negatives":  # type: ignore[override]
        return Negatives(self.found + other.found, self.by_method + other.by_method)

    def warning(self, resolved: "ResolvedSettings") -> str | None:
        if not self.found.times:
            return None
        methods = [m for m in resolved.settings.methods if self.by_method[m.label]]
        message = (
            f"the data is never negative, but {self.found.times:,} forecast(s) by "
            f"{listing(method.label for method in methods)} have a negative mean or quantile, "
            f"as at {self.found.first}. If the series cannot be negative, set `nonnegative: true`"
        )
        if others := [m.label for m in resolved.settings.methods if not m.takes_nonnegative]:
            message += f", and leave out {listing(others)}"
        return f"{message}."


def find_negatives(result: xr.Dataset, resolved: "ResolvedSettings") -> Negatives:
    """Tally the negative forecasts among a block's reconciled ones."""
    if not resolved.unexpected_negatives:
        return Negatives()
    mean = lowest = result["forecast_mean"].values[1:]
    if resolved.unexpected_negatives == "quantiles":
        level = int(result["quantile_level"].values.argmin())
        lowest = np.minimum(mean, result["forecast_quantile"].values[1:, ..., level])
    size = np.fmax.reduce(np.abs(mean), axis=-1, keepdims=True)
    negative = lowest < -_ROUNDING * size
    if not negative.any():
        return Negatives()
    counts = negative.reshape(len(negative), -1).sum(axis=1).tolist()
    by_method = Counter(dict(zip(resolved.settings.reconcilers[1:], counts, strict=True)))
    *where, series = np.unravel_index(negative.any(axis=0).argmax(), negative.shape[1:])
    dims = zip(result["status"].dims[1:], where, strict=True)
    labels = ", ".join(f"{dim} {label_text(result[dim].values[index])}" for dim, index in dims)
    first = f"{labels}, series {result['series'].values[series]!r}"
    return Negatives(Finding(sum(counts), first), by_method)

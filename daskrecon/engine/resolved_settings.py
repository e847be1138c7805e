"""What is decided once for a whole job, and the refusals that come before any work."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from daskrecon.distributions.families import FAMILIES
from daskrecon.errors import InputError, listing, warn
from daskrecon.hierarchy import Hierarchy
from daskrecon.hierarchy.nesting import Nesting
from daskrecon.inputs.dataset import Inputs
from daskrecon.inputs.summary import InputSummary
from daskrecon.limits import MAX_SPAN, MAX_TABLE_ENTRIES
from daskrecon.methods import advice
from daskrecon.methods.protocol import MethodContext
from daskrecon.settings import Settings


@dataclass(frozen=True)
class ResolvedSettings:
    hierarchy: Hierarchy  # in the user's order
    settings: Settings
    counts: dict[str, bool]  # for the series given as samples or quantiles
    actual_dims: tuple[str, ...]
    seconds_each: float
    usable_methods: tuple[str, ...] = ()  # those that accept this job; advice names no others


def resolve_settings(
    inputs: Inputs, found: InputSummary, counts: Mapping[str, bool] | None = None
) -> ResolvedSettings:
    """From the summary of the whole base. `counts` is what an earlier run decided."""
    _check_presence(inputs, found.has_forecast)
    resolved, context = _decide(inputs, found, counts)
    _warn_of_hierarchy(inputs)
    for message in found.input_warnings.warnings():
        warn(message)
    wide = found.input_warnings.wide_uppers.describe(inputs.sorted.series)
    if wide and (too_sure := advice.about_wide_uppers(context, wide)):
        warn(too_sure)
    return replace(resolved, usable_methods=advice.usable_methods(context))


def decide(
    inputs: Inputs, found: InputSummary, counts: Mapping[str, bool] | None = None
) -> ResolvedSettings:
    """The part of `resolve_settings` that holds for a summary of any part of the base."""
    return _decide(inputs, found, counts)[0]


def _decide(
    inputs: Inputs, found: InputSummary, counts: Mapping[str, bool] | None
) -> tuple[ResolvedSettings, MethodContext]:
    settings, names = inputs.settings, inputs.sorted.series
    counts = _decide_counts(inputs, found, counts or {})
    families = inputs.families.values.reshape(-1, len(names))
    families = np.array(list(dict.fromkeys(map(tuple, families))), dtype=object)
    by_values = np.array([counts.get(name, settings.counts is not False) for name in names])
    is_count = np.zeros(families.shape, bool)
    for name, family in FAMILIES.items():
        is_count |= (families == name) & (by_values if family.counts is None else family.counts)

    nesting = Nesting(inputs.sorted)
    tabulated = (is_count | (nesting.sums_of_counts(is_count) & (families != "gaussian"))).any(
        axis=0
    )
    span = np.where(tabulated, found.span, 0.0)
    usual_span = float(np.where(tabulated, found.workload.mean_span, 0.0).sum())
    context = MethodContext(
        nesting,
        settings,
        families,
        is_count,
        found.mean,
        found.reach,
        span,
        usual_span,
        inputs.source,
        inputs.has_residuals,
        "covariance" in inputs.base,
    )
    _check_joint(context)
    for method in settings.methods:
        try:
            method.check_job(context)
        except InputError as error:
            raise InputError(f"methods: {error}{advice.after_refusal(method, context)}") from None
    _check_spans(inputs, span)

    seconds = sum(method.seconds(context) for method in settings.methods)
    if any(beta != 2 for beta in settings.energy_betas):
        seconds += 8e-9 * settings.energy_samples * len(names) * len(settings.reconcilers)
    seconds += 1e-8 * usual_span + 2e-6 * len(names) * len(settings.reconcilers)
    resolved = ResolvedSettings(
        inputs.hierarchy, settings, counts, inputs.actual_dims, float(seconds)
    )
    return resolved, context


def _check_presence(inputs: Inputs, has_forecast: np.ndarray) -> None:
    names, n_uppers = inputs.sorted.series, len(inputs.sorted.uppers)
    if absent := [names[n_uppers + i] for i in np.flatnonzero(~has_forecast[n_uppers:])]:
        raise InputError(
            f"{inputs.source}: there is no forecast at all for the bottom series "
            f"{listing(absent)}. Add its forecasts, or take it out of the hierarchy."
        )
    if empty := [names[upper] for upper in np.flatnonzero(inputs.has_family & ~has_forecast)]:
        warn(f"{listing(empty)} has a family, but no forecast of that family at any time.")


def _decide_counts(
    inputs: Inputs, found: InputSummary, earlier: Mapping[str, bool]
) -> dict[str, bool]:
    counts, forced = dict(earlier), inputs.settings.counts
    for series in np.flatnonzero(found.has_values):
        name, whole = inputs.sorted.series[series], not found.not_counts[series]
        if forced is None and earlier.get(name) and not whole:
            raise InputError(
                f"{inputs.source}: {name!r} was taken as counts, but now has a value that is "
                "negative or not whole. Correct it, or start again with `counts` set."
            )
        counts.setdefault(name, whole if forced is None else forced)
    return counts


def _check_joint(context: MethodContext) -> None:
    n_uppers = context.nesting.n_uppers
    others = ~np.isin(context.families[:, n_uppers:], ("samples", ""))
    for mix, bottom in np.argwhere(others & context.settings.joint)[:1]:
        series = n_uppers + bottom
        raise InputError(
            f"joint: every bottom must be given as samples, but {context.name(series)!r} "
            f"is {context.families[mix, series]}. Leave `joint` out."
        )


def _check_spans(inputs: Inputs, span: np.ndarray) -> None:
    remedy = "Give counts so large as Gaussians; for samples or quantiles, set `counts: false`."
    if span.max() > MAX_SPAN:
        raise InputError(
            f"{inputs.source}: {inputs.sorted.series[span.argmax()]!r} is spread over "
            f"{span.max():,.0f} counts, past the limit of {MAX_SPAN:,}. {remedy}"
        )
    if span.sum() > MAX_TABLE_ENTRIES:
        raise InputError(
            f"{inputs.source}: one reconciliation is spread over {span.sum():,.0f} counts in all, "
            f"past the limit of {MAX_TABLE_ENTRIES:,}. {remedy}"
        )


def _warn_of_hierarchy(inputs: Inputs) -> None:
    names, methods = inputs.sorted.series, inputs.settings.methods
    named = inputs.has_family
    if twins := [pair for pair in Nesting(inputs.sorted).twins() if named[list(pair)].all()]:
        others = f" (and so are {len(twins) - 1:,} more pairs)" if twins[1:] else ""
        warn(
            f"{names[twins[0][0]]!r} and {names[twins[0][1]]!r} are the same sum{others}. If both "
            "carry one forecast, it is counted twice: leave one of them out."
        )
    if (
        "covariance" in inputs.base
        and methods
        and not any(m.uses_given_covariance for m in methods)
    ):
        warn("the variable covariance is not used. To use it, give a method `covariance: given`.")

"""What is decided once for a whole job, and the refusals that come before any work."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from daskrecon.core.errors import InputError, listing, warn
from daskrecon.core.limits import MAX_SPAN, MAX_TABLE_ENTRIES
from daskrecon.datasets.source_layout import SourceLayout
from daskrecon.distributions.families import FAMILIES
from daskrecon.engine.activity import varies
from daskrecon.engine.block import Structures, label_text
from daskrecon.engine.checks import InputSummary, no_result
from daskrecon.engine.dataset import Inputs
from daskrecon.engine.settings import Settings
from daskrecon.engine.warnings import about_input
from daskrecon.hierarchy import Hierarchy
from daskrecon.hierarchy.nesting import Nesting
from daskrecon.hierarchy.structure import Structure
from daskrecon.methods import METHODS, after_refusal, usable_methods
from daskrecon.methods.batch import MethodContext


@dataclass(frozen=True)
class ResolvedSettings:
    hierarchy: Hierarchy  # in the user's order
    settings: Settings
    counts: dict[str, bool]  # for the series given as samples or quantiles
    actual_dims: tuple[str, ...]
    seconds_each: float
    usable_methods: tuple[str, ...] = ()  # methods that accept this job, which advice may suggest
    unexpected_negatives: str = ""  # "means" or "quantiles", if negative ones call for a warning


def resolve_settings(
    inputs: Inputs, found: InputSummary, counts: Mapping[str, bool] | None = None
) -> ResolvedSettings:
    """Check the job, and decide what holds for all its blocks.

    `found` summarises the whole base. `counts` is what an earlier run decided.
    """
    _check_presence(inputs, found)
    _check_shared_samples(inputs)
    seen = found.input_warnings
    if counts is None and seen.forecast_gaps.times and not seen.complete:
        raise no_result(inputs)
    no_longer = _about_former_counts(inputs, found, counts or {})
    try:
        resolved = decide(inputs, found, counts)
    except InputError as error:
        raise InputError(f"{error} {no_longer}") if no_longer else error from None
    if no_longer:
        warn(f"{no_longer} Until then it is continuous, and all results are computed again.")
    usable, contexts = tuple(METHODS), []
    for _, context in _contexts(inputs, found, resolved.counts, found.structures.sample()):
        usable = tuple(name for name in usable_methods(context) if name in usable)
        contexts.append(context)
    for message in about_input(inputs, seen, contexts):
        warn(message)
    signed = not contexts or contexts[-1].first_weighted_upper(negative=True)
    negatives = "" if signed else found.input_warnings.unexpected_negatives
    return replace(resolved, usable_methods=usable, unexpected_negatives=negatives)


def decide(
    inputs: Inputs, found: InputSummary, counts: Mapping[str, bool] | None = None
) -> ResolvedSettings:
    """The checks and decisions of `resolve_settings` that also work on a part of the base."""
    counts, seconds = _decide_counts(inputs, found, counts or {}), []
    for time, context in _contexts(inputs, found, counts, found.structures):
        try:
            _check(context)
        except InputError as error:
            when = "" if time is None else f"at {inputs.settings.time_name} {label_text(time)}: "
            raise InputError(f"{when}{error}") from None
        seconds.append(_seconds(context))
    seconds_each = float(np.mean(seconds or [0.0]))
    return ResolvedSettings(
        inputs.hierarchy, inputs.settings, counts, inputs.actual_dims, seconds_each
    )


def _contexts(
    inputs: Inputs, found: InputSummary, counts: Mapping[str, bool], structures: Structures
) -> Iterator[tuple[np.generic | None, MethodContext]]:
    """Yield the methods' context for each structure, with a time at which that structure holds.

    The time is None if the job has only one structure.
    """
    settings, names = inputs.settings, inputs.sorted.series
    all_families = inputs.families.values.reshape(-1, len(names))
    all_families = np.array(list(dict.fromkeys(map(tuple, all_families))), dtype=object)
    all_counts = np.zeros(all_families.shape, bool)
    for name in FAMILIES.keys() & set(all_families.flat):
        own: np.ndarray | bool | None = FAMILIES[name].counts
        if own is None:
            own = np.array([counts.get(series, settings.counts is not False) for series in names])
        all_counts |= (all_families == name) & own

    n_residuals = inputs.base.sizes.get("residual_time", 0)
    n_with_residuals = _n_with_residuals(inputs)
    for time, (hierarchy, series) in _occurring(inputs, structures):
        if not hierarchy.uppers:
            continue  # there is nothing to reconcile, so no method runs
        nesting, families, is_count = (
            Nesting(hierarchy),
            all_families[:, series],
            all_counts[:, series],
        )
        tabulated = is_count | (nesting.sums_of_counts(is_count) & (families != "gaussian"))
        tabulated = tabulated.any(axis=0)
        mean_span = np.broadcast_to(found.workload.mean_span, len(names))[series]
        context = MethodContext(
            nesting,
            settings,
            families,
            is_count,
            found.mean[series],
            found.reach[series],
            np.where(tabulated, found.span[series], 0.0),
            float(np.where(tabulated, mean_span, 0.0).sum()),
            inputs.source,
            inputs.has_residuals,
            "covariance" in inputs.base,
            inputs.has_actuals,
            all_series=names,
            point_without_errors=found.bare[series],
            pinned=found.pinned[series],
            n_residuals=settings.error_window if inputs.past_errors else n_residuals,
            n_with_residuals=min(n_with_residuals, nesting.n_series),
        )
        yield time, context


def _n_with_residuals(inputs: Inputs) -> int:
    """Judged by the last time of the residuals, which is good enough for a cost."""
    used = any(method.uses_residuals for method in inputs.settings.methods)
    if inputs.past_errors or not (used and inputs.base.sizes.get("residual_time")):
        return len(inputs.sorted.series)
    residual = inputs.base.variables["residual"]
    last = residual[{dim: -1 for dim in residual.dims if dim != "series"}]
    return int(np.isfinite(last.compute(scheduler="synchronous").values).sum())


def _occurring(
    inputs: Inputs, structures: Structures
) -> Iterator[tuple[np.generic | None, Structure]]:
    if structures.first_time:
        return structures.each(inputs.sorted)
    # The hierarchy is fixed, or no forecast was read. The last time then stands for all.
    last = inputs.base["time"].values[-1:]
    return ((None, structure) for _, structure in inputs.sorted._structures(last))


def _check(context: MethodContext) -> None:
    _check_joint(context)
    _check_count_points(context)
    for method in context.settings.methods:
        try:
            method.check_job(context)
        except InputError as error:
            raise InputError(f"methods: {error}{after_refusal(method, context)}") from None
    _check_spans(context)


def _seconds(context: MethodContext) -> float:
    settings = context.settings
    cells = context.nesting.n_series * len(settings.reconcilers)
    seconds = sum(method.seconds(context) for method in settings.methods)
    seconds += 4e-9 * context.energy_draws * cells
    return seconds + 1.6e-8 * context.usual_span + 2e-6 * cells


def _check_presence(inputs: Inputs, found: InputSummary) -> None:
    names, n_uppers, lacking = inputs.sorted.series, len(inputs.sorted.uppers), ~found.has_forecast
    if varies(inputs.hierarchy, inputs.settings):
        if lacking.all():
            raise InputError(
                f"{inputs.source}: there is no forecast for a series that is active at its time. "
                "Check the times of the forecasts, and any valid_from and valid_to."
            )
        lacking &= found.active
    absent = [names[n_uppers + i] for i in np.flatnonzero(lacking[n_uppers:])]
    needed = [method.needs_bottom_forecasts for method in inputs.settings.methods] or [True]
    if absent and inputs.settings.absent == "missing" and any(needed):
        raise InputError(
            f"{inputs.source}: there is no forecast at all for the bottom series "
            f"{listing(absent)}. Add its forecasts, or take it out of the hierarchy. If it does "
            "not exist yet, set `absent: inactive`. Only proportions with `shares: history` or "
            "`mean_share` needs no forecasts of the bottoms."
        )
    if empty := [names[upper] for upper in np.flatnonzero(inputs.has_family & lacking)]:
        warn(f"{listing(empty)} has a family, but no forecast of that family at any time.")


def _decide_counts(
    inputs: Inputs, found: InputSummary, earlier: Mapping[str, bool]
) -> dict[str, bool]:
    """Samples or quantiles are counts if `counts` says so, or else if all so far were whole."""
    counts, forced = dict(earlier), inputs.settings.counts
    for series in np.flatnonzero(found.has_values):
        name = inputs.sorted.series[series]
        counts[name] = earlier.get(name, True) and not found.not_counts[series]
    return counts if forced is None else dict.fromkeys(counts, forced)


def _about_former_counts(inputs: Inputs, found: InputSummary, earlier: Mapping[str, bool]) -> str:
    counts = _decide_counts(inputs, found, earlier)
    changed = [name for name, was in earlier.items() if was and not counts[name]]
    if not changed or inputs.settings.counts is not None:
        return ""
    return (
        f"{listing(changed)} was taken as counts, but now has a value that is negative or not "
        "whole. If it is a count, set `counts: true` to round it; the store keeps its history."
    )


def _check_shared_samples(inputs: Inputs) -> None:
    if inputs.settings.joint and SourceLayout.of(inputs.base).unshared_samples:
        raise InputError(
            f"{inputs.source}: no two series share a `sample` in the tables, so these are not "
            "joint draws. Leave `joint` out."
        )


def _check_joint(context: MethodContext) -> None:
    n_uppers = context.nesting.n_uppers
    others = ~np.isin(context.families[:, n_uppers:], ("samples", ""))
    if context.settings.joint and others.any():
        mix, bottom = np.argwhere(others)[0]
        series = n_uppers + bottom
        raise InputError(
            f"joint: every bottom must be given as samples, but {context.name(series)!r} "
            f"is {context.families[mix, series]}. Leave `joint` out."
        )


def _check_count_points(context: MethodContext) -> None:
    if series := context.first_bare_point("nbinom_point"):
        raise InputError(
            f"{context.source}: the family nbinom needs a spread, but {series!r} has only a mean, "
            "and no errors. Give it `size`, `alpha`, `sigma` or intervals; or give residuals, or "
            "`residuals: past_errors`; or set `family: poisson`."
        )


def _check_spans(context: MethodContext) -> None:
    span = context.span
    remedy = "Give counts so large as Gaussians; for samples or quantiles, set `counts: false`."
    if span.max() > MAX_SPAN:
        raise InputError(
            f"{context.source}: {context.name(int(span.argmax()))!r} is spread over "
            f"{span.max():,.0f} counts, past the limit of {MAX_SPAN:,}. {remedy}"
        )
    if span.sum() > MAX_TABLE_ENTRIES:
        raise InputError(
            f"{context.source}: one reconciliation is spread over {span.sum():,.0f} counts in all, "
            f"past the limit of {MAX_TABLE_ENTRIES:,}. {remedy}"
        )

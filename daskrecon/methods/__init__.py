"""The table of methods. A method's module is imported only when a config names it."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

from daskrecon.core.errors import InputError, suggest
from daskrecon.core.options import our_way
from daskrecon.methods.method import Method

if TYPE_CHECKING:
    from daskrecon.methods.batch import MethodContext


# Each name is also that of the module in this package which holds the class.
METHODS = {
    "bottom_up": "BottomUp",
    "importance": "Importance",
    "exact": "Exact",
    "mcmc": "Mcmc",
    "top_down": "TopDown",
    "proportions": "Proportions",
    "gaussian": "Gaussian",
    "projection": "Projection",
    "student_t": "StudentT",
}


def method_class(name: str) -> type[Method]:
    return getattr(import_module(f"daskrecon.methods.{name}"), METHODS[name])


def parse_method(given: Any) -> Any:
    """A method from its name, or from a mapping with its options, as a config gives them."""
    given = {"name": given} if isinstance(given, str) else given
    if isinstance(given, Method):
        return given
    if not isinstance(given, Mapping) or "name" not in given:
        # hierarchicalforecast's reconcilers are objects, some with an attribute `method`.
        theirs = our_way(f"{type(given).__name__} {getattr(given, 'method', '')}")
        raise ValueError(
            f"give a method's name, or a mapping with the key `name` and its options.{theirs}"
        )
    name = given["name"]
    if not isinstance(name, str) or name not in METHODS:
        raise ValueError(
            f"unknown method {name!r}.{our_way(name) or suggest(name, METHODS)} "
            f"The methods are {', '.join(METHODS)}."
        )
    return method_class(name).model_validate({"label": name, **given})


# ---
# Advice that names methods. A method is named only if its own checks accept the job.


def usable_methods(context: MethodContext) -> tuple[str, ...]:
    """The names of the methods that accept this job with their default options."""
    usable = []
    unforecast = (context.families[:, context.nesting.n_uppers :] == "").all(axis=0).any()
    for name in METHODS:
        method = parse_method(name)
        if method.needs_bottom_forecasts and unforecast and context.settings.absent == "missing":
            continue
        if method.uses_past_actuals and not context.has_actuals:
            continue
        try:
            method.check_job(context)
        except InputError:
            continue
        usable.append(name)
    return tuple(usable)


def class_of(name: str) -> type[Method]:
    """The class that holds a method's advice. An unknown name gets the default advice."""
    return method_class(name) if name in METHODS else Method


def either(names: Sequence[str]) -> str:
    """As in "exact, top_down or gaussian"."""
    return " or ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def after_refusal(refused: Method, context: MethodContext) -> str:
    """The sentence that ends a refusal, with a space before it."""
    others = [name for name in usable_methods(context) if name != refused.name]
    return f" This job can use {either(_best_first(others))}." if others else ""


def about_flag(flag: str, names: Collection[str], usable: Sequence[str]) -> str:
    """What to do about a flag that these methods raised, as a clause with no full stop."""
    kinds = [class_of(name) for name in names]
    raising = [kind for kind in kinds if flag in kind.flag_advice]
    advice = raising[0].flag_advice[flag] if raising else _FLAG_ADVICE[flag]
    if flag != "low_ess":
        return advice
    # Other ways to the same answer come first, and then methods that cannot raise the flag.
    same = [name for kind in raising for name in (kind.estimates, *kind.fallbacks)]
    others = [
        name
        for name in _best_first(usable)
        if flag not in class_of(name).flag_advice and class_of(name).offers
    ]
    instead = [name for name in dict.fromkeys([*same, *others]) if name and name in usable]
    return f"{advice}, or use {either(instead)}" if instead else advice


_FLAG_ADVICE = {
    "low_ess": "the result rests on few effective draws, so it is noisy. Take more draws",
    "incompatible": "the base forecasts rule each other out, so there is no result to score. "
    "Widen those that are too sure",
    "missing_forecast": "a bottom series had no forecast, so there is no result to score",
    "pending": "the job has not reached it yet",
}


def about_wide_uppers(context: MethodContext, found: str) -> str | None:
    """The warning for methods that will be too sure, given a finding about the forecasts."""
    affected = [m.label for m in context.settings.methods if m.assumes_independence(context)]
    if not affected:
        return None
    better = [name for name in usable_methods(context) if class_of(name).infers_dependence]
    given = {method.name for method in context.settings.methods}
    remedy = "Check the coverage in `daskrecon summary` once there are actuals."
    if better:
        verb = "Prefer" if given.intersection(better) else "Use the method"
        remedy = f"{verb} {either(better)}, which allows for that."
    return (
        f"the intervals of {' and '.join(affected)} are likely to be too narrow. {found} That "
        "suggests that the bottoms' errors move together, but conditioning takes them as "
        f"independent. {remedy}"
    )


def about_the_floor(context: MethodContext) -> str | None:
    """The warning for methods that take each bottom as max(0, X), where that adds much."""
    affected = [method.label for method in context.settings.methods if method.floor_raises_means]
    if not (affected and context.settings.nonnegative and context.raised_by_floor > 0.1):
        return None
    return (
        f"with `nonnegative`, {' and '.join(affected)} will forecast too much for the series near "
        f"0. Raising the bottoms' negative values to 0 adds about {context.raised_by_floor:.0%} to "
        "their summed mean. Use the method projection, whose floor moves no mean, or for counts "
        "`family: nbinom`."
    )


def for_narrow_intervals(
    tried: Mapping[str, str], sound: Sequence[str], usable: Sequence[str], past_errors: bool
) -> str:
    """What to use in place of a method whose intervals proved too narrow.

    `tried` gives the method's name for each label that was scored, and `sound` the labels whose
    coverage held, best first.
    """
    if offering := [label for label in sound if class_of(tried[label]).offers]:
        return f"The intervals of {offering[0]} held up."
    untried = [
        f"{name}{' with past_errors as residuals' * kind.needs_errors}, which {kind.offers}"
        for name in _best_first(usable)
        if (kind := class_of(name)).offers
        and (name not in tried.values() or (kind.needs_errors and not past_errors))
    ]
    return f"Try {'; or '.join(untried[:2])}." if untried else "Do not rely on its intervals."


def _best_first(names: Sequence[str]) -> list[str]:
    """Methods that allow for dependence with no history are the safest to suggest."""
    return sorted(names, key=lambda name: not class_of(name).infers_dependence)

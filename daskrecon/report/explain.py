"""The command `explain`: one reconciliation in words and numbers."""

import math
from collections.abc import Iterator

import numpy as np

from daskrecon.core.flags import Effect, Status
from daskrecon.datasets.schema import WEIGHT
from daskrecon.datasets.summaries import variance_moves
from daskrecon.history import FEWEST_PAST_ERRORS
from daskrecon.report.output import Cell, TextTable, checked_output, say, show, write_whole
from daskrecon.report.results import Filters, Source
from daskrecon.report.selected_forecast import SelectedForecast, open_selected
from daskrecon.report.wording import joined, number, printable

_MOST_SERIES = 12
_CHOOSE = "Choose others with --series."
_EFFECT_WORDS = {
    Effect.combination: "a combination: it lies between the two",
    Effect.shift_down: "a shift down: it lies below both",
    Effect.shift_up: "a shift up: it lies above both",
}


def print_explanation(source: Source, time: str, filters: Filters, output: str | None) -> None:
    target = checked_output(output, ".png", ".svg", ".pdf") if output else None
    selected = open_selected(source, time, filters)
    shown = selected.series if "series" in filters.labels else selected.series[:_MOST_SERIES]
    say(selected.title, bold=True)
    for label in selected.values["reconciler"].values[1:]:
        say()
        say(f"{printable(label)}: {selected.status(label).name}", bold=True)
        for sentence in _story(selected, label):
            say(sentence, bullet=True)
    show(_table(selected, shown, "forecast_mean"))
    show(_table(selected, shown, "forecast_variance"))
    if selected.store.settings.combine:
        show(_weights(selected, shown))
    if len(shown) < len(selected.series):
        say(f"These are {len(shown)} of {len(selected.series):,} series. {_CHOOSE}")
    if target:
        from daskrecon.report.charts import rendered
        from daskrecon.report.distribution_chart import MOST_PANELS, chart

        write_whole(target, rendered(chart(selected), target.suffix[1:].lower()))
        say()
        if len(selected.series) > MOST_PANELS:
            say(f"The picture has the first {MOST_PANELS} series. {_CHOOSE}")
        say(f"The distributions are drawn in {target}")


def _story(selected: SelectedForecast, label: str) -> Iterator[str]:
    status, own = selected.status(label), selected.values.sel(reconciler=label)
    if status != Status.ok:
        meaning = selected.results.flag_meaning(status.name, [label])
        yield f"{meaning[0].upper()}{meaning[1:]}."
    if status not in (Status.ok, Status.low_ess):
        return
    log_coherence, ess, dropped, residuals = (
        float(own[name]) for name in ("log_coherence", "ess", "dropped_mass", "n_residuals")
    )
    if not math.isnan(log_coherence):
        yield (
            f"p_c = {_from_log(log_coherence)}: the probability (a density, if continuous) that "
            "the base forecasts add up. The lower it is, the more they disagree."
        )
    if not math.isnan(ess):
        taken = getattr(selected.method(label), "draws", selected.store.settings.samples)
        yield f"ESS = {ess:,.0f} effective draws, of {taken:,}."
    if dropped >= 1e-6:
        yield f"{100 * dropped:.3g}% of the uppers' forecast was out of the bottoms' reach."
    if not math.isnan(residuals) and hasattr(selected.method(label), "shares"):
        yield f"Each bottom's share comes from at least {residuals:,.0f} past actuals."
    elif (
        selected.store.past_errors
        and residuals < FEWEST_PAST_ERRORS
        and selected.method(label).name != "student_t"
    ):
        yield f"Too few past errors ({residuals:,.0f}) to learn how the series move together."
    elif not math.isnan(residuals):
        yield f"{residuals:,.0f} past errors were used to learn how the series move together."
    yield _mean_story(selected, label)
    yield _variance_story(selected, label)


def _from_log(logarithm: float) -> str:
    """exp(logarithm) as text. Forecasts that disagree can make it too small for a float."""
    if abs(logarithm) < 700 or math.isinf(logarithm):
        return f"{math.exp(logarithm):.3g}"
    exponent, fraction = divmod(logarithm / math.log(10), 1)
    return f"{10**fraction:.2f}e{exponent:+.0f}"


def _mean_story(selected: SelectedForecast, label: str) -> str:
    at, values = selected.series[0], selected.values
    own = values.sel(reconciler=label).isel(series=at)
    name, mean = printable(selected.names[at]), float(own["forecast_mean"])
    base, bottom_up = values["forecast_mean"].values[0, at], selected.bottom_up_mean[at]
    if math.isnan(base):
        return f"{name} has no base forecast. Its reconciled mean is {number(mean)}."
    effect = Effect(int(own["effect"]))
    if effect == Effect.none:
        return f"The mean of {name} went from {number(base)} to {number(mean)}."
    text = (
        f"The mean of {name} is {number(mean)}, against {number(base)} from its base forecast "
        f"and {number(bottom_up)} bottom-up."
    )
    method = selected.method(label)
    if method.keeps_bottoms:
        return f"The mean of {name} is the bottoms' sum, {number(mean)}; base says {number(base)}."
    text += f" That is {_EFFECT_WORDS[effect]}."
    if effect != Effect.combination and method.why_shift:
        text += " " + method.why_shift.format(side="low" if effect == Effect.shift_down else "high")
    return text


def _variance_story(selected: SelectedForecast, label: str) -> str:
    variance = selected.values["forecast_variance"]
    base, own = variance.values[0], variance.sel(reconciler=label).values
    fell, rose = variance_moves(base, own)
    if fell.any() and fell[base > 0].all():
        return "Every variance fell."
    n_series = selected.uppers.size + selected.bottoms.size
    text = f"The variance fell for {fell.sum():,} of {n_series:,} series"
    if not rose.any():
        return f"{text}, and rose for none."
    risen = np.flatnonzero(rose)
    risen = risen[np.argsort((base - own)[risen], kind="stable")]
    changes = [
        f"{printable(selected.names[at])} ({number(base[at])} to {number(own[at])})" for at in risen
    ]
    return f"{text}. It rose for {joined(changes)}."


def _table(selected: SelectedForecast, shown: list[int], name: str) -> TextTable:
    values, is_mean = selected.values, name == "forecast_mean"
    columns = dict(
        zip(map(printable, values["reconciler"].values), values[name].values, strict=True)
    )
    pairs = list(columns.items())
    if is_mean:
        if not any(selected.method(r).keeps_bottoms for r in values["reconciler"].values[1:]):
            pairs.insert(1, ("bottom-up", selected.bottom_up_mean))
        pairs.append(("actual", values["actual"].values))
    rows = [
        ([printable(selected.names[at])], [Cell(number(own[at])) for _, own in pairs])
        for at in shown
    ]
    total = values.sizes["series"]
    note = f"{len(shown)} of {total:,} series. Name others with --series."
    return TextTable(
        "Means" if is_mean else "Variances",
        note if is_mean and len(shown) < total else "",
        ["series"],
        [heading for heading, _ in pairs],
        rows,
    )


def _weights(selected: SelectedForecast, shown: list[int]) -> TextTable:
    at = {dim: selected.values[dim].values for dim in ("time", *selected.extra) if dim != "model"}
    weights = (
        selected.store.dataset[WEIGHT.name].sel(at).isel(series=shown).dropna("model", how="all")
    )
    notes = {
        "learned": "From each model's CRPS on the actuals that were known at the origin.",
        "mean": "The models that forecast a series count alike.",
        "median": "These models take part in the median of each quantile.",
    }
    rows = [
        (
            [printable(selected.names[series])],
            [Cell("" if np.isnan(w) else f"{w:.1%}") for w in own],
        )
        for series, own in zip(shown, weights.values.T, strict=True)
    ]
    models, note = weights["model"].values, notes[selected.store.settings.combine.weights]
    return TextTable("Weights in `combined`", note, ["series"], [*map(printable, models)], rows)

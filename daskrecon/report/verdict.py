"""Which forecasts to use, why, and what to beware of.

Methods are ranked by their mean CRPS over base's, averaged over the levels of the hierarchy, so
that neither the largest series nor the most numerous decide. A method whose intervals cover far
less often than base's must lead by a clear margin to be chosen.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from daskrecon.core.errors import counted
from daskrecon.methods import about_flag, class_of, for_narrow_intervals
from daskrecon.report.statistics import LevelSkill, Statistics, level_skills, main_coverage, rows_of
from daskrecon.report.wording import change, joined, nominal, percent, printable

COVERAGE_DROP = 0.05  # below both the nominal coverage and base's
LEAST_FOR_COVERAGE = 20  # forecasts
MOST_LEVELS_NAMED = 6
NEGLIGIBLE_SKILL = 0.005
SMALL_SKILL = 0.02
NARROW_HANDICAP = 0.1  # the skill by which a method with too narrow intervals must lead


@dataclass(frozen=True)
class Verdict:
    choice: str | None  # a reconciler, or None if nothing has been scored
    headline: str
    reasons: list[str]
    cautions: list[str]
    too_narrow: frozenset[str] = frozenset()
    method: str | None = None  # the one to use if the forecasts must add up


def judge(
    statistics: Statistics,
    method_names: dict[str, str],
    past_errors: bool = False,
    usable: Sequence[str] = (),
    model: object | None = None,
) -> Verdict:
    """`method_names` gives the method behind each label, and `usable` those that may be advised.

    The headline names the `model`, if one is given.
    """
    labels = list(statistics.sums["reconciler"].values[1:])
    names = {label: method_names.get(label, label) for label in labels}
    skills = level_skills(statistics)
    flag_cautions = _flag_cautions(statistics, names, usable)
    if not labels:
        reason = "Add a method to the job's config, or to --method, to compare it with base."
        return Verdict(None, "There are only base forecasts here.", [reason], [])
    if not skills:
        reason = "No method has a forecast, a base forecast and an actual for the same time."
        return Verdict(None, "Nothing has been scored yet.", [reason], flag_cautions)

    ranking = _ranked({label: own.skill_of_means for label, own in skills.items()}, names)
    narrow = {label: row for label in ranking if (row := _worst_coverage(statistics, label))}
    merits = {
        label: own.skill_of_means - NARROW_HANDICAP * (label in narrow)
        for label, own in skills.items()
    }
    best = skills[_ranked(merits, names)[0]]
    sound = [label for label in ranking if label not in narrow]
    cautions = []
    if narrow:
        remedy = printable(for_narrow_intervals(names, sound, usable, past_errors), 1000)
        cautions = [_coverage_caution(statistics, row, names, remedy) for row in narrow.values()]

    choice, headline = _decide(statistics, best, narrow.get(best.reconciler), model)
    reasons = [_gain(statistics, best), *_where(statistics, best.reconciler)]
    reasons += _calibration(statistics, best.reconciler)
    if avoided := [printable(label) for label in narrow if label != best.reconciler]:
        reasons.append(f"Avoid {joined(avoided)}: the intervals are too narrow.")
    cautions += flag_cautions
    return Verdict(choice, headline, reasons, cautions, frozenset(narrow), best.reconciler)


def _ranked(merits: dict[str, float], names: dict[str, str]) -> list[str]:
    """Best first. Sampling noise does not lift a sampler above the method that it estimates."""

    def merit(label: str) -> tuple[float, bool]:
        tied = [
            theirs
            for other, theirs in merits.items()
            if other != label
            and 0 <= theirs - merits[label] <= NEGLIGIBLE_SKILL
            and class_of(names[other]).estimates == names[label]
        ]
        return max([merits[label], *tied]), bool(tied)

    return sorted(merits, key=merit, reverse=True)


def _decide(
    statistics: Statistics, best: LevelSkill, shortfall: Any, model: object | None
) -> tuple[str, str]:
    """The choice and the headline. `shortfall` is the row of coverage that is too low, if any."""
    label, method, skill = best.reconciler, printable(best.reconciler), best.skill_of_means
    shown = method if model is None else f"{printable(model)} with {method}"
    of_model = "" if model is None else f" of {printable(model)}"
    cost = f"its CRPS is {_against_base(best)}"
    if shortfall:
        narrow = (
            f"its {nominal(shortfall.coverage)} intervals held only "
            f"{percent(shortfall.paired_mean)} for {_level_name(statistics, shortfall)}"
        )
        if skill > NARROW_HANDICAP:
            return label, f"Use {shown}. It adds up and {cost}, but {narrow}."
        cost += f", {'but' if skill > 0 else 'and'} {narrow}"
    keep_base = f"Keep the base forecasts{of_model}. If they must add up, use {method}: {cost}."
    if shortfall:
        return "base", keep_base
    if math.isnan(best.skill_low):
        unsure = "Too few times to be sure. So far,"
        if skill >= 0:
            return label, f"{unsure} {shown} scores best."
        adding_up = f"{method} is the best that adds up: {cost}"
        return "base", f"{unsure} base{of_model} scores best, and {adding_up}."
    if best.skill_low > 0 and skill > NEGLIGIBLE_SKILL:
        return label, f"Use {shown}. It beats the base forecasts, and adds up."
    if skill > SMALL_SKILL:
        return label, f"Use {shown}. It adds up and scores better, though that could be chance."
    if skill < -(NEGLIGIBLE_SKILL if best.skill_high < 0 else SMALL_SKILL):
        return "base", keep_base
    return label, f"Use {shown}. It adds up, and scores about as well as base."


def _level_name(statistics: Statistics, row: Any) -> str:
    return printable(statistics.level_name(row.level))


def _against_base(own: LevelSkill) -> str:
    return f"{change(own.skill_of_means)} than base's".replace("unchanged than", "level with")


def _gain(statistics: Statistics, own: LevelSkill) -> str:
    text = f"With {printable(own.reconciler)}, the mean CRPS is {_against_base(own)}"
    if statistics.sums.sizes["level"] > 1:
        text += f", on average over the {statistics.levels_noun}"
    if math.isnan(own.skill_low):
        return f"{text}. An interval for that needs more scored times, or --start at the first."
    if change(own.skill_high) == change(own.skill_low) == "unchanged":
        return f"{text}."
    return f"{text} (95% interval: {change(own.skill_high)} to {change(own.skill_low)})."


def _where(statistics: Statistics, label: str) -> list[str]:
    rows = rows_of(statistics.levels, measure="crps", reconciler=label)
    places = [
        f"{change(row.skill_of_means)} for {_level_name(statistics, row)}"
        for row in rows
        if row.n_paired > 0
    ]
    if len(places) > MOST_LEVELS_NAMED:
        places[MOST_LEVELS_NAMED - 1 :] = [
            f"and the tables give {len(places) - MOST_LEVELS_NAMED + 1} more"
        ]
    return [f"By level, it is {'; '.join(places)}."] if len(places) > 1 else []


def _calibration(statistics: Statistics, label: str) -> list[str]:
    coverage = main_coverage(statistics.sums["coverage"].values)
    row, width = (
        rows_of(statistics.overall, measure=measure, reconciler=label, coverage=coverage)[0]
        for measure in ("covered", "interval_width")
    )
    growth = width.paired_mean / width.paired_base_mean - 1 if width.paired_base_mean else 0
    size = f"are {abs(growth):.0%} {'wider' if growth > 0 else 'narrower'} and "
    text = (
        f"Its {nominal(coverage)} intervals {size if abs(growth) >= 0.01 else ''}held "
        f"{percent(row.paired_mean)} of the actuals; base's held {percent(row.paired_base_mean)}."
    )
    if _falls_short(row.paired_base_mean, coverage, row.n_paired):
        text += " So the base forecasts are themselves too narrow."
    return [text]


def _falls_short(observed: float, expected: float, n: float) -> bool:
    if n < LEAST_FOR_COVERAGE:
        return False
    return expected - observed > max(COVERAGE_DROP, 2 * math.sqrt(expected * (1 - expected) / n))


def covers_too_little(row: Any) -> bool:
    """Whether coverage is well below both base's and the nominal.

    Intervals of small counts cover more than they claim, so a fall toward the nominal is no fault.
    """
    return _falls_short(row.paired_mean, min(row.paired_base_mean, row.coverage), row.n_paired)


def _worst_coverage(statistics: Statistics, label: str) -> Any:
    """The row of the level whose coverage is furthest below base's, or None if none is far below.

    Only the interval nearest to 90% is tested: of many intervals, one would fall short by chance.
    """
    coverage = main_coverage(statistics.sums["coverage"].values)
    rows = rows_of(statistics.levels, measure="covered", reconciler=label, coverage=coverage)
    short = filter(covers_too_little, rows)
    return max(short, key=lambda row: row.paired_base_mean - row.paired_mean, default=None)


def _coverage_caution(statistics: Statistics, row: Any, names: dict[str, str], remedy: str) -> str:
    why = class_of(names[row.reconciler]).why_too_narrow
    return (
        f"{printable(row.reconciler)}: coverage falls well below base's. For "
        f"{_level_name(statistics, row)}, its {nominal(row.coverage)} intervals "
        f"held {percent(row.paired_mean)} of the actuals, against {percent(row.paired_base_mean)}. "
        f"{why}{' ' * bool(why)}{remedy}"
    )


def _flag_cautions(
    statistics: Statistics, names: dict[str, str], usable: Sequence[str]
) -> list[str]:
    counts = statistics.status_counts
    total = counted(counts.iloc[0].sum(), "reconciliation")
    return [
        f"{printable(label)}: {n:,} of {total} flagged {flag}: "
        f"{about_flag(flag, [names.get(str(label), '')], usable)}."
        for flag in ("low_ess", "incompatible")
        for label, n in counts[flag].items()
        if n
    ]

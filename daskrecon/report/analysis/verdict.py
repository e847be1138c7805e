"""Which forecasts to use, why, and what to beware of.

Methods are ranked by their mean CRPS over all series, against base. One whose intervals cover
far less often than base's is passed over, however well it scores.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from daskrecon.errors import counted
from daskrecon.methods import method_class
from daskrecon.report.analysis.bootstrap import skill_margin
from daskrecon.report.analysis.statistics import Statistics, main_coverage, rows_of
from daskrecon.report.wording import change, joined, nominal, percent, printable
from daskrecon.summaries.totals import N_PAIRED, PAIRED, PART

COVERAGE_DROP = 0.05  # below both the nominal coverage and base's
LEAST_FOR_COVERAGE = 20  # forecasts
NEGLIGIBLE_SKILL = 0.005
SMALL_SKILL = 0.02

FLAG_MEANINGS = {
    "low_ess": "a few draws carried nearly all the weight, so the result is noisy. "
    "Take more samples, or use exact or top_down",
    "incompatible": "the base forecasts rule each other out, so there is no result to score. "
    "Look for forecasts with no spread",
    "missing_forecast": "a bottom series had no forecast, so there is no result to score",
    "pending": "the job has not reached it yet",
}


@dataclass(frozen=True)
class Verdict:
    choice: str | None  # a reconciler, or None if nothing has been scored
    headline: str
    reasons: list[str]
    cautions: list[str]
    ranking: list[str] = field(default_factory=list)  # the scored methods, best first
    too_narrow: frozenset[str] = frozenset()

    @property
    def method(self) -> str | None:
        """The method to use if the forecasts must add up."""
        return min(self.ranking, key=lambda label: label in self.too_narrow, default=None)


def judge(
    statistics: Statistics, method_names: dict[str, str], past_errors: bool = False
) -> Verdict:
    rows = rows_of(statistics.overall, measure="crps")
    scored = {row.reconciler: row for row in rows[1:] if row.n_paired > 0}
    if len(rows) == 1:
        reason = "Add a method to the job's config, or to --method, to compare it with base."
        return Verdict(None, "There are only base forecasts here.", [reason], [])
    if not scored:
        reason = "No method has a forecast, a base forecast and an actual for the same time."
        return Verdict(None, "Nothing has been scored yet.", [reason], _flag_cautions(statistics))

    names = {label: method_names.get(label, label) for label in scored}
    ranking = _ranked({label: row.skill_of_means for label, row in scored.items()}, names)
    narrow = {label: row for label in ranking if (row := _worst_coverage(statistics, label))}
    sound = [label for label in ranking if label not in narrow]
    remedy = _remedy(names, sound, past_errors)
    cautions = [_coverage_caution(statistics, row, names, remedy) for row in narrow.values()]
    best = scored[(sound or ranking)[0]]
    choice, headline = _decide(best, bool(sound))
    reasons = [_gain(best), *_where(statistics, best.reconciler)]
    reasons += _calibration(statistics, best.reconciler)
    if len(sound) > 1:
        reasons.append(_runner_up(statistics, best, scored[sound[1]]))
    if narrow and sound:
        avoided = joined([printable(label) for label in narrow])
        reasons.append(f"Avoid {avoided}: the intervals are too narrow.")
    cautions += _flag_cautions(statistics)
    return Verdict(choice, headline, reasons, cautions, ranking, frozenset(narrow))


def _ranked(skills: dict[str, float], names: dict[str, str]) -> list[str]:
    """Best first, but sampling noise does not lift importance above the answer it estimates."""
    sampled = [skill for label, skill in skills.items() if names[label] == "importance"]

    def merit(label: str) -> tuple[float, bool]:
        own, is_exact = skills[label], names[label] == "exact"
        tied = [skill for skill in sampled if is_exact and skill - own <= NEGLIGIBLE_SKILL]
        return max([own, *tied]), is_exact

    return sorted(skills, key=merit, reverse=True)


def _decide(best: Any, sound: bool) -> tuple[str, str]:
    label, shown, skill = best.reconciler, printable(best.reconciler), best.skill_of_means
    if not sound:
        return "base", "Keep the base forecasts. Reconciling makes the intervals too narrow."
    if math.isnan(best.skill_low):
        leader = label if skill >= 0 else "base"
        return leader, f"Too few times to be sure. So far, {printable(leader)} scores best."
    if best.skill_low > 0 and skill > NEGLIGIBLE_SKILL:
        return label, f"Use {shown}. It beats the base forecasts, and adds up."
    if skill > SMALL_SKILL:
        return label, f"Use {shown}. It adds up and scores better, though that could be chance."
    if skill < -(NEGLIGIBLE_SKILL if best.skill_high < 0 else SMALL_SKILL):
        return "base", f"Keep the base forecasts. If they must add up, use {shown}."
    return label, f"Use {shown}. It adds up, and scores about as well as base."


def _against_base(row: Any) -> str:
    return f"{change(row.skill_of_means)} than base's".replace("unchanged than", "level with")


def _gain(row: Any) -> str:
    text = f"With {printable(row.reconciler)}, the mean CRPS is {_against_base(row)}"
    if math.isnan(row.skill_low):
        return f"{text}. An interval for that needs more scored times, or --start at the first."
    if change(row.skill_high) == change(row.skill_low) == "unchanged":
        return f"{text}."
    return f"{text} (95% interval: {change(row.skill_high)} to {change(row.skill_low)})."


def _where(statistics: Statistics, label: str) -> list[str]:
    rows = rows_of(statistics.levels, measure="crps", reconciler=label)
    places = [
        f"{change(row.skill_of_means)} for {printable(statistics.level_name(row.level))}"
        for row in rows
        if row.n_paired > 0
    ]
    return [f"By level, it is {joined(places, most=5)}."] if len(places) > 1 else []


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


def _runner_up(statistics: Statistics, best: Any, second: Any) -> str:
    name = printable(second.reconciler)
    if abs(best.skill_of_means - second.skill_of_means) <= NEGLIGIBLE_SKILL:
        return f"{name} scores the same, to within half a percent."
    text = f"Next is {name}, with a CRPS that is {_against_base(second)}."
    labels = list(statistics.sums["reconciler"].values)
    parts = statistics.summed("crps", ["reconciler", PART, "time"])
    ours, theirs = (parts[labels.index(row.reconciler)] for row in (best, second))
    if not np.array_equal(ours[N_PAIRED], theirs[N_PAIRED]):
        return f"{text} The two were not scored on the same forecasts."
    lead = 2 * (theirs[PAIRED] - ours[PAIRED]).sum() / (theirs[PAIRED] + ours[PAIRED]).sum()
    if lead <= skill_margin(ours[N_PAIRED], theirs[PAIRED], ours[PAIRED]):
        return f"{text} The gap between the two could be chance."
    return text


def _falls_short(observed: float, expected: float, n: float) -> bool:
    if n < LEAST_FOR_COVERAGE:
        return False
    return expected - observed > max(COVERAGE_DROP, 2 * math.sqrt(expected * (1 - expected) / n))


def covers_too_little(row: Any) -> bool:
    """Intervals of counts cover more than they claim, so a fall toward the nominal is no fault."""
    return _falls_short(row.paired_mean, min(row.paired_base_mean, row.coverage), row.n_paired)


def _worst_coverage(statistics: Statistics, label: str) -> Any:
    """The level at which coverage is furthest below base's, if it is well below.

    One interval decides. Among many, one would fall short by chance.
    """
    coverage = main_coverage(statistics.sums["coverage"].values)
    rows = rows_of(statistics.levels, measure="covered", reconciler=label, coverage=coverage)
    short = filter(covers_too_little, rows)
    return max(short, key=lambda row: row.paired_base_mean - row.paired_mean, default=None)


def _remedy(names: dict[str, str], sound: list[str], past_errors: bool) -> str:
    if kept := [label for label in sound if names[label] == "top_down"]:
        return f"{printable(kept[0])} keeps the upper forecast."
    untried = []
    if "top_down" not in names.values():
        untried.append("top_down, which keeps the upper forecast of counts or Gaussians")
    if not (past_errors and "gaussian" in names.values()):
        untried.append("gaussian with past_errors as residuals, which learns the correlations")
    return f"Try {', or '.join(untried)}." if untried else "Do not rely on its intervals."


def _coverage_caution(statistics: Statistics, row: Any, names: dict[str, str], remedy: str) -> str:
    name = names[row.reconciler]
    return (
        f"{printable(row.reconciler)}: coverage falls well below base's. For "
        f"{printable(statistics.level_name(row.level))}, its {nominal(row.coverage)} intervals "
        f"held {percent(row.paired_mean)} of the actuals, against {percent(row.paired_base_mean)}. "
        f"{method_class(name).why_too_narrow} {remedy}"
    )


def _flag_cautions(statistics: Statistics) -> list[str]:
    counts = statistics.status_counts
    total = counted(counts.iloc[0].sum(), "reconciliation")
    return [
        f"{printable(label)}: {n:,} of {total} flagged {flag}: {FLAG_MEANINGS[flag]}."
        for flag in ("low_ess", "incompatible")
        for label, n in counts[flag].items()
        if n
    ]

"""One ranking over all models and reconcilers, and the one verdict that follows from it.

Models skip times and series, so their mean scores cannot be compared. Each pair of entries is
compared on the forecasts that both made, with every level counting alike. An entry's relative
CRPS is the geometric mean of its ratios to all entries (Cramer et al., 2022).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from daskrecon.datasets.summaries import N_PAIRED, PART, TOTAL, N, group_codes, ratio
from daskrecon.report.overview import Overview
from daskrecon.report.results import COMBINED, ResultView
from daskrecon.report.statistics import level_skill, levels_alike, main_coverage, rows_of
from daskrecon.report.verdict import NEGLIGIBLE_SKILL, Verdict
from daskrecon.report.wording import change, joined, printable

_LARGEST_RATIO = 1e6  # against a perfect forecast, a ratio would be infinite


class Entry(NamedTuple):
    model: object | None
    reconciler: str
    relative_crps: float
    coverage: float  # of the interval nearest to 90%, over all its own forecasts
    n: int
    tied: bool  # whether it is within noise of the best entry, and is not that entry
    too_narrow: bool

    @property
    def name(self) -> str:
        label = printable(self.reconciler)
        return label if self.model is None else f"{printable(self.model)}/{label}"


@dataclass(frozen=True)
class Ranking:
    entries: list[Entry]  # best first; those with no score are left out
    leader: Overview  # of the model to use
    verdict: Verdict

    def is_chosen(self, entry: Entry) -> bool:
        return (entry.model, entry.reconciler) == (self.leader.model, self.verdict.choice)


def rank(results: ResultView, found: Sequence[Overview]) -> Ranking:
    """`found` has an overview for each model of the results."""
    n, crps = _shared_sums(results, found)
    theirs, own = (sums.sum(axis=0) for sums in levels_alike(crps.swapaxes(1, 2), crps))
    ratios = np.where(own == theirs, 1, np.nan_to_num(ratio(own, theirs), nan=np.inf))
    shared = n.sum(axis=(0, -1)) > 0
    logs = np.log(ratios.clip(1 / _LARGEST_RATIO, _LARGEST_RATIO))
    relative = np.exp(ratio((logs * shared).sum(axis=1), shared.sum(axis=1)))
    order = [at for at in np.argsort(relative, kind="stable") if shared[at, at]]
    if not order:
        return Ranking([], found[0], found[0].verdict)

    pairs = [(own, label) for own in found for label in ("base", *results.methods)]
    best, entries = order[0], []
    lead = {
        at: level_skill("", n[:, best, at], crps[:, at, best], crps[:, best, at]) for at in order
    }
    for at in order:
        # An interval that is unknown, for want of times, does not tell them apart either.
        apart = lead[at].skill_low > 0 and lead[at].skill_of_means > NEGLIGIBLE_SKILL
        tied = at != best and bool(shared[best, at]) and not apart
        entries.append(_entry(pairs[at][0], pairs[at][1], float(relative[at]), tied))

    # Each model stands for the forecasts that its own verdict advises.
    advised = [at for at in order if pairs[at][1] == (pairs[at][0].verdict.choice or "base")]
    chosen = (advised or order)[0]
    leader, reasons = pairs[chosen][0], []
    if rivals := [at for at in advised if pairs[at][0] is not leader and shared[chosen, at]]:
        at = rivals[0]
        gain = level_skill("", n[:, chosen, at], crps[:, at, chosen], crps[:, chosen, at])
        reasons.append(
            f"The next best model is {printable(pairs[at][0].model)}. On the forecasts that both "
            f"made, the CRPS of {printable(leader.model)} is {change(gain.skill_of_means)}."
        )
    if len(order) > 1:
        reasons.append(_about_noise(entries, not np.isnan(lead[order[1]].skill_low)))
    if strangers := [e.name for e, at in zip(entries, order, strict=True) if not shared[best, at]]:
        reasons.append(
            f"{entries[0].name} has no scored forecast in common with {joined(strangers)}, so the "
            "ranking cannot compare them directly."
        )
    reasons = [*reasons, *leader.verdict.reasons, *_about_combining(results)]
    return Ranking(entries, leader, replace(leader.verdict, reasons=reasons))


def _shared_sums(results: ResultView, found: Sequence[Overview]) -> tuple[np.ndarray, np.ndarray]:
    """The number of forecasts that two entries share, and the first one's CRPS over them.

    Both are stretch of time × entry × other entry × level. Entries run over models, and within
    a model over reconcilers.
    """
    parts = found[0].statistics.summed("crps", [PART, "time", "reconciler", "level"])
    size = len(found) * parts.shape[2]
    shape = (parts.shape[1], size, size, parts.shape[3])
    if len(found) == 1 and (parts[[N, N_PAIRED]] == parts[N, :, :1]).all():
        # All have the same forecasts as base, so the stored sums will do.
        n, crps = (np.broadcast_to(parts[part][:, :, None], shape) for part in (N, TOTAL))
        return n, crps
    n, crps = np.zeros(shape), np.zeros(shape)
    firsts, levels = results.sums["time"].values, group_codes(results.dataset)
    for start, block in results.blocks(["crps"], whole="model", copies=4):
        scores = block["crps"].transpose("time", "model", "reconciler", ..., missing_dims="ignore")
        times = start + np.arange(len(scores))
        stretches = np.searchsorted(firsts, times, side="right") - 1
        for place, level in enumerate(results.sums["level"].values):
            values = scores.values[..., levels == level].reshape(times.size, size, -1)
            known = np.isfinite(values)
            made = known.astype(float).swapaxes(1, 2)
            np.add.at(n[..., place], stretches, made.swapaxes(1, 2) @ made)
            np.add.at(crps[..., place], stretches, np.where(known, values, 0) @ made)
    return n, crps


def _entry(overview: Overview, label: str, relative_crps: float, tied: bool) -> Entry:
    statistics = overview.statistics
    coverage = main_coverage(statistics.sums["coverage"].values)
    (scored,) = rows_of(statistics.overall, measure="crps", reconciler=label)
    (covered,) = rows_of(statistics.overall, measure="covered", reconciler=label, coverage=coverage)
    narrow = label in overview.verdict.too_narrow
    return Entry(overview.model, label, relative_crps, covered.mean, int(scored.n), tied, narrow)


def _about_noise(entries: Sequence[Entry], enough_times: bool) -> str:
    best, tied = entries[0].name, [entry.name for entry in entries if entry.tied]
    if not enough_times:
        return f"With so few shared times, the lead of {best} could be noise."
    if tied:
        return f"{joined(tied)} {'are' if tied[1:] else 'is'} within noise of {best}."
    return f"The lead of {best} over every other entry is more than noise."


def _about_combining(results: ResultView) -> list[str]:
    whole = results.unfiltered
    models = whole.dataset["model"].values.tolist() if "model" in whole.extra else []
    if len(models) < 2 or COMBINED in models:
        return []
    return [
        f"Add `combine: learned` to the job to blend the {len(models)} models. A blend usually "
        "scores close to the best of them, and spares you the choice."
    ]

"""A method's CRPS against base's, with every level of the hierarchy weighing the same."""

from typing import NamedTuple

import numpy as np

from daskrecon.report.analysis.bootstrap import skill_margin
from daskrecon.report.analysis.statistics import Statistics
from daskrecon.scores.rules import skill
from daskrecon.summaries.totals import N_PAIRED, PAIRED, PAIRED_BASE, PART


class LevelSkill(NamedTuple):
    reconciler: str
    skill_of_means: float  # the skill that the mean over levels of (CRPS / base's) amounts to
    skill_low: float  # its 95% interval; NaN if there are too few times
    skill_high: float
    n: np.ndarray  # the number of scores in each stretch of time
    crps: np.ndarray  # the rescaled CRPS in each stretch


def level_skills(statistics: Statistics) -> dict[str, LevelSkill]:
    """By label, for the methods that have a score where base has one too."""
    sums = statistics.summed("crps", ["reconciler", PART, "time", "level"])
    found = {}
    for label, parts in zip(statistics.sums["reconciler"].values[1:], sums[1:], strict=True):
        n = parts[N_PAIRED].sum(axis=1)
        if not n.any():
            continue
        # Each level is rescaled so that base's CRPS sums to 1, or the method's if base is perfect.
        base_total, own_total = parts[PAIRED_BASE].sum(axis=0), parts[PAIRED].sum(axis=0)
        scale = np.where(base_total > 0, base_total, own_total)
        weights = np.divide(1, scale, out=np.zeros(scale.shape), where=scale > 0)
        base, own = parts[PAIRED_BASE] @ weights, parts[PAIRED] @ weights
        middle, margin = float(skill(base.sum(), own.sum())), float(skill_margin(n, base, own))
        low, high = np.clip([middle - margin, middle + margin], -2, 2).tolist()
        found[label] = LevelSkill(label, middle, low, high, n, own)
    return found

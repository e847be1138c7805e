"""From what the methods recorded to the result's arrays, each reconciler × row × ..."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from daskrecon.hierarchy import Hierarchy
from daskrecon.scores import rules
from daskrecon.scores.marginals import CRPS, MEAN, QUANTILES, VARIANCE
from daskrecon.scores.record import DIAGNOSTICS, Record

if TYPE_CHECKING:
    from daskrecon.settings import Settings


def _interval_ends(settings: "Settings") -> tuple[np.ndarray, np.ndarray]:
    outside = (1 - np.array(settings.coverages)) / 2
    return outside.round(15), (1 - outside).round(15)  # so that 0.9 gives 0.05 to the bit


def quantile_levels(settings: "Settings") -> np.ndarray:
    """Every level that some score needs."""
    return np.unique(np.concatenate([settings.quantiles, *_interval_ends(settings), [0.5]]))


def score(
    records: Sequence[Record], actual: np.ndarray, hierarchy: Hierarchy, settings: "Settings"
) -> dict[str, np.ndarray]:
    """The first record is that of base."""
    summary = np.stack([record.marginals.summary for record in records])
    levels, n_uppers = quantile_levels(settings), len(hierarchy.uppers)

    def quantiles(wanted: Sequence[float] | np.ndarray) -> np.ndarray:
        return summary[..., QUANTILES + levels.searchsorted(wanted)]

    mean, median = summary[..., MEAN], quantiles([0.5])[..., 0]
    lower, upper = map(quantiles, _interval_ends(settings))
    observed, coverages = actual[..., None], np.array(settings.coverages)
    squared_error = (actual - mean) ** 2

    # With β = 2 the energy score is the squared distance from the mean, and needs no draws.
    energy = np.repeat(squared_error.sum(axis=-1)[..., None], len(settings.energy_betas), axis=-1)
    energy[..., np.array(settings.energy_betas) != 2] = [record.joint.energy for record in records]
    scores = {
        "energy_score": energy,
        "interval_score": rules.interval_score(lower, upper, observed, coverages),
        "squared_error": squared_error,
        "absolute_error": np.abs(actual - median),
        "crps": summary[..., CRPS],
    }

    effect = np.zeros(mean.shape, np.int8)
    bottom_up = hierarchy.aggregate(mean[0, :, n_uppers:])[:, :n_uppers]
    effect[1:, :, :n_uppers] = rules.effect(
        mean[0, :, :n_uppers], bottom_up, mean[1:, :, :n_uppers]
    )
    diagnostics = np.stack([record.diagnostics.T for record in records], axis=1)
    arrays = dict(zip(DIAGNOSTICS, diagnostics, strict=True))
    return {
        **arrays,
        **scores,
        **{f"{name}_skill": rules.skill(values[0], values) for name, values in scores.items()},
        "forecast_mean": mean,
        "forecast_variance": summary[..., VARIANCE],
        "forecast_quantile": quantiles(settings.quantiles),
        "interval_width": upper - lower,
        "covered": rules.covered(lower, upper, observed),
        "coherent_absolute_error": np.abs(actual - hierarchy.aggregate(median[..., n_uppers:])),
        "effect": effect,
        "status": arrays["status"].astype(np.int8),
    }

"""From what the methods recorded to the result's arrays, each reconciler × row × ..."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from daskrecon.hierarchy import Hierarchy
from daskrecon.scores import rules
from daskrecon.scores.marginals import AT_ACTUAL, CRPS, MEAN, PIT, QUANTILES, VARIANCE
from daskrecon.scores.measures import MEASURES, SCORES, Predictions
from daskrecon.scores.record import DIAGNOSTICS, Record

if TYPE_CHECKING:
    from daskrecon.settings import Settings


def _interval_ends(settings: "Settings") -> tuple[np.ndarray, np.ndarray]:
    outside = (1 - np.array(settings.coverages)) / 2
    return outside.round(15), (1 - outside).round(15)  # so that 0.9 gives exactly 0.05


def quantile_levels(settings: "Settings") -> np.ndarray:
    """The levels of all quantiles that scores need: `quantiles`, interval ends and the median."""
    return np.unique(np.concatenate([settings.quantiles, *_interval_ends(settings), [0.5]]))


def score(
    records: Sequence[Record],
    actual: np.ndarray,
    hierarchy: Hierarchy,
    settings: "Settings",
    observed: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """The result's variables by name, from one record for each reconciler. Base comes first.

    `observed` is the part of each upper that is already past, which its bottoms do not hold.
    """
    summary = np.stack([record.marginals.summary for record in records])
    levels, n_uppers = quantile_levels(settings), len(hierarchy.uppers)

    def quantiles(wanted: Sequence[float] | np.ndarray) -> np.ndarray:
        return summary[..., QUANTILES + levels.searchsorted(wanted)]

    def summed(values: np.ndarray) -> np.ndarray:
        sums = hierarchy.aggregate(values[..., n_uppers:])
        return sums if observed is None else sums + observed

    mean, median = summary[..., MEAN], quantiles([0.5])[..., 0]
    lower, upper = map(quantiles, _interval_ends(settings))
    predictions = Predictions(
        actual=actual,
        mean=mean,
        median=median,
        summed_medians=summed(median),
        quantile_levels=np.array(settings.quantiles),
        quantiles=quantiles(settings.quantiles),
        coverages=np.array(settings.coverages),
        lower=lower,
        upper=upper,
        betas=np.array(settings.energy_betas),
        sampled_energy=np.stack([record.joint.energy for record in records]),
        crps=summary[..., CRPS],
        pit=summary[..., PIT],
        actual_probability=summary[..., AT_ACTUAL],
    )
    measured = {name: measure.compute(predictions) for name, measure in MEASURES.items()}

    effect = np.zeros(mean.shape, np.int8)
    bottom_up = summed(mean[0])[:, :n_uppers]
    effect[1:, :, :n_uppers] = rules.effect(
        mean[0, :, :n_uppers], bottom_up, mean[1:, :, :n_uppers]
    )
    diagnostics = np.stack([record.diagnostics.T for record in records], axis=1)
    arrays = dict(zip(DIAGNOSTICS, diagnostics, strict=True))
    return {
        **arrays,
        **measured,
        **{f"{name}_skill": rules.skill(measured[name][0], measured[name]) for name in SCORES},
        "forecast_mean": mean,
        "forecast_variance": summary[..., VARIANCE],
        "forecast_quantile": predictions.quantiles,
        "effect": effect,
        "status": arrays["status"].astype(np.int8),
    }

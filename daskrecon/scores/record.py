"""Where a method leaves its results. It hands over pmfs or draws, and only summaries are kept."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from daskrecon.core.flags import Status
from daskrecon.hierarchy import Hierarchy
from daskrecon.scores.marginals import AT_ACTUAL, CRPS, MEAN, PIT, QUANTILES, VARIANCE, Marginals
from daskrecon.scores.measures import MEASURES, SCORES, Predictions, effect_on_means, skill
from daskrecon.scores.sink import DrawSink

if TYPE_CHECKING:
    from daskrecon.engine.settings import Settings


STATUS, LOG_COHERENCE, ESS, DROPPED_MASS, N_RESIDUALS = range(5)
DIAGNOSTICS = ("status", "log_coherence", "ess", "dropped_mass", "n_residuals")


class Record(NamedTuple):
    """Output buffers for one method.

    They start as NaN, and `status` starts as ok for rows whose bottoms all have forecasts.
    """

    marginals: Marginals
    sink: DrawSink
    diagnostics: np.ndarray  # reconciliation × the names above

    def of_rows(self, rows: slice) -> "Record":
        """The same buffers for some rows only. Writing to them fills this record."""

        def cut(part: Any, *names: str) -> Any:
            return part._replace(**{name: getattr(part, name)[rows] for name in names})

        marginals = cut(self.marginals, "actual", "summary", "pmf")
        sink = cut(self.sink, "wanted", "actual", "energy", "kept")
        return Record(marginals, sink, self.diagnostics[rows])


def new_record(
    actual: np.ndarray,
    levels: np.ndarray,
    betas: Sequence[float],
    matrix: sparse.csr_array,
    draws: int,
    keep_draws: bool,
    counts: int,
) -> Record:
    """`counts` is how many probabilities of each series to keep."""

    def unknown(size: int) -> np.ndarray:
        return np.full((*actual.shape, size), np.nan)

    marginals = Marginals(
        levels, ndtri(levels), actual, unknown(QUANTILES + levels.size), unknown(counts)
    )
    sink = DrawSink(
        draws,
        ~np.isnan(actual).any(axis=1) & (draws > 0),
        actual,
        np.array(betas, dtype=np.float64),
        np.full((len(actual), len(betas)), np.nan),
        unknown(draws if keep_draws else 0),
        matrix.indptr.astype(np.int64),
        matrix.indices.astype(np.int64),
        matrix.data,
    )
    diagnostics = np.full((len(actual), len(DIAGNOSTICS)), np.nan)
    diagnostics[:, STATUS] = Status.missing_forecast
    return Record(marginals, sink, diagnostics)


# ---
# From what the methods recorded to the result's arrays, each reconciler × row × ...


def interval_ends(settings: "Settings") -> tuple[np.ndarray, np.ndarray]:
    outside = (1 - np.array(settings.coverages)) / 2
    return outside.round(15), (1 - outside).round(15)  # so that 0.9 gives exactly 0.05


def quantile_levels(settings: "Settings") -> np.ndarray:
    """The levels of all quantiles that scores need: `quantiles`, interval ends and the median."""
    return np.unique(np.concatenate([settings.quantiles, *interval_ends(settings), [0.5]]))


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
    lower, upper = map(quantiles, interval_ends(settings))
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
        sampled_energy=np.stack([record.sink.energy for record in records]),
        crps=summary[..., CRPS],
        pit=summary[..., PIT],
        actual_probability=summary[..., AT_ACTUAL],
    )
    measured = {name: measure.compute(predictions) for name, measure in MEASURES.items()}

    effect = np.zeros(mean.shape, np.int8)
    bottom_up = summed(mean[0])[:, :n_uppers]
    effect[1:, :, :n_uppers] = effect_on_means(
        mean[0, :, :n_uppers], bottom_up, mean[1:, :, :n_uppers]
    )
    diagnostics = np.stack([record.diagnostics.T for record in records], axis=1)
    arrays = dict(zip(DIAGNOSTICS, diagnostics, strict=True))
    return {
        **arrays,
        **measured,
        **{f"{name}_skill": skill(measured[name][0], measured[name]) for name in SCORES},
        "forecast_mean": mean,
        "forecast_variance": summary[..., VARIANCE],
        "forecast_quantile": predictions.quantiles,
        "effect": effect,
        "status": arrays["status"].astype(np.int8),
    }

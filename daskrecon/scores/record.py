"""Where a method leaves its results. It hands over pmfs or draws, and only summaries are kept."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from daskrecon.flags import Status
from daskrecon.scores.energy import EnergyAccumulator
from daskrecon.scores.marginals import QUANTILES, Marginals

STATUS, LOG_COHERENCE, ESS, DROPPED_MASS, N_RESIDUALS = range(5)
DIAGNOSTICS = ("status", "log_coherence", "ess", "dropped_mass", "n_residuals")


class Record(NamedTuple):
    """Output buffers for one method.

    They start as NaN, and `status` starts as ok for rows whose bottoms all have forecasts.
    """

    marginals: Marginals
    joint: EnergyAccumulator
    diagnostics: np.ndarray  # reconciliation × the names above

    def of_rows(self, rows: slice) -> "Record":
        """The same buffers for some rows only. Writing to them fills this record."""

        def cut(part: Any, *names: str) -> Any:
            return part._replace(**{name: getattr(part, name)[rows] for name in names})

        marginals = cut(self.marginals, "actual", "summary", "pmf")
        joint = cut(self.joint, "wanted", "actual", "energy", "kept")
        return Record(marginals, joint, self.diagnostics[rows])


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
    joint = EnergyAccumulator(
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
    return Record(marginals, joint, diagnostics)

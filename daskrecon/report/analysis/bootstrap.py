"""How far a skill of mean scores could be off, by a circular block bootstrap over time.

The times are cut into m consecutive stretches (see summaries/pooled.py). Runs of about √m
neighbouring stretches are resampled whole, which keeps the dependence within a run, and all
dependence between series and horizons. There are few runs, so the interval is the replicates'
standard deviation times a quantile of Student's t, not their percentiles. It is widened again for
the dependence between neighbouring runs, which resampling loses. That is modelled as AR(1).
"""

import numpy as np

from daskrecon.scores.rules import skill

LEAST_STRETCHES = 8
_REPLICATES = 2000
_CELLS_AT_ONCE = 500
_MOST_PERSISTENCE = 0.9
# Student's t at 0.975. It is tabulated because importing SciPy would double a summary's time.
_DEGREES = np.array([10, 7, 6, 5, 4, 3, 2, 1.5, 1])
_T_QUANTILE = np.array([2.228, 2.365, 2.447, 2.571, 2.776, 3.182, 4.303, 6.017, 12.706])


def skill_margin(n: np.ndarray, base: np.ndarray, method: np.ndarray) -> np.ndarray:
    """Half the width of a 95% interval, from counts and sums over (stretch, ...).

    NaN where too few stretches hold a score.
    """
    shape = n.shape[1:]
    scored = n.reshape(len(n), -1) > 0
    used = scored.any(axis=1)
    base, method = (sums.reshape(len(n), -1)[used] for sums in (base, method))
    stretches = scored.sum(axis=0)
    margin = np.full(stretches.size, np.nan)
    cells = np.flatnonzero(stretches >= LEAST_STRETCHES)
    if cells.size:
        run = round(len(base) ** 0.5)
        weights = _resampling_weights(len(base), run)
        for part in np.array_split(cells, -(-cells.size // _CELLS_AT_ONCE)):
            margin[part] = skill(weights @ base[:, part], weights @ method[:, part]).std(axis=0)
            margin[part] /= np.sqrt(_variance_kept(base[:, part], method[:, part], run))
        runs = np.maximum(stretches / run, 2)
        margin *= np.sqrt(runs / (runs - 1)) * np.interp(1 / (runs - 1), 1 / _DEGREES, _T_QUANTILE)
    return margin.reshape(shape)


def _variance_kept(base: np.ndarray, method: np.ndarray, run: int) -> np.ndarray:
    """The share of a mean's variance that runs of this length keep, if the stretches are AR(1)."""
    influence = base * method.mean(axis=0) - method * base.mean(axis=0)
    influence /= np.maximum(np.abs(influence).max(axis=0), np.finfo(float).tiny)
    power = np.maximum((influence**2).sum(axis=0), 1)
    rho = ((influence[1:] * influence[:-1]).sum(axis=0) / power).clip(0, _MOST_PERSISTENCE)
    return 1 - 2 * rho * (1 - rho**run) / (run * (1 - rho**2))


def _resampling_weights(stretches: int, run: int) -> np.ndarray:
    """How often each replicate draws each stretch. The seed is fixed, so summaries repeat."""
    starts = np.random.default_rng(0).integers(stretches, size=(_REPLICATES, stretches // run + 1))
    drawn = (starts[:, :, None] + np.arange(run)).reshape(_REPLICATES, -1)[:, :stretches]
    cells = drawn % stretches + stretches * np.arange(_REPLICATES)[:, None]
    counts = np.bincount(cells.ravel(), minlength=_REPLICATES * stretches)
    return counts.reshape(_REPLICATES, stretches).astype(np.float64)

"""Filling the gaps in residuals, so that a young series keeps its correlations.

Series are taken from the most complete to the least. Each is regressed on those before it, at the
times that it has. Its column becomes the fit at all n times, plus what the fit leaves at its own m
times, multiplied by √(n/m). The products of such columns are the maximum likelihood covariance for
series that start late (Anderson 1957), and they are positive semi-definite whatever the gaps.
"""

import numpy as np

_MOST_PREDICTORS = 24  # principal components of the earlier series
_MOST_STAGES = 32  # with more numbers of gaps than this, series are filled in groups
_CHUNK = 2048  # series regressed at a time
_RIDGES = 10.0 ** np.arange(-8, 4.1, 0.5)  # relative to the predictors' largest sum of squares


def fill_gaps(residuals: np.ndarray) -> np.ndarray:
    """From time × series with NaN in the gaps, to residuals with the same mean squares and none.

    Times with no residual at all are dropped. A series with no residual at all stays NaN.
    """
    present = ~np.isnan(residuals)
    if not (times := present.any(axis=1)).all():
        residuals, present = residuals[times], present[times]
    n_times, n_present = len(residuals), present.sum(axis=0)
    if ((n_present == 0) | (n_present == n_times)).all():
        return residuals

    filled = np.where(present, residuals, 0.0)
    size = np.sqrt(np.einsum("ij,ij->j", filled, filled) / np.maximum(n_present, 1))
    filled /= np.where(size > 0, size, 1.0)
    # `observed` has the fit in the gaps, and is what later series are regressed on. `weighted`
    # has the same series in the form that is returned.
    observed = weighted = np.empty((n_times, 0))
    for stage in _stages(np.flatnonzero(size > 0), n_times - n_present):
        own = filled[:, stage]
        for start in range(0, stage.size if not present[:, stage].all() else 0, _CHUNK):
            part = slice(start, start + _CHUNK)
            known = present[:, stage[part]]
            coefficients = _regress(observed, own[:, part], known)
            fit = observed @ coefficients
            rest = (own[:, part] - fit) * known * np.sqrt(n_times / known.sum(axis=0))
            column = weighted @ coefficients + rest
            filled[:, stage[part]] = column
            own[:, part] = np.where(known, own[:, part], fit)
        observed, weighted = np.hstack([observed, own]), np.hstack([weighted, filled[:, stage]])
        if observed.shape[1] > _MOST_PREDICTORS:
            axes = _principal_axes(observed)
            observed, weighted = observed @ axes, weighted @ axes

    reached = np.sqrt(np.einsum("ij,ij->j", filled, filled) / n_times)
    filled *= np.where(n_present > 0, size / np.where(reached > 0, reached, 1.0), np.nan)
    return filled


def _stages(series: np.ndarray, n_gaps: np.ndarray) -> list[np.ndarray]:
    """The series in the groups that are filled together, the complete ones first."""
    if not series.size:
        return []
    series = series[np.argsort(n_gaps[series], kind="stable")]
    starts = np.flatnonzero(np.diff(n_gaps[series])) + 1
    return np.split(series, starts[:: 1 + starts.size // _MOST_STAGES])


def _principal_axes(values: np.ndarray) -> np.ndarray:
    """The leading right singular vectors, from the smaller of the two Gram matrices."""
    if values.shape[1] <= len(values):
        return np.linalg.eigh(values.T @ values)[1][:, -_MOST_PREDICTORS:]
    squares, vectors = np.linalg.eigh(values @ values.T)
    leading = np.flatnonzero(squares > 1e-12 * squares[-1])[-_MOST_PREDICTORS:]
    return values.T @ (vectors[:, leading] / np.sqrt(squares[leading]))


def _regress(predictors: np.ndarray, values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Ridge coefficients, predictor × series, each with the ridge of highest marginal likelihood.

    `values` is 0 where it is not `known`.
    """
    n_times, n_predictors = predictors.shape
    if not n_predictors:
        return np.empty((0, values.shape[1]))
    packed = np.ascontiguousarray(np.packbits(known, axis=0).T)
    _, first, pattern = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
    )
    products = (predictors[:, :, None] * predictors[:, None, :]).reshape(n_times, -1)
    grams = (known[:, first].T @ products).reshape(-1, n_predictors, n_predictors)
    squares, axes = (part[pattern] for part in np.linalg.eigh(grams))
    squares = np.maximum(squares, 0.0)
    moments = np.einsum("sp,spk->sk", values.T @ predictors, axes)

    ridges = _RIDGES * (predictors**2).sum(axis=0).max()
    inflated = squares[:, None, :] + ridges[:, None]  # series × ridge × axis
    total = np.einsum("ij,ij->j", values, values)[:, None]
    left = np.maximum(total - (moments[:, None, :] ** 2 / inflated).sum(axis=2), 1e-12 * total)
    deviance = known.sum(axis=0)[:, None] * np.log(left)
    deviance += np.log(inflated / ridges[:, None]).sum(axis=2)
    # A ridge must earn its freedom, so that among near ties the strongest wins.
    good = deviance <= deviance.min(axis=1, keepdims=True) + 1e-3
    ridge = np.where(good, ridges, 0.0).max(axis=1)
    return np.einsum("spk,sk->ps", axes, moments / (squares + ridge[:, None]))

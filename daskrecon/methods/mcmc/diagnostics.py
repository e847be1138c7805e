"""The effective sample size of several chains (Gelman et al. 2013, section 11.5)."""

import numpy as np

from daskrecon.runtime.jit import vector_kernel

_HOPELESS = 4  # an ESS so small is not worth the longer lags that would make it precise


@vector_kernel
def effective_size(draws: np.ndarray, n_chains: int) -> float:
    """Of one series, from its chains laid end to end. It is at most the number of draws.

    Each chain counts as two halves. Differences between the halves' means count as
    autocorrelation at every lag, so chains that drift or disagree have a small ESS.
    """
    pieces = 2 * n_chains
    length = draws.size // pieces
    centred, means = np.empty((pieces, length)), np.zeros(pieces)
    grand = between = 0.0
    for piece in range(pieces):
        part, mean = draws[piece * length : (piece + 1) * length], 0.0
        for index in range(length):
            mean += part[index] - draws[0]
        means[piece] = mean / length
        grand += means[piece] / pieces
        for index in range(length):
            centred[piece, index] = part[index] - draws[0] - means[piece]
    for piece in range(pieces):
        between += (means[piece] - grand) ** 2 / (pieces - 1)
    within = _autocovariance(centred, 0)
    variance = within + between
    if variance == 0:
        return float(draws.size)

    # Geyer's (1992) initial monotone sequence: pairs of lags, for as long as their sum is positive.
    time, pair = -1.0, np.inf
    for lag in range(0, length - 1, 2):
        both = _autocovariance(centred, lag) + _autocovariance(centred, lag + 1)
        pair = min(pair, (both + 2 * (between - within / (length - 1))) / variance)
        if pair <= 0 or time * _HOPELESS > draws.size:
            break
        time += 2 * pair
    return draws.size / max(time, 1.0)


@vector_kernel
def _autocovariance(centred: np.ndarray, lag: int) -> float:
    result = 0.0
    for piece in range(centred.shape[0]):
        early, late = centred[piece], centred[piece, lag:]
        for index in range(late.size):
            result += early[index] * late[index]
    return result / centred.size

"""Learning from past errors which way `weights: auto` should lean.

The actuals add up, so projecting a past error gives the error that the projected forecast would
have had. `ols` and `variance` are each compared with `balanced` in that way.
"""

from dataclasses import replace

import numpy as np

from daskrecon.methods.projection.structure import Base
from daskrecon.methods.projection.weights import diagonal_weights

_CONVINCING = 2.0  # standard errors


def learn_lean(base: Base, errors: np.ndarray) -> float:
    """From −1 (`ols`) to 1 (`variance`): the better one's gain over twice its standard error.

    `errors` is series × time, with no gaps, and 0 for a series that has none.
    """
    structure, size = base.structure, np.sqrt(np.einsum("ij,ij->i", errors, errors))
    used = (size > 0) | (np.arange(size.size) >= structure.n_uppers)
    none = np.zeros(size.size, bool)
    past = replace(base, present=used, sigma=size, kept=base.kept & used, pinned=none, bare=none)

    # The top, the other uppers and the bottoms count equally, each relative to its base errors.
    group = np.where(np.arange(size.size) < structure.n_uppers, 1, 2) * structure.has_bottoms
    group[structure.all.tops] = 0
    totals = np.bincount(group, np.abs(errors).sum(axis=1))[group]
    scale = np.divide(1.0, totals, out=np.zeros(size.size), where=size > 0)

    def losses(name: str) -> np.ndarray:
        projected = errors.copy()
        structure.solver(used).diagonal(diagonal_weights(name, past))(projected)
        structure.all.add_up(projected)
        return scale @ np.abs(projected, out=projected)

    gains = losses("balanced") - np.array([losses("ols"), losses("variance")])
    best = int(gains.sum(axis=1).argmax())
    gain, noise = gains[best].sum(), gains[best].std(ddof=1) * np.sqrt(errors.shape[1])
    if gain <= 1e-9:  # the weights differ by rounding only, or balanced is best
        return 0.0
    return (-1, 1)[best] * float(gain / max(_CONVINCING * noise, gain))

"""The diagonal of W: how far each series gives way. A weight of 0 holds it still."""

import numpy as np

from daskrecon.methods.projection.structure import Base


def diagonal_weights(name: str, base: Base) -> np.ndarray:
    structure, sigma = base.structure, _positive(base.sigma)
    if name == "ols":
        weights = np.ones(sigma.size)
    elif name == "structural":
        weights = structure.nesting.sizes
    elif name == "variance":
        weights = sigma**2
    elif structure.has_bottoms:
        # An upper then gives way as far as all its bottoms together.
        weights = structure.summed(np.where(base.certain, 0.0, sigma), squared=True)
        weights = np.where(weights > 0, weights, sigma)
    else:
        weights = sigma
    return np.where(base.held, 0.0, weights)


def _positive(sigma: np.ndarray) -> np.ndarray:
    """A series that must move although it has no spread counts as the surest of the others."""
    return np.where(sigma > 0, sigma, sigma[sigma > 0].min() if sigma.any() else 1.0)

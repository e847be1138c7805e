"""The diagonal of W: how far each series gives way. A weight of 0 holds it still."""

import numpy as np

from daskrecon.methods.projection.structure import Base


def diagonal_weights(name: str, base: Base) -> np.ndarray:
    structure, sigma = base.structure, _spread(base)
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


def _spread(base: Base) -> np.ndarray:
    """Each σ, with a stand-in for series that must move although they have none.

    A bottom takes the median of the others', and an upper that of a sum of independent bottoms.
    With no σ at all, `balanced` and `variance` thus become `structural`.
    """
    structure, sigma = base.structure, base.sigma
    if sigma.all():
        return sigma
    known = sigma[structure.n_uppers * structure.has_bottoms :]
    filled = np.where(sigma > 0, sigma, np.median(known[known > 0]) if known.any() else 1.0)
    if not structure.has_bottoms:
        return filled
    return np.where(sigma > 0, sigma, np.sqrt(structure.summed(filled**2, squared=True)))


def auto_weights(base: Base, lean: float | None) -> np.ndarray:
    """A geometric blend that runs from `ols` at −1, through `balanced` at 0, to `variance` at 1.

    No dependence can make a sum's σ exceed the sum of its bottoms'. An upper that is wider still
    is less sure than they are, so outside `variance` it gives way by the square of the excess.

    With no history `lean` is None, and the weights are `balanced`. Only a partly observed upper
    then gives way, since its σ still covers the periods that are known.
    """
    weights = diagonal_weights("balanced", base)
    if lean:
        far = diagonal_weights("variance" if lean > 0 else "ols", base)
        weights = weights ** (1 - abs(lean)) * far ** abs(lean)
    if not base.structure.has_bottoms:
        return weights
    widest = base.structure.summed(np.where(base.certain, 0.0, _spread(base)))
    excess = np.divide(base.sigma, widest, out=np.ones(widest.size), where=widest > 0)
    if lean is None:
        excess, lean = np.where(base.partly_observed, excess, 1.0), 0.0
    return weights * np.maximum(excess, 1.0) ** (2 * (1 - max(lean, 0.0)))

"""The diagonal of W: how far each series gives way. A weight of 0 holds it still."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from daskrecon.hierarchy.nesting import Nesting
from daskrecon.linalg.covariance import widest_sigma
from daskrecon.linalg.sparse import Solver, UpperSums

_FAR_WIDER = 3  # real forecasts seldom pass their bound by more
_MOST_GIVING_WAY = 1e8  # a larger weight would leave the solver too few digits

# ---
# What projection works out once for a hierarchy, and once for each reconciliation.


class Solvers:
    """A hierarchy's sums and solvers, for whichever uppers a reconciliation uses."""

    def __init__(self, nesting: Nesting) -> None:
        self.nesting, self.matrix, self.n_uppers = nesting, nesting.matrix, nesting.n_uppers
        self.squared, self.magnitudes = self.matrix.power(2), abs(self.matrix)
        self.whole_weights = self._uppers_with(self.matrix.data % 1 != 0) == 0
        self.signed = self._uppers_with(self.matrix.data < 0) > 0
        self.has_bottoms = not nesting.hierarchy._arbitrary_bottoms
        self._sums = lru_cache(8)(lambda mask: UpperSums(self.matrix, np.frombuffer(mask, bool)))
        self._solver = lru_cache(8)(lambda mask: Solver(self._sums(mask)))
        self.all = self.sums(np.ones(self.n_uppers, bool))

    def _uppers_with(self, entries: np.ndarray) -> np.ndarray:
        return np.diff(np.append(0, np.cumsum(entries))[self.matrix.indptr])

    def sums(self, chosen: np.ndarray) -> UpperSums:
        return self._sums(chosen[: self.n_uppers].tobytes())

    def solver(self, chosen: np.ndarray) -> Solver:
        return self._solver(chosen[: self.n_uppers].tobytes())

    def summed(self, values: np.ndarray, squared: bool = False) -> np.ndarray:
        """For each series, Σ |weight| × value over its bottoms, or Σ weight² × value."""
        bottoms = values[self.n_uppers :]
        return np.concatenate([(self.squared if squared else self.magnitudes) @ bottoms, bottoms])


@dataclass
class Base:
    """The base forecasts of one reconciliation. Each array has an entry for each series."""

    structure: Solvers
    present: np.ndarray
    mean: np.ndarray  # 0 where there is no forecast, as is sigma
    sigma: np.ndarray
    counts: np.ndarray
    kept: np.ndarray
    pinned: np.ndarray  # Gaussians with sigma 0
    bare: np.ndarray  # point forecasts with no errors to give them a spread
    partly_observed: np.ndarray  # sums of which some periods are already known

    @cached_property
    def certain(self) -> np.ndarray:
        return self.present & (self.sigma == 0) & ~self.bare & ~self._released

    @cached_property
    def held(self) -> np.ndarray:
        """The series that come out as they went in."""
        return self.kept | self.certain

    @cached_property
    def _released(self) -> np.ndarray:
        """Forecasts such as a Poisson of mean 0, under a kept upper with no bottom that can move.

        They have to give way, as nothing else can take the upper's spread. Pins never do.
        """
        structure, released = self.structure, np.zeros(self.sigma.size, bool)
        if not self.kept[: structure.n_uppers].any():
            return released
        can_move = ((self.sigma > 0) | self.bare) & ~self.kept
        stuck = self.kept & (self.sigma > 0) & (structure.summed(can_move) == 0)
        if stuck[: structure.n_uppers].any():
            below = structure.magnitudes.T @ stuck[: structure.n_uppers] > 0
            released[structure.n_uppers :] = below
            released |= structure.summed(released) > 0
        return released & ~self.pinned & ~self.kept

    @cached_property
    def wildness(self) -> np.ndarray:
        """How many times too wide each forecast is, for what the others allow. 1 if it is sound."""
        unknown = ~self.present | self.bare | self.partly_observed
        sigma = np.where(unknown, np.nan, self.sigma)
        widest = widest_sigma(self.structure.matrix, sigma[None])[0]
        return np.where(self.kept, 1.0, np.fmax(sigma / (_FAR_WIDER * widest), 1.0))

    @cached_property
    def whole(self) -> np.ndarray:
        """The series whose reconciled draws are whole numbers."""
        whole = self.structure.summed(~self.counts) == 0
        whole[: self.structure.n_uppers] &= self.structure.whole_weights
        return whole


# ---
# The diagonal of W: how far each series gives way. A weight of 0 holds it still.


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

    Any other wild forecast, upper or bottom, gives way steeply, and widens no other's weight.
    """
    wildness, structure = base.wildness, base.structure
    # With a history, the square of the excess is enough for a wild upper over sound bottoms.
    first = structure.n_uppers if lean is not None and structure.has_bottoms else 0
    if wildness[first:].max() == 1:
        return _blended_weights(base, lean)
    giving_way = np.minimum(wildness, _MOST_GIVING_WAY ** (1 / 6)) ** 6
    return _blended_weights(replace(base, sigma=base.sigma / wildness), lean) * giving_way


def _blended_weights(base: Base, lean: float | None) -> np.ndarray:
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
    return weights * np.maximum(excess, _persistence(base)) ** (2 * (1 - max(lean, 0.0)))


def _persistence(base: Base) -> np.ndarray | float:
    """A longer period's variance over the summed variances of its series' own finest periods.

    What exceeds 1 is error that persists, such as that of a level or a trend. Forecasts from one
    history share it. So the longer one gives way by this ratio twice: it is that much less sure,
    and only that share of it is a second opinion.
    """
    if (terms := base.structure.nesting.hierarchy._finest_terms) is None:
        return 1.0
    own = terms @ base.sigma**2
    known = (own > 0) & (terms @ (~base.present | base.bare) == 0)
    return np.divide(base.sigma**2, own, out=np.ones(own.size), where=known).clip(1.0, 1e6)


# ---
# Learning from past errors which way `weights: auto` should lean.
#
# The actuals add up, so projecting a past error gives the error that the projected forecast would
# have had. `ols` and `variance` are each compared with `balanced` in that way.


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

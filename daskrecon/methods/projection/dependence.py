"""Normal scores for all series, with the dependence that their forecasts or errors show.

Each function here returns a `Scores`, which draws a standard normal value for every series.
"""

from collections.abc import Callable

import numpy as np

from daskrecon.distributions.random import Key, child_key, fill_normal
from daskrecon.history import Errors
from daskrecon.linalg.conditioning import Conditioned, Constraints
from daskrecon.linalg.covariance import Covariance
from daskrecon.methods.projection.weights import Base, learn_lean

# ---
# The residuals, or past errors, that were known when a forecast was made.


_ENOUGH = 0.9  # of the bottoms' summed σ
_FEWEST_TO_LEARN_FROM = 10


def is_informative(base: Base, errors: Errors) -> bool:
    """Whether `auto` may rely on the errors: there are enough, for nearly all the bottoms."""
    bottoms = slice(base.structure.n_uppers, None)
    size = np.where(base.bare, np.abs(base.mean), base.sigma)[bottoms]
    covered = size @ errors.known[bottoms] >= _ENOUGH * size.sum()
    return errors.n_times >= _FEWEST_TO_LEARN_FROM and bool(covered)


def lean(base: Base, errors: Errors) -> float:
    key = "lean", base.kept.tobytes()
    if key not in errors.learned:
        errors.learned[key] = learn_lean(base, errors.filled)
    return errors.learned[key]


# ---
# Normal scores for all series, with the dependence that their forecasts or errors show.


Scores = Callable[[Key, int], np.ndarray]  # from a key and a number of draws, to series × draw


def _normals(key: Key, *shape: int) -> np.ndarray:
    normals = np.empty(shape)
    fill_normal(key, 0.0, 1.0, normals.reshape(-1))
    return normals


def _inverse(spread: np.ndarray) -> np.ndarray:
    return np.divide(1.0, spread, out=np.zeros(spread.size), where=spread > 0)[:, None]


def independent(base: Base) -> Scores:
    return lambda key, size: _normals(key, base.sigma.size, size)


def implied_correlation(base: Base) -> float:
    """ρ = (σ_top² − Σσ_i²) / ((Σσ_i)² − Σσ_i²), fitted by least squares if there are several."""
    structure = base.structure
    tops = structure.sums(base.present & (base.sigma > 0)).tops
    sigma = base.sigma / (base.sigma.max() or 1.0)
    apart = (structure.squared @ sigma[structure.n_uppers :] ** 2)[tops]
    room = (structure.matrix @ sigma[structure.n_uppers :])[tops] ** 2 - apart
    room[np.abs(room) <= 1e-12 * apart] = 0.0
    if not room.any():
        return 0.0
    return float(np.clip((sigma[tops] ** 2 - apart) @ room / (room @ room), 0.0, 1.0))


def implied(base: Base) -> Scores:
    """The bottoms share one factor, and an upper's score is that of its bottoms' sum."""
    structure, n_uppers = base.structure, base.structure.n_uppers
    if not structure.has_bottoms:
        return _implied_by_constraints(base)
    rho, sigma = implied_correlation(base), base.sigma[n_uppers:]
    variance = (1 - rho) * (structure.squared @ sigma**2) + rho * (structure.matrix @ sigma) ** 2
    inverse = _inverse(np.concatenate([np.sqrt(variance), sigma]))
    alone = np.flatnonzero((variance == 0) & (base.sigma[:n_uppers] > 0))

    def draw(key: Key, size: int) -> np.ndarray:
        scores = np.empty((base.sigma.size, size))
        bottoms = scores[n_uppers:]
        fill_normal(child_key(key, 0), 0.0, np.sqrt(1 - rho), bottoms.reshape(-1))
        bottoms += np.sqrt(rho) * _normals(child_key(key, 1), size)
        bottoms *= sigma[:, None]
        structure.all.add_up(scores)
        scores *= inverse
        if alone.size:
            scores[alone] = _normals(child_key(key, 2), alone.size, size)
        return scores

    return draw


def _implied_by_constraints(base: Base) -> Scores:
    """With no bottoms of its own, take the correlations that the constraints alone bring about."""
    structure, variance = base.structure, base.sigma**2
    mean = np.where(base.present, 0.0, np.nan)
    found = Conditioned(Constraints(structure.matrix), mean, Covariance.independent(variance), None)
    inverse = _inverse(np.sqrt(np.where(found.variance > 1e-10 * variance, found.variance, 0.0)))
    project = structure.solver(base.present).diagonal(variance)

    def draw(key: Key, size: int) -> np.ndarray:
        scores = _normals(key, variance.size, size) * base.sigma[:, None]
        project(scores)
        structure.all.add_up(scores)
        return scores * inverse

    return draw


def from_errors(base: Base, errors: Errors) -> Scores:
    """z = Eᵀg / √n. Without errors, a bottom is independent and an upper follows its bottoms."""
    structure, n_uppers, factors = base.structure, base.structure.n_uppers, errors.factors
    unknown = ~errors.known & (base.sigma > 0)
    bottoms = n_uppers + np.flatnonzero(unknown[n_uppers:])
    uppers = np.flatnonzero(unknown[:n_uppers])
    if uppers.size:
        terms = structure.matrix[uppers] * base.sigma[n_uppers:]
        shared = ((terms @ factors[n_uppers:]) ** 2).sum(axis=1)
        inverse = _inverse(np.sqrt(shared + terms.power(2) @ unknown[n_uppers:]))
        terms, alone = terms.tocsr(), uppers[inverse[:, 0] == 0]

    def draw(key: Key, size: int) -> np.ndarray:
        scores = factors @ _normals(child_key(key, 0), factors.shape[1], size)
        if bottoms.size:
            scores[bottoms] = _normals(child_key(key, 1), bottoms.size, size)
        if uppers.size:
            scores[uppers] = inverse * (terms @ scores[n_uppers:])
            scores[alone] = _normals(child_key(key, 2), alone.size, size)
        return scores

    return draw


def half_and_half(first: Scores, second: Scores) -> Scores:
    """Two draws from each in turn, so that neighbours come from the same one half of the time.

    The energy score pairs each draw with the next, and needs that to be unbiased.
    """

    def draw(key: Key, size: int) -> np.ndarray:
        of_second = (np.arange(size) + int(key % Key(4))) % 4 >= 2
        n_second = int(of_second.sum())
        both = first(child_key(key, 0), size - n_second), second(child_key(key, 1), n_second)
        return np.hstack(both).take(np.argsort(np.argsort(of_second, kind="stable")), axis=1)

    return draw

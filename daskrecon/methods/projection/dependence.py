"""Normal scores for all series, with the dependence that their forecasts or errors show.

Each function here returns a `Scores`, which draws a standard normal value for every series.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from daskrecon.distributions.random import Key, child_key, fill_normal, skip
from daskrecon.history import Errors
from daskrecon.linalg.conditioning import Conditioned, Constraints
from daskrecon.linalg.covariance import Covariance
from daskrecon.linalg.ldl import combine, empty_tile
from daskrecon.methods.projection.weights import Base, learn_lean
from daskrecon.runtime.jit import kernel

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


# Standard normal numbers, row × draw, from a part of PARTS, its rows and the draws' numbers. The
# rows are series for "own", only 0 for "common", and the times of the history for "errors".
Normals = Callable[[str, np.ndarray, np.ndarray], np.ndarray]
PARTS = ("own", "common", "errors")
Scores = Callable[[Normals, np.ndarray, np.ndarray], None]  # fills a tile of series × those draws
_SLAB_CELLS = 2**16  # that stay in the processor's cache


@dataclass(frozen=True)
class _Independent:
    key: Key

    def __call__(
        self, part: str, rows: np.ndarray, draws: np.ndarray, first: int = 0
    ) -> np.ndarray:
        """With `first`, the numbers that follow so many rows before these."""
        out = empty_tile(rows.size, draws.size)
        if out.size:
            stream = child_key(child_key(self.key, PARTS.index(part)), rows[0] - first)
            fill_normal(
                skip(child_key(stream, draws[0]), first * draws.size), 0.0, 1.0, out.ravel()
            )
        return out


def independent_normals(key: Key) -> Normals:
    return _Independent(key)


def _own(
    normals: Normals, rows: np.ndarray, draws: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """The normals of consecutive series, a slab at a time where they are independent."""
    if not isinstance(normals, _Independent):
        yield slice(None), normals("own", rows, draws)
        return
    step = max(_SLAB_CELLS // max(draws.size, 1), 1)
    for first in range(0, rows.size, step):
        slab = slice(first, first + step)
        yield slab, normals("own", rows[slab], draws, first)


def _inverse(spread: np.ndarray) -> np.ndarray:
    return np.divide(1.0, spread, out=np.zeros(spread.size), where=spread > 0)[:, None]


def independent(base: Base) -> Scores:
    def draw(normals: Normals, draws: np.ndarray, scores: np.ndarray) -> None:
        for slab, own in _own(normals, np.arange(base.sigma.size), draws):
            scores[slab] = own

    return draw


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
    spread, sums = np.concatenate([np.sqrt(variance), sigma]), structure.all.rows
    of_upper = _inverse(spread[sums.target])[:, 0].repeat(np.diff(sums.pointer))
    sums = sums._replace(weight=sums.weight * spread[sums.column] * of_upper)
    bottoms, factor = np.arange(n_uppers, spread.size), np.zeros(1, np.int64)
    alone = np.flatnonzero((variance == 0) & (base.sigma[:n_uppers] > 0))

    def draw(normals: Normals, draws: np.ndarray, scores: np.ndarray) -> None:
        common = np.sqrt(rho) * normals("common", factor, draws)[0]
        for slab, own in _own(normals, bottoms, draws):
            _mix(own, np.sqrt(1 - rho), common, scores[n_uppers:][slab])
        combine(sums, scores, scores, False)
        if alone.size:
            scores[alone] = normals("own", alone, draws)

    return draw


@kernel
def _mix(own: np.ndarray, share: float, common: np.ndarray, out: np.ndarray) -> None:
    for series in range(len(out)):
        for draw in range(common.size):
            out[series, draw] = share * own[series, draw] + common[draw]


def _implied_by_constraints(base: Base) -> Scores:
    """With no bottoms of its own, take the correlations that the constraints alone bring about."""
    structure, variance = base.structure, base.sigma**2
    mean = np.where(base.present, 0.0, np.nan)
    found = Conditioned(Constraints(structure.matrix), mean, Covariance.independent(variance), None)
    inverse = _inverse(np.sqrt(np.where(found.variance > 1e-10 * variance, found.variance, 0.0)))
    project = structure.solver(base.present).diagonal(variance)

    def draw(normals: Normals, draws: np.ndarray, out: np.ndarray) -> None:
        scores = normals("own", np.arange(len(out)), draws) * base.sigma[:, None]
        project(scores)
        structure.all.add_up(scores)
        out[:] = scores * inverse

    return draw


def from_errors(base: Base, errors: Errors, by_time: bool) -> Scores:
    """z = Eᵀg / √n. Without errors, a bottom is independent and an upper follows its bottoms.

    With `by_time`, g has an entry for each time, even where fewer would give the same law.
    """
    structure, n_uppers, factors = base.structure, base.structure.n_uppers, errors.factors
    if by_time and factors.shape[1] < errors.n_times:
        factors = errors.filled * _inverse(np.linalg.norm(errors.filled, axis=1))
    unknown = ~errors.known & (base.sigma > 0)
    bottoms = n_uppers + np.flatnonzero(unknown[n_uppers:])
    uppers = np.flatnonzero(unknown[:n_uppers])
    if uppers.size:
        terms = structure.matrix[uppers] * base.sigma[n_uppers:]
        shared = ((terms @ factors[n_uppers:]) ** 2).sum(axis=1)
        inverse = _inverse(np.sqrt(shared + terms.power(2) @ unknown[n_uppers:]))
        terms, alone = terms.tocsr(), uppers[inverse[:, 0] == 0]

    def draw(normals: Normals, draws: np.ndarray, out: np.ndarray) -> None:
        scores = out if out.dtype == factors.dtype else np.empty(out.shape)
        np.matmul(factors, normals("errors", np.arange(factors.shape[1]), draws), scores)
        if bottoms.size:
            scores[bottoms] = normals("own", bottoms, draws)
        if uppers.size:
            scores[uppers] = inverse * (terms @ scores[n_uppers:])
            scores[alone] = normals("own", alone, draws)
        out[:] = scores  # which does nothing if they are one

    return draw


def half_and_half(first: Scores, second: Scores) -> Scores:
    """Two draws from each in turn, so that neighbours come from the same one half of the time.

    The energy score pairs each draw with the next, and needs that to be unbiased.
    """

    def draw(normals: Normals, draws: np.ndarray, scores: np.ndarray) -> None:
        for fill, chosen in ((first, draws % 4 < 2), (second, draws % 4 >= 2)):
            half = empty_tile(len(scores), int(chosen.sum()), scores.dtype)
            fill(normals, draws[chosen], half)
            _place(half, np.flatnonzero(chosen), scores)

    return draw


@kernel
def _place(values: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    for series in range(len(out)):
        for draw in range(columns.size):
            out[series, np.uint64(columns[draw])] = values[series, draw]

"""Fit the score-driven model to a group of series by maximum likelihood, and forecast from it."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, minimize

from daskrecon.model.options import FEWEST_OBSERVATIONS, ModelOptions, Shape
from daskrecon.model.recursion import Likelihood, Parameters, run_filter
from daskrecon.runtime.resources import one_blas_thread

FEWEST_NONZERO = 10  # fewer say too little about dynamics: the series is forecast by its mean
ALPHA_RANGE = (1e-7, 1e3)  # below it, the gamma functions' rounding drowns the gradient
MOST_PERSISTENCE = 0.9999
FIRST_EVALUATIONS = 40
MOST_EVALUATIONS = 5000
CONVERGED = 1e-4  # the largest slope of the mean log-likelihood, in the optimiser's coordinates

_Shapes = tuple[Shape | None, Shape | None]  # of D and E; None for a matrix of zeros


class Fit(NamedTuple):
    """One group's estimates. A series that is not `dynamic` has zeros in D and E."""

    parameters: Parameters
    log_likelihood: np.ndarray  # of each series; NaN where it has too few observations
    dynamic: np.ndarray
    linked: np.ndarray  # whether the series' rows of D and E may have entries for other series
    converged: np.ndarray


def fit(counts: np.ndarray, options: ModelOptions) -> Fit:
    """Fit counts of time × series. The result depends on nothing else: there is no warm start."""
    width = counts.shape[1]
    usable = np.isfinite(counts).sum(axis=0) >= FEWEST_OBSERVATIONS
    dynamic = usable & ((counts > 0).sum(axis=0) >= FEWEST_NONZERO)
    dynamic[dynamic] = np.nanvar(counts[:, dynamic], axis=0) > 0
    intercept, alpha, log_likelihood = np.full((3, width), np.nan)
    persistence, response = np.zeros((2, width, width))
    converged = usable.copy()

    zeros = usable & ~(counts > 0).any(axis=0)
    intercept[zeros], alpha[zeros], log_likelihood[zeros] = -np.inf, 0, 0

    shared, shapes = options.scaling == "shared", (options.persistence, options.response)
    # Each entry in a row of a full matrix needs as many counts as a series' own dynamics do.
    if ((counts[:, dynamic] > 0).sum(axis=0) < FEWEST_NONZERO * dynamic.sum()).any():
        shapes = ("diagonal", "diagonal")
    linked = dynamic & ("full" in shapes and dynamic.sum() > 1)
    parts: list[tuple[np.ndarray, _Shapes]] = [(np.flatnonzero(dynamic), shapes)]
    parts += [(np.array([i]), (None, None)) for i in np.flatnonzero(usable & ~dynamic & ~zeros)]
    for members, free in parts:
        if len(members):
            likelihood, square = Likelihood(counts[:, members], shared), np.ix_(members, members)
            found, converged[members] = _maximise(likelihood, _Space(likelihood, free))
            intercept[members], persistence[square], response[square], alpha[members] = found
            log_likelihood[members] = likelihood(found)[0]
    parameters = Parameters(intercept, persistence, response, alpha)
    return Fit(parameters, log_likelihood, dynamic, linked, converged)


def forecast(
    counts: np.ndarray, fitted: int, estimates: Fit, options: ModelOptions
) -> tuple[np.ndarray, np.ndarray]:
    """One-step means for each time and the step after, and where the recursion exploded.

    `estimates` is the fit of the first `fitted` counts.
    """
    shape = (len(counts) + 1, counts.shape[1])
    mean, exploded = np.full(shape, np.nan), np.zeros(shape, bool)
    dynamic = estimates.dynamic
    static = np.isfinite(estimates.log_likelihood) & ~dynamic
    # A running mean, so that a series of zeros is no longer certain once it has had a count.
    so_far = np.maximum(np.arange(shape[0]), fitted) - 1
    history = counts[:, static]
    totals, seen = np.nancumsum(history, axis=0), np.isfinite(history).cumsum(axis=0)
    mean[:, static] = totals[so_far] / seen[so_far]
    if dynamic.any():
        own = Parameters(*(part[np.ix_(*[dynamic] * part.ndim)] for part in estimates.parameters))
        path = run_filter(counts[:, dynamic], fitted, own, options.scaling == "shared")
        mean[:, dynamic], exploded[:, dynamic] = path.mean, path.exploded
    return mean, exploded


def _maximise(likelihood: Likelihood, space: "_Space") -> tuple[Parameters, bool]:
    """Return the best parameters found, and whether the search converged."""
    observations = np.isfinite(likelihood.counts).sum()

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        parameters = space.parameters(point)
        values, gradient = likelihood(parameters)
        # Where the recursion is chaotic the gradient overflows; the value sends the search back.
        with np.errstate(over="ignore", invalid="ignore"):
            slope = np.nan_to_num(space.slope(parameters, gradient) / observations, nan=1e12)
        return -values.sum() / observations, -slope.clip(-1e12, 1e12)

    def climb(point: np.ndarray, bounds: Bounds, evaluations: int) -> OptimizeResult:
        search = {"maxcor": 40, "ftol": 1e-13, "gtol": CONVERGED / 100, "maxfun": evaluations}
        return minimize(loss, point, jac=True, method="L-BFGS-B", bounds=bounds, options=search)

    with one_blas_thread():
        # With alpha near 0 the score is unbounded and the recursion can be chaotic, with many
        # poor maxima. So alpha may not fall until the dynamics have roughly settled.
        found = climb(space.start, space.first_bounds, min(FIRST_EVALUATIONS, MOST_EVALUATIONS))
        point, left = found.x, MOST_EVALUATIONS - found.nfev
        # L-BFGS-B can stall after a wild trial step, and then goes on with a fresh memory.
        for _ in range(4):
            found = climb(point, space.bounds, max(left, 1))
            point, left = found.x, left - found.nfev
            step = (point - loss(point)[1]).clip(space.bounds.lb, space.bounds.ub) - point
            converged = bool(np.abs(step).max() < CONVERGED)
            if converged or left <= 0:
                break
    return space.parameters(point), converged


class _Space:
    """The optimiser's coordinates, in which counts of any size give a similar curvature.

    They are the drift at the sample mean, the free entries of D, those of E in units of the
    score's information, and log(1 + alpha × a typical count). The last reaches the Poisson
    limit in a finite step, where log alpha would crawl.
    """

    def __init__(self, likelihood: Likelihood, shapes: _Shapes) -> None:
        counts, mean = likelihood.counts, likelihood.mean
        self._centre = np.log(mean)
        self._typical = np.nanmean(counts**2, axis=0) / mean
        alpha = self._first_alpha(counts, mean).clip(*ALPHA_RANGE)
        spread = alpha * self._typical
        root = np.sqrt(self._typical / (1 + (spread.sum() if likelihood.shared else spread)))
        own, ones = np.eye(len(mean), dtype=bool), np.ones(len(mean))
        anything = np.full(own.shape, np.inf)
        entries = {"full": own | True, "diagonal": own, None: own & False}
        self._free = self._join(ones, *(entries[shape] for shape in shapes), ones).astype(bool)
        self._unit = self._join(
            0.1 * ones, np.full(own.shape, 0.1), 0.3 / np.outer(root, root), ones
        )
        self.start = self._point(0 * ones, 0.9 * own, 0.1 * own / root**2, alpha)
        low, high = (limit * ones for limit in ALPHA_RANGE)
        most = np.full(own.shape, MOST_PERSISTENCE)
        # A negative response to a series' own score would amplify its errors.
        lowest = (-anything[0], -most, np.where(own, 0, -anything))
        highest = self._point(anything[0], most, anything, high)
        self.bounds = Bounds(self._point(*lowest, low), highest)
        self.first_bounds = Bounds(self._point(*lowest, alpha), highest)

    def parameters(self, point: np.ndarray) -> Parameters:
        width = len(self._centre)
        flat = np.zeros(len(self._free))
        flat[self._free] = point * self._unit[self._free]
        persistence, response = flat[width:-width].reshape(2, width, width)
        intercept = flat[:width] + self._centre - persistence @ self._centre
        return Parameters(intercept, persistence, response, np.expm1(flat[-width:]) / self._typical)

    def slope(self, parameters: Parameters, gradient: Parameters) -> np.ndarray:
        flat = self._join(
            gradient.intercept,
            gradient.persistence - np.outer(gradient.intercept, self._centre),
            gradient.response,
            gradient.alpha * (parameters.alpha + 1 / self._typical),
        )
        return (flat * self._unit)[self._free]

    def _point(
        self, drift: np.ndarray, persistence: np.ndarray, response: np.ndarray, alpha: np.ndarray
    ) -> np.ndarray:
        flat = self._join(drift, persistence, response, np.log1p(alpha * self._typical))
        return (flat / self._unit)[self._free]

    def _first_alpha(self, counts: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """By moments, from successive differences, which a slowly moving mean barely affects."""
        noise = [np.mean(np.diff(column[np.isfinite(column)]) ** 2) / 2 for column in counts.T]
        return np.maximum(noise / mean - 1, 0.5) / self._typical

    @staticmethod
    def _join(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate([part.ravel() for part in parts])

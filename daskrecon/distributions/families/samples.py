"""Forecasts given as draws. They are scored as they are, and smoothed for conditioning."""

import numpy as np

from daskrecon.distributions.families.family import Built, Cells, Extent, Family, Fault, not_finite
from daskrecon.distributions.families.quantiles import from_curve
from daskrecon.distributions.kinds import GAUSSIAN, TABLE, Curve, Forecast

_KERNEL_REACH = 5  # bandwidths
_GRID = 1024


def nearest_count(values: np.ndarray) -> np.ndarray:
    return np.floor(values + 0.5)


def _empirical(draws: np.ndarray, count: bool) -> Forecast:
    if count:
        whole = nearest_count(draws).astype(np.int64)
        pmf = np.bincount(whole - whole.min()) / draws.size
        return Forecast(TABLE, float(whole.min()), 0.0, pmf)
    steps = np.repeat(np.arange(draws.size + 1) / draws.size, 2)[1:-1]
    return from_curve(Curve(steps, np.repeat(np.sort(draws), 2), 0.0, 0.0))


def _build(cells: Cells, counts: np.ndarray) -> Built:
    pairs = zip(cells.entries(), counts, strict=True)
    return Built.of([_empirical(draws, count) for (_, draws), count in pairs])


def _bandwidth(draws: np.ndarray) -> float:
    """Silverman's rule."""
    low, high = np.quantile(draws, [0.25, 0.75])
    return float(0.9 * min(draws.std(), (high - low) / 1.34) * draws.size**-0.2)


def _density(draws: np.ndarray, grid: np.ndarray, bandwidth: float) -> np.ndarray:
    """The mass at each point of an even grid, with no zero anywhere.

    Gaussian kernels sit on the draws, which are first drawn in so that the variance stays.
    A Laplace distribution with the weight of one more draw fills what they leave empty.
    """
    from scipy.signal import convolve

    mean, sigma, step = draws.mean(), draws.std(), grid[1] - grid[0]
    reach = int(_KERNEL_REACH * bandwidth / step)
    offsets = np.arange(-reach, reach + 1) * step
    bump = np.exp(-0.5 * (offsets / bandwidth) ** 2) if reach else np.ones(1)
    bump /= bump.sum()
    kept_variance = max(1 - (bump @ offsets**2) / sigma**2, 0.0)
    place = (mean + (draws - mean) * np.sqrt(kept_variance) - grid[0]) / step
    cell = np.minimum(place.astype(np.int64), grid.size - 2)
    share = place - cell
    binned = np.bincount(cell, 1 - share, grid.size) + np.bincount(cell + 1, share, grid.size)

    spilled = np.maximum(convolve(binned, bump), 0.0)
    mass = spilled[reach : reach + grid.size].copy()
    mass[0] += spilled[:reach].sum()  # counts stop at 0
    floor = np.exp(-np.minimum(np.abs(grid - mean) / sigma, 600))
    mass += floor / floor.sum()
    return mass / mass.sum()


def _smooth(_: np.ndarray, draws: np.ndarray, count: bool) -> Forecast | None:
    draws = nearest_count(draws) if count else draws
    low, high, sigma = draws.min(), draws.max(), float(draws.std())
    if low == high:
        return None if count else Forecast(GAUSSIAN, low, 0.0, np.empty(0))
    bandwidth = _bandwidth(draws)
    margin = _KERNEL_REACH * bandwidth + sigma
    if count:
        grid = np.arange(np.floor(max(low - 100 * sigma, 0)), np.ceil(high + margin) + 1)
        pmf, decay = _density(draws, grid, bandwidth), np.exp(-1 / sigma)
        return Forecast(TABLE, grid[0], decay, pmf / (1 + pmf[-1] * decay / (1 - decay)))
    grid, step = np.linspace(low - margin, high + margin, _GRID, retstep=True)
    mass = _density(draws, grid, bandwidth)
    # Levels are running sums, in which a cell under their rounding would vanish.
    mass = np.maximum(mass, 1e-14)
    masses = np.concatenate([[mass[0] * sigma / step], mass, [mass[-1] * sigma / step]])
    edges = np.append(grid - step / 2, grid[-1] + step / 2)
    return from_curve(Curve(np.cumsum(masses)[:-1] / masses.sum(), edges, sigma, sigma))


def _faults(cells: Cells) -> list[Fault]:
    return [not_finite(cells, "it has a draw")]


def _extent(cells: Cells) -> Extent:
    mean = cells.reduce(np.add, cells.values) / cells.lengths
    deviation = cells.values - np.repeat(mean, cells.lengths)
    span = cells.reduce(np.maximum, cells.values) - cells.reduce(np.minimum, cells.values) + 1
    return Extent(mean, cells.reduce(np.add, deviation**2) / cells.lengths, span)


SAMPLES_FAMILY = Family(
    "samples",
    (),
    "sample_value",
    None,
    _faults,
    _extent,
    _build,
    _smooth,
    ("sample", "value"),
    ("sample", "draws"),
)

"""The families of forecasts that users name.

Readers and the schema import this module, so a family imports a kernel only where it calls it.
"""

import math
from dataclasses import replace as with_fields

import numpy as np

from daskrecon.core.limits import MAX_COUNT_MEAN, MAX_VALUE, PMF_TOLERANCE
from daskrecon.distributions.family import (
    MU,
    Built,
    Cells,
    Extent,
    Family,
    Fault,
    Parameter,
    not_finite,
    outside,
)
from daskrecon.distributions.kinds import (
    CURVE,
    GAUSSIAN,
    NBINOM,
    NEGLIGIBLE,
    TABLE,
    Curve,
    Forecast,
)

# ---
# The families that one or two numbers describe: nbinom, poisson, bernoulli and gaussian.


_POISSON_ALPHA = 1e-100  # below this, 1 / alpha would overflow in sums and change nothing
_LEAST_MEAN = 1e-4  # of a count that is made from a mean and a spread
_MOST_SPREAD = 100  # such a count keeps its variance while that, or its root, is within 100 means


def _alpha(cells: Cells) -> np.ndarray:
    if "alpha" not in cells.scalars:
        return np.zeros(cells.index.size)
    size, alpha = cells.scalars["size"], cells.scalars["alpha"]
    alpha = np.where(np.isnan(size), alpha, 1 / size)
    return np.where(alpha < _POISSON_ALPHA, 0.0, alpha)


def _poisson_faults(cells: Cells) -> list[Fault]:
    message = f"mu is {{:g}}. The mean of a count must be from 0 to {MAX_COUNT_MEAN:g}."
    return [outside(cells.scalars["mu"], 0, MAX_COUNT_MEAN, message)]


def _nbinom_faults(cells: Cells) -> list[Fault]:
    mu, size, alpha = (cells.scalars[name] for name in ("mu", "size", "alpha"))
    with np.errstate(invalid="ignore", over="ignore"):
        disagree = np.abs(size * alpha - 1) > 1e-5
    return [
        *_poisson_faults(cells),
        Fault(np.isnan(size) & np.isnan(alpha), mu, "mu is {:g}, but it has no size or alpha."),
        Fault(size < 1 / MAX_VALUE, size, "size is {:g}. It must be above 0."),
        Fault((alpha < 0) | (alpha > MAX_VALUE), alpha, "alpha is {:g}. Give 0 or more, finite."),
        Fault(disagree, alpha, "alpha is {:g}, which is not 1 / size. Give only one of them."),
    ]


def _nbinom_extent(cells: Cells) -> Extent:
    return nbinom_extent(cells.scalars["mu"], _alpha(cells))


def nbinom_extent(mu: np.ndarray, alpha: np.ndarray) -> Extent:
    depth, stretch = -np.log(NEGLIGIBLE), 1 + alpha * mu
    spread = np.sqrt(2 * depth * mu * stretch)
    return Extent(mu, mu * stretch, np.minimum(mu, spread) + spread + depth * stretch)


def _build_nbinom(cells: Cells, _: np.ndarray) -> Built:
    return Built(NBINOM, cells.scalars["mu"], _alpha(cells))


def _bernoulli_faults(cells: Cells) -> list[Fault]:
    return [outside(cells.scalars["mu"], 0, 1, "mu is {:g}. A bernoulli's must be from 0 to 1.")]


def _bernoulli_extent(cells: Cells) -> Extent:
    mu = cells.scalars["mu"]
    return Extent(mu, mu * (1 - mu), np.full(mu.size, 2.0))


def _build_bernoulli(cells: Cells, _: np.ndarray) -> Built:
    mu = cells.scalars["mu"]
    pmf = np.column_stack([1 - mu, mu])
    possible = pmf > 0
    return Built(TABLE, (mu == 1).astype(np.float64), 0.0, possible.sum(axis=1), pmf[possible])


def _gaussian_faults(cells: Cells) -> list[Fault]:
    return [
        outside(cells.scalars["mu"], -MAX_VALUE, MAX_VALUE, "mu is {:g}. Give a finite mean."),
        outside(cells.scalars["sigma"], 0, MAX_VALUE, "sigma is {:g}. Give 0 or more, finite."),
    ]


def _gaussian_extent(cells: Cells) -> Extent:
    sigma = cells.scalars["sigma"]
    return Extent(cells.scalars["mu"], sigma**2, 18 * sigma + 1)


def _build_gaussian(cells: Cells, _: np.ndarray) -> Built:
    return Built(GAUSSIAN, cells.scalars["mu"], cells.scalars["sigma"])


def nbinom_with(mean: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `mu` and `alpha` of counts with this mean and standard deviation.

    A variance below the mean gives the Poisson. A mean of 0 or less is raised a little, so that
    the count can still move. Near 0, the variance is held to what a tail of useful length gives.
    """
    mean = np.maximum(mean, _LEAST_MEAN)
    with np.errstate(over="ignore", invalid="ignore"):
        variance = np.minimum(sigma**2, np.maximum(_MOST_SPREAD * mean, (_MOST_SPREAD * mean) ** 2))
        return mean, np.maximum(variance - mean, 0.0) / mean**2


_SIZE = Parameter("size", "size of the negative binomial")
_ALPHA = Parameter("alpha", "dispersion of the negative binomial, 1 / size", instead_of="size")
_SIGMA = Parameter("sigma", "standard deviation of the Gaussian")

NBINOM_FAMILY = Family(
    "nbinom",
    (MU, _SIZE, _ALPHA),
    None,
    True,
    _nbinom_faults,
    _nbinom_extent,
    _build_nbinom,
    other_names=("negative_binomial", "negbinomial", "negbinom", "negbin", "nb"),
)
POISSON_FAMILY = Family(
    "poisson", (MU,), None, True, _poisson_faults, _nbinom_extent, _build_nbinom
)
BERNOULLI_FAMILY = Family(
    "bernoulli", (MU,), None, True, _bernoulli_faults, _bernoulli_extent, _build_bernoulli
)
GAUSSIAN_FAMILY = Family(
    "gaussian",
    (MU, _SIGMA),
    None,
    False,
    _gaussian_faults,
    _gaussian_extent,
    _build_gaussian,
    other_names=("normal", "norm", "gauss"),
)


# ---
# Forecasts given as one number. Each is a point mass, unless errors give it a spread.


def _point_faults(cells: Cells) -> list[Fault]:
    message = "mu is {:g}. Give a finite forecast."
    return [outside(cells.scalars["mu"], -MAX_VALUE, MAX_VALUE, message)]


def _point_extent(cells: Cells) -> Extent:
    mu = cells.scalars["mu"]
    return Extent(mu, np.zeros(mu.size), np.ones(mu.size))


def _build_point(cells: Cells, _: np.ndarray) -> Built:
    return Built(GAUSSIAN, cells.scalars["mu"], 0.0)


def _as_poisson(cells: Cells) -> Cells:
    return with_fields(cells, scalars={"mu": np.maximum(cells.scalars["mu"], _LEAST_MEAN)})


POINT_FAMILY = Family("point", (MU,), None, False, _point_faults, _point_extent, _build_point)
# The mean of a count. It is a Poisson until errors give it a variance.
NBINOM_POINT_FAMILY = Family(
    "nbinom_point",
    (MU,),
    None,
    True,
    lambda cells: _point_faults(cells) + _poisson_faults(_as_poisson(cells)),
    lambda cells: _nbinom_extent(_as_poisson(cells)),
    lambda cells, counts: _build_nbinom(_as_poisson(cells), counts),
)


# ---
# Forecasts given as the probability of each count.


def _pmf_faults(cells: Cells) -> list[Fault]:
    least, mass = cells.reduce(np.minimum, cells.values), cells.reduce(np.add, cells.values)
    wrong_sum = "its probabilities sum to {:.6g}. They must sum to 1: add the rest, or rescale."
    return [
        Fault(least < 0, least, "it has a probability of {:g}. None may be negative."),
        outside(mass, 1 - PMF_TOLERANCE, 1 + PMF_TOLERANCE, wrong_sum),
    ]


def _ends(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """The first count and the width. Counts of probability 0 are never among the entries."""
    first = cells.labels[cells.pointer[:-1]]
    return first, cells.labels[cells.pointer[1:] - 1] - first + 1


def _pmf_extent(cells: Cells) -> Extent:
    mean = cells.reduce(np.add, cells.values * cells.labels)
    deviation = cells.labels - np.repeat(mean, cells.lengths)
    return Extent(mean, cells.reduce(np.add, cells.values * deviation**2), _ends(cells)[1])


def _build_pmf(cells: Cells, _: np.ndarray) -> Built:
    first, width = _ends(cells)
    start = np.cumsum(width) - width
    place = (np.repeat(start - first, cells.lengths) + cells.labels).astype(np.int64)
    values = np.zeros(int(width.sum()))
    values[place] = cells.values / np.repeat(cells.reduce(np.add, cells.values), cells.lengths)
    return Built(TABLE, first, 0.0, width.astype(np.int64), values)


PMF_FAMILY = Family(
    "pmf",
    (),
    "probability",
    True,
    _pmf_faults,
    _pmf_extent,
    _build_pmf,
    entry_columns=("count", "probability"),
)


# ---
# Forecasts given as quantiles: linear between them, and exponential beyond them.
#
# A mean may stand beside them, as `quantile_mean`. It then decides the length of the upper tail.


_ATOM_WIDTH = 0.01  # the most that a tie is spread, as a share of the quantiles' range
_SHORTEST_TAIL = 0.1  # a low mean shortens the upper tail, but leaves this share of it


def from_curve(curve: Curve) -> Forecast:
    knots = np.concatenate([curve.levels, curve.values])
    return Forecast(CURVE, curve.lower_scale, curve.upper_scale, knots)


def to_table(curve: Curve, floor: float) -> Forecast:
    from daskrecon.distributions.continuous import rounded_curve

    first, decay, pmf = rounded_curve(curve, floor)
    if pmf[0] > 0 and pmf[-1] > 0:
        return Forecast(TABLE, first, decay, pmf)
    possible = np.flatnonzero(pmf)
    decay = decay if pmf[-1] > 0 else 0.0
    return Forecast(TABLE, first + possible[0], decay, pmf[possible[0] : possible[-1] + 1])


def _curve(levels: np.ndarray, values: np.ndarray, skip_ties: bool) -> Curve:
    """Each tail is the exponential through the outermost quantile and its neighbour.

    Continuous quantiles that tie at an end mark a bound, and leave no tail. Counts tie by
    rounding alone, so `skip_ties` looks on to the nearest other value. The levels 0 and 1 are
    the minimum and the maximum, and leave no tail either.
    """
    values = np.sort(values)
    low, high = 1, values.size - 2
    if skip_ties and values[0] < values[-1]:
        low = int(values.searchsorted(values[0], side="right"))
        high = int(values.searchsorted(values[-1])) - 1
    lower = upper = 0.0
    if levels[0] > 0:
        lower = (values[low] - values[0]) / math.log(levels[low] / levels[0])
    if levels[-1] < 1:
        upper = (values[-1] - values[high]) / math.log((1 - levels[high]) / (1 - levels[-1]))
    return Curve(np.ascontiguousarray(levels), values, float(lower), float(upper))


def _with_mean(curve: Curve, mean: float, count: bool) -> Curve:
    """The curve with the upper tail that gives it this mean, as far as a tail can."""
    from daskrecon.distributions.continuous import curve_moments, rounded_curve

    if math.isnan(mean) or curve.levels[-1] == 1:
        return curve
    body = curve._replace(upper_scale=0.0)
    if count:
        first, _, pmf = rounded_curve(body, 0.0)
        reached = first + pmf @ np.arange(pmf.size)
    else:
        reached = curve_moments(body)[0]
    scale = (mean - reached) / (1 - curve.levels[-1])
    if count and scale > 0:  # rounded, an exponential has the mean 1 / (2 sinh(1 / (2 scale)))
        scale = 0.5 / math.asinh(0.5 / scale)
    return curve._replace(upper_scale=float(max(scale, _SHORTEST_TAIL * curve.upper_scale)))


def _curve_of(cells: Cells, cell: int, count: bool) -> Curve:
    curve = _curve(*cells.entries_of(cell), skip_ties=count)
    means = cells.scalars.get("quantile_mean")
    return curve if means is None else _with_mean(curve, means[cell], count)


def _build_quantiles(cells: Cells, counts: np.ndarray) -> Built:
    curves = ((_curve_of(cells, cell, count), count) for cell, count in enumerate(counts.tolist()))
    return Built.of([to_table(c, 0.0) if count else from_curve(c) for c, count in curves])


def _smooth_quantiles(cells: Cells, cell: int, count: bool) -> Forecast | None:
    """Spread each point mass over a narrow range, since a continuous sum never hits it exactly."""
    if count:
        return None
    curve = _curve_of(cells, cell, count)
    levels, values, tail = curve.levels, curve.values, curve.upper_scale
    distinct, first, ties = np.unique(values, return_index=True, return_counts=True)
    if distinct.size == 1 and not tail:
        return Forecast(GAUSSIAN, distinct[0], 0.0, np.empty(0))
    if distinct.size == values.size:
        return None
    width = min(_ATOM_WIDTH * (np.ptp(distinct) or tail), np.diff(distinct).min(initial=np.inf) / 2)
    place = np.arange(values.size) - np.repeat(first + (ties - 1) / 2, ties)
    spread = values + width * place / np.repeat(np.maximum(ties - 1, 1), ties)
    atomless = np.concatenate([[0.0], levels[1:]]) if ties[0] > 1 else levels.copy()
    atomless[-1] = 1.0 if ties[-1] > 1 and not tail else atomless[-1]
    return from_curve(curve._replace(levels=atomless, values=spread))


def _quantiles_faults(cells: Cells) -> list[Fault]:
    lone = "it has only the quantile at {:g}. Give two or more, to show its spread."
    infinite = "its mean is {:g}. Give a finite one, or leave it empty."
    return [
        Fault(cells.lengths < 2, cells.labels[cells.pointer[:-1]], lone),
        not_finite(cells, "it has a quantile"),
        *(Fault(abs(mu) > MAX_VALUE, mu, infinite) for mu in cells.scalars.values()),
    ]


def _quantiles_extent(cells: Cells) -> Extent:
    low, high = cells.reduce(np.minimum, cells.values), cells.reduce(np.maximum, cells.values)
    if "quantile_mean" in cells.scalars:  # the tail that holds a given mean has at most this scale
        mass = np.maximum(1 - cells.labels[cells.pointer[1:] - 1], 1e-3)
        high = np.fmax(high, low + (cells.scalars["quantile_mean"] - low) / mass)
    width = high - low
    return Extent((low + high) / 2, (width / 4) ** 2, np.minimum(abs(low), 100 * width) + width + 2)


QUANTILES_FAMILY = Family(
    "quantiles",
    (),
    "quantile_value",
    None,
    _quantiles_faults,
    _quantiles_extent,
    _build_quantiles,
    _smooth_quantiles,
    ("quantile", "value"),
    ("quantile",),
)


# ---
# Forecasts given as draws. They are scored as they are, and smoothed for conditioning.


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


def _build_samples(cells: Cells, counts: np.ndarray) -> Built:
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


def _smooth_samples(cells: Cells, cell: int, count: bool) -> Forecast | None:
    _, draws = cells.entries_of(cell)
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


def _samples_faults(cells: Cells) -> list[Fault]:
    return [not_finite(cells, "it has a draw")]


def _samples_extent(cells: Cells) -> Extent:
    mean = cells.reduce(np.add, cells.values) / cells.lengths
    deviation = cells.values - np.repeat(mean, cells.lengths)
    span = cells.reduce(np.maximum, cells.values) - cells.reduce(np.minimum, cells.values) + 1
    return Extent(mean, cells.reduce(np.add, deviation**2) / cells.lengths, span)


SAMPLES_FAMILY = Family(
    "samples",
    (),
    "sample_value",
    None,
    _samples_faults,
    _samples_extent,
    _build_samples,
    _smooth_samples,
    ("sample", "value"),
    ("sample", "draws"),
)


class _Families(dict[str, Family]):
    def __missing__(self, key: str) -> Family:
        """A block also has the forecasts of a combination's members, each under a `member_key`."""
        if " " not in key:
            raise KeyError(key)
        return self[key.partition(" ")[0]]


def member_key(family: str, model: str, median: bool) -> str:
    return f"{family} {'median' if median else 'mean'} {model}"


FAMILIES = _Families(
    (family.name, family)
    for family in (
        NBINOM_FAMILY,
        POISSON_FAMILY,
        BERNOULLI_FAMILY,
        GAUSSIAN_FAMILY,
        PMF_FAMILY,
        SAMPLES_FAMILY,
        QUANTILES_FAMILY,
        POINT_FAMILY,
        NBINOM_POINT_FAMILY,
    )
)
POINT_FAMILIES = ("point", "nbinom_point")  # whose spread comes from residuals or past errors
PARAMETERS = {one.name: one for family in FAMILIES.values() for one in family.parameters}

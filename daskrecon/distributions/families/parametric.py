"""The families that one or two numbers describe: nbinom, poisson, bernoulli and gaussian."""

import numpy as np

from daskrecon.distributions.families.family import (
    MU,
    Built,
    Cells,
    Extent,
    Family,
    Fault,
    Parameter,
    outside,
)
from daskrecon.distributions.kinds import GAUSSIAN, NBINOM, NEGLIGIBLE, TABLE
from daskrecon.limits import MAX_COUNT_MEAN, MAX_VALUE

_POISSON_ALPHA = 1e-100  # below this, 1 / alpha would overflow in sums and change nothing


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
    mu, depth = cells.scalars["mu"], -np.log(NEGLIGIBLE)
    stretch = 1 + _alpha(cells) * mu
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

"""Sketched draws against the same draws, held and sorted."""

import numpy as np
import pytest
from scipy.special import ndtri

from daskrecon.scores import marginals
from daskrecon.scores.marginals import CRPS, QUANTILES, MarginalDraws, Marginals

N, COPIES = 4000, 40
LEVELS = np.array([0.005, 0.05, 0.5, 0.95, 0.995])
LAWS = {
    "normal": lambda rng, shape: rng.normal(-1e9, 3, shape),
    "skewed": lambda rng, shape: rng.lognormal(0, 1, shape),
    "heavy tails": lambda rng, shape: rng.standard_t(3, shape),
    "mostly zero": lambda rng, shape: np.maximum(rng.normal(-1.8, 1, shape), 0),
    "zero in the middle": lambda rng, shape: rng.normal(size=shape) * (rng.random(shape) < 0.7),
    "constant": lambda rng, shape: np.full(shape, 0.1),
    "large counts": lambda rng, shape: rng.negative_binomial(5, 1e-3, shape).astype(float),
    "small counts": lambda rng, shape: rng.poisson(rng.random((shape[0], 1)) * 6, shape) * 1.0,
}


def summarise(draws, actual, whole):
    summary = np.full((1, COPIES, QUANTILES + LEVELS.size), np.nan)
    out = Marginals(LEVELS, ndtri(LEVELS), actual[None], summary, np.empty((1, COPIES, 0)))
    reach = np.abs(draws.mean(axis=1)) + 10 * draws.std(axis=1)
    collected = MarginalDraws(out, 0, np.full(COPIES, whole), reach, N)
    for first in range(0, N, 32):
        collected.add(np.ascontiguousarray(draws[:, first : first + 32]))
    collected.record()
    return summary[0], collected


@pytest.mark.parametrize("law", LAWS)
def test_a_sketch_errs_far_less_than_the_draws_do(law, monkeypatch):
    draws = LAWS[law](np.random.default_rng(0), (COPIES, N))
    actual = np.full(COPIES, np.quantile(draws, 0.8, method="lower"))
    exact, _ = summarise(draws, actual, "counts" in law)
    np.testing.assert_allclose(exact[:, 0], draws.mean(axis=1))
    quantiles = np.quantile(draws, LEVELS, axis=1, method="inverted_cdf").T
    np.testing.assert_array_equal(exact[:, QUANTILES:], quantiles)

    monkeypatch.setattr(marginals, "MOST_HELD", 0)
    sketched, collected = summarise(draws, actual, "counts" in law)
    assert not collected.draws.size
    rough = np.arange(exact.shape[1]) >= QUANTILES
    rough[CRPS] = True
    np.testing.assert_allclose(sketched[:, ~rough], exact[:, ~rough], rtol=1e-7, atol=1e-12)
    error = np.sqrt(((sketched - exact) ** 2).mean(axis=0))
    allowed = np.array([0.05, 0.8, 0.3, 0.3, 0.3, 0.8])  # the CRPS, and each quantile
    assert (error[rough] <= allowed * exact.std(axis=0)[rough] + 1e-12).all()
    assert "counts" not in law or (sketched[:, QUANTILES:] % 1 == 0).all()

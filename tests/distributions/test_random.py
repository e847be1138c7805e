import numpy as np
import pytest
from scipy import stats

from daskrecon.distributions.random import (
    SLOTS,
    UNSURE,
    fill_counts,
    fill_uniform,
    random_slots,
    unsure_draws,
)


@pytest.mark.parametrize("n_draws", [100, 20_003])  # too few for a table of counts, and enough
@pytest.mark.parametrize(
    "weights", [[1.0], [1, 1, 0, 2], [0, 0.999, 1e-3, 1e-9], 0.9 ** np.arange(128), np.ones(300)]
)
def test_counts_are_the_quantiles_of_the_streams_uniforms(weights, n_draws):
    weights, key = np.array(weights, float), np.uint64(5)
    levels, counts = np.empty((2, n_draws))
    fill_uniform(key, levels)
    if n_draws > 100 and weights.size < SLOTS:  # a byte gives the first 8 bits of each level
        levels = (random_slots(key, n_draws)[:n_draws] + levels) / SLOTS
    fill_counts(key, 7, weights, counts)
    cdf = weights.cumsum()
    assert (counts == 7 + np.searchsorted(cdf / cdf[-1], levels, side="right")).all()


def test_slots_are_uniform_and_independent_of_their_neighbours_and_of_the_rest_of_the_level():
    key, size = np.uint64(3), 400_000
    slots, rest = random_slots(key, size).astype(int), np.empty(size)
    fill_uniform(key, rest)
    pairs = [(slots[::8], slots[lag::8]) for lag in range(1, 8)]
    pairs += [(slots, rest * SLOTS), (slots[7::8], rest[: size // 8] * SLOTS)]
    assert stats.chisquare(np.bincount(slots)).pvalue > 1e-4
    for one, other in pairs:
        cells = one // 16 * 16 + other.astype(int) // 16
        assert stats.chisquare(np.bincount(cells, minlength=256)).pvalue > 1e-4


@pytest.mark.parametrize("size", [0, 1, 7, 8, 795, 800])
def test_unsure_draws_are_all_found(size):
    places = np.random.default_rng(0).choice([0, 1, 127, 128, 254, UNSURE], 800).astype(np.uint8)
    assert unsure_draws(places, size).tolist() == np.flatnonzero(places[:size] == UNSURE).tolist()

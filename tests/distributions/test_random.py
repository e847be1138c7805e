import numpy as np
import pytest

from daskrecon.distributions.random import fill_counts, fill_uniform


@pytest.mark.parametrize("n_draws", [100, 20_000])  # too few for a table of counts, and enough
@pytest.mark.parametrize(
    "weights", [[1.0], [1, 1, 0, 2], [0, 0.999, 1e-3, 1e-9], 0.9 ** np.arange(128), np.ones(300)]
)
def test_counts_are_the_quantiles_of_the_streams_uniforms(weights, n_draws):
    weights, key = np.array(weights, float), np.uint64(5)
    levels, counts = np.empty((2, n_draws))
    fill_uniform(key, levels)
    fill_counts(key, 7, weights, counts)
    cdf = weights.cumsum()
    assert (counts == 7 + np.searchsorted(cdf / cdf[-1], levels, side="right")).all()

import numpy as np
import pytest
from scipy import stats

from daskrecon.distributions.counts import TruncatedPmf
from daskrecon.methods.counts.splitting import split


def negative_binomial(first, mean, size, every=1):
    counts = np.arange(size)
    return TruncatedPmf(first, stats.nbinom.pmf(counts, 3, 3 / (3 + mean)) * (counts % every == 0))


CASES = {
    "narrow": (negative_binomial(0, 0.5, 20), negative_binomial(0, 2, 40), 20_003),
    "with holes": (negative_binomial(-4, 5, 40, 3), negative_binomial(7, 4, 9, 3), 20_003),
    "cut short": (negative_binomial(2, 9, 12), negative_binomial(0, 6, 5), 20_003),
    "beyond a byte": (negative_binomial(0, 200, 400), negative_binomial(0, 200, 400), 100_003),
    "few draws a total": (negative_binomial(0, 2, 6), negative_binomial(0, 900, 5000), 5003),
    "by rejection": (negative_binomial(3, 150, 1500), negative_binomial(-9, 400, 3000), 20_003),
    "wider first": (negative_binomial(3, 500, 3000), negative_binomial(0, 300, 2000), 20_003),
}


@pytest.mark.parametrize(("one", "other", "size"), CASES.values(), ids=CASES)
def test_parts_follow_their_distribution_given_the_total(one, other, size):
    rng, sums = np.random.default_rng(0), np.convolve(one.values, other.values)
    both, parts = rng.choice(sums.size, size, p=sums / sums.sum()), np.empty(size)
    split(np.uint64(1), one, other, (both + one.first + other.first).astype(float), parts)

    # The randomised PIT under each total's own pmf is uniform, whatever the total.
    own, pit, padded = parts.astype(int) - one.first, rng.random(size), np.append(other.values, 0)
    assert own.min() >= 0
    for total in np.unique(both):
        rest, draws = total - np.arange(one.values.size), both == total
        pmf = one.values * padded[np.clip(rest, -1, other.values.size)] / sums[total]
        assert pmf[own[draws]].all()
        pit[draws] = pmf.cumsum()[own[draws]] - pit[draws] * pmf[own[draws]]
    for group in np.array_split(np.argsort(both), [size // 20, size // 2, -size // 20]):
        assert stats.kstest(pit[group], "uniform").pvalue > 1e-4

import numpy as np
import pytest
from scipy import signal, stats

from daskrecon.report import statistics
from daskrecon.scores.measures import skill

TRIALS = 1500


def dependent_scores(n_times, persistence):
    """Scores whose means are 1 and 0.9, each with AR(1) noise of its own in logs."""
    shocks = np.random.default_rng(1).normal(size=(2, n_times + 200, TRIALS))
    noise = signal.lfilter([0.3 * np.sqrt(1 - persistence**2)], [1, -persistence], shocks, axis=1)
    base, method = np.exp(noise[:, 200:] - 0.3**2 / 2)
    return base, 0.9 * method


@pytest.mark.parametrize(
    ("stretches", "length", "persistence"), [(28, 1, 0.0), (28, 1, 0.5), (55, 16, 0.95)]
)
def test_interval_holds_the_true_skill_95_times_in_100(stretches, length, persistence):
    scores = dependent_scores(stretches * length, persistence)
    base, method = (score.reshape(stretches, length, -1).sum(axis=1) for score in scores)
    error = np.abs(skill(base.sum(axis=0), method.sum(axis=0)) - 0.1 / 0.95)

    held = error <= statistics.skill_margin(np.ones_like(base), base, method)

    assert held.mean() == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / TRIALS))
    if persistence:
        as_if_independent = 1.96 * (scores[0] - scores[1]).std(0) / np.sqrt(stretches * length)
        assert (error <= as_if_independent / 0.95).mean() < 0.8


def test_no_interval_from_too_few_scored_stretches():
    n = np.ones((20, 3))
    n[7:, 1] = n[:, 2] = 0
    base, method = np.random.default_rng(0).random((2, 20, 3)) * n
    assert np.isnan(statistics.skill_margin(n, base, method)).tolist() == [False, True, True]


def test_times_with_no_score_do_not_change_the_interval():
    base, method = np.random.default_rng(0).random((2, 30))
    padded = (np.pad(values, (25, 3)) for values in (np.ones(30), base, method))
    assert statistics.skill_margin(*padded) == statistics.skill_margin(np.ones(30), base, method)


def test_table_of_t_agrees_with_scipy():
    expected = stats.t.ppf(0.975, statistics._DEGREES)
    np.testing.assert_allclose(statistics._T_QUANTILE, expected, atol=1e-3)

"""The energy score from a pilot, against plain draws that do not come from daskrecon."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import daskrecon as dr
from daskrecon.scores import sink
from tests.builders import assert_within_errors

N_ITEMS, N_TIMES, DRAWS = 600, 60, 2000
ITEMS = [f"item{number:03}" for number in range(N_ITEMS)]
SHOP = dr.Hierarchy.from_edges([("total", item) for item in ITEMS])


@pytest.fixture
def verdicts(monkeypatch):
    found, decide = [], sink.PilotTiles._pilot_is_enough

    def recording(*given):
        found.append(decide(*given))
        return found[-1]

    monkeypatch.setattr(sink.PilotTiles, "_pilot_is_enough", recording)
    return found


def scores_of_draws(draws, actual, beta):
    to_actual = np.linalg.norm(draws - actual, axis=1)
    to_next = np.linalg.norm(draws - np.roll(draws, 1, axis=0), axis=1)
    return to_actual**beta - to_next**beta / 2


def poisson_shop(rates, mean, sigma, actual):
    """Poisson items under a Gaussian total. Each time has the same input and its own draws."""
    return xr.Dataset(
        {
            "mu": ("series", [mean, *rates]),
            "sigma": ("series", [sigma, *[np.nan] * N_ITEMS]),
            "actual": ("series", actual),
        },
        {
            "time": np.arange(N_TIMES),
            "series": ["total", *ITEMS],
            "family": ("series", ["gaussian", *["poisson"] * N_ITEMS]),
        },
    )


def plain_draws(reconciler, rates, mean, sigma, rng, size=20_000):
    """Given their total, Poisson counts are multinomial."""
    totals = rng.normal(mean, sigma, size)
    if reconciler == "base":
        return np.column_stack([totals, rng.poisson(rates, (size, N_ITEMS))])
    if reconciler == "importance":
        counts = np.arange(int(3 * rates.sum()))
        chances = stats.poisson.pmf(counts, rates.sum()) * stats.norm.pdf(counts, mean, sigma)
        totals = rng.choice(counts, size, p=chances / chances.sum())
    totals = np.rint(totals).astype(int)
    return np.column_stack([totals, rng.multinomial(totals, rates / rates.sum())])


@pytest.mark.parametrize("reconciler", ["base", "importance", "top_down"])
@pytest.mark.parametrize("ruled_by_total", [True, False])
def test_the_score_and_its_error_are_those_of_plain_draws(reconciler, ruled_by_total, verdicts):
    rng = np.random.default_rng(3)
    rates = rng.uniform(1, 3, N_ITEMS)
    shares, sigma = rates / rates.sum(), 200.0 if ruled_by_total else 1.0
    # A total that is far off makes each item's part in the distance small.
    items = rng.poisson(1.5 * rates) if ruled_by_total else rng.multinomial(1200, shares)
    actual = np.append(items.sum(), items).astype(float)
    base = poisson_shop(rates, rates.sum(), sigma, actual)
    method = "bottom_up" if reconciler == "base" else reconciler
    result = dr.reconcile(base, SHOP, methods=[method], energy_betas=[0.5, 1])

    draws = plain_draws(reconciler, rates, rates.sum(), sigma, rng)
    for beta in (0.5, 1):
        found = result.energy_score.sel(reconciler=reconciler, beta=beta).values
        plain = scores_of_draws(draws, actual, beta)
        error = plain.std() / np.sqrt(DRAWS)
        assert_within_errors(found, plain.mean(), slack=4.5 * plain.std() / np.sqrt(plain.size))
        assert found.std(ddof=1) < 1.05 * error * (1 + 4.5 / np.sqrt(2 * N_TIMES))
    if ruled_by_total or reconciler != "base":  # else base has too few small series for a pilot
        assert verdicts[-N_TIMES:] == [ruled_by_total] * N_TIMES


def test_draws_that_are_kept_are_all_made(verdicts):
    rates = np.full(N_ITEMS, 2.0)
    base = poisson_shop(rates, 1200, 200, np.zeros(N_ITEMS + 1)).isel(time=[0])
    draws = dr.sample(base, SHOP, samples=DRAWS).isel(time=0)
    np.testing.assert_array_equal(draws.sel(series="total"), draws.sel(series=ITEMS).sum("series"))
    assert not verdicts

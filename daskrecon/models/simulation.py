"""Simulated CDS spreads, for the demo."""

from collections.abc import Sequence

import numpy as np

PERSISTENCE = 0.95  # of a shock to log spreads, from one day to the next
MOMENTUM = 0.5  # a shock builds up over some days
VOLATILITY = 0.012  # of the shocks to log spreads
NOISE = 0.02  # in a day's quote, and gone the next day
SHARES = {"market": 0.55, "sector": 0.2, "company": 0.25}  # of the shocks' variance


def simulate_spreads(days: int, sector_sizes: Sequence[int], seed: int) -> np.ndarray:
    """Spreads in basis points, as days × companies, one sector after another.

    Shocks are shared and fade slowly, so that extreme events come in clusters, as real ones do.
    """
    rng = np.random.default_rng(seed)
    companies = sum(sector_sizes)

    def shocks(source: str, width: int) -> np.ndarray:
        heavy_tailed = rng.standard_t(4, (days, width)) / np.sqrt(2)  # of variance 1
        return VOLATILITY * np.sqrt(SHARES[source]) * heavy_tailed

    by_sector = shocks("sector", len(sector_sizes)).repeat(sector_sizes, axis=1)
    log_spread = shocks("market", 1) + by_sector + shocks("company", companies)
    for carried in (MOMENTUM, PERSISTENCE):
        for day in range(1, days):
            log_spread[day] += carried * log_spread[day - 1]
    log_spread += rng.normal(0, NOISE, log_spread.shape)
    return (rng.uniform(40, 160, companies) * np.exp(log_spread)).round(2)

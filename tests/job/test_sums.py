import pickle

import pytest
import xarray as xr

from daskrecon.job.reduce import Sums
from tests.report.simulated import random_result


@pytest.mark.parametrize(("n_times", "missing"), [(1, 0), (3, 0.2)])
def test_sums_of_many_series_travel_small_and_arrive_whole(n_times, missing):
    sums = Sums.of(random_result(n_times, missing=missing, n_series=17_000), 0)
    sent = pickle.dumps(sums)
    arrived = pickle.loads(sent)
    xr.testing.assert_identical(arrived.totals, sums.totals)
    xr.testing.assert_identical(arrived.pooled, sums.pooled)
    xr.testing.assert_identical((arrived + arrived).pooled, (sums + sums).pooled)
    assert len(sent) < (0.4 if n_times == 1 else 0.7) * sums.totals.nbytes

"""Steps of time, against the ranges that pandas makes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from daskrecon import InputError
from daskrecon.clock.steps import are_whole_steps_apart, infer, normalised, shift, steps_between


@pytest.mark.parametrize("zone", [None, "Europe/Rome"])
@pytest.mark.parametrize(
    "frequency", ["15min", "h", "D", "3D", "B", "W-SAT", "2W-MON", "MS", "ME", "BME", "QS", "YE"]
)
def test_steps_are_positions_in_a_pandas_range(frequency, zone):
    rng = np.random.default_rng(0)
    times = pd.date_range("2023-10-20", periods=60, freq=frequency, tz=zone).as_unit("ns").asi8
    origins, steps = rng.integers(0, 40, 50), rng.integers(0, 20, 50)
    for step in (normalised(frequency), infer(times, True, zone)):
        assert are_whole_steps_apart(times, step, zone)
        assert_array_equal(steps_between(times[origins], times[origins + steps], step, zone), steps)
        assert_array_equal(shift(times[origins], steps, step, zone), times[origins + steps])


def test_old_names_are_taken_and_others_refused():
    assert [*map(normalised, ("M", "2H", "7"))] == ["ME", "2h", 7]
    for given in ("fortnight", "-1D", 0):
        with pytest.raises(InputError, match="no step of time"):
            normalised(given)

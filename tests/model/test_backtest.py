import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from daskrecon import Hierarchy, InputError
from daskrecon.core.options import parse
from daskrecon.model import history
from daskrecon.model.options import ModelOptions
from tests.model.helpers import options


@given(
    st.integers(20, 60),
    st.integers(0, 80),
    st.none() | st.integers(1, 30),
    st.none() | st.integers(20, 90),
)
def test_each_later_time_is_forecast_once_from_earlier_ones(first, more, every, window):
    chosen = options(first_origin=first, refit_every=every, window=window)
    periods = history.fit_periods(first + more, chosen)
    times = range(first + more + 1)
    assert [t for period in periods for t in times[period.forecast]] == list(times[first:])
    for fitted, ahead in periods:
        assert fitted.stop == ahead.start
        assert len(times[fitted]) == min(ahead.start, window or ahead.start)
        assert len(times[ahead]) <= (every or more + 1)


def named_groups(edges, **given):
    hierarchy = Hierarchy.from_edges(edges)
    groups = history.fitted_groups(hierarchy, options(**given))
    return sorted([hierarchy.series[i] for i in group] for group in groups)


def test_few_bottoms_are_fitted_together_in_order_of_name():
    edges = [("T", "X"), ("T", "c"), ("X", "b"), ("X", "a")]
    assert named_groups(edges) == [["T"], ["X"], ["a", "b", "c"]]
    assert named_groups(edges, response="diagonal") == [["T"], ["X"], ["a"], ["b"], ["c"]]
    assert named_groups(edges, response="diagonal", scaling="shared") == named_groups(edges)


def test_many_bottoms_are_fitted_with_their_siblings_or_alone():
    few, many = [f"a{i}" for i in range(10)], [f"b{i:02}" for i in range(11)]
    edges = [("T", "A"), ("T", "B"), ("T", "c")]
    edges += [("A", name) for name in few] + [("B", name) for name in many]
    assert named_groups(edges) == [["A"], ["B"], ["T"], few, *([name] for name in many), ["c"]]


def test_fingerprint_covers_what_decides_a_fit_and_no_more():
    counts = np.array([[0.0, 1.0], [np.nan, 2.0]])
    own = history.fit_fingerprint(counts, options())
    same = np.asfortranarray([[-0.0, 1.0], [-np.nan, 2.0]])
    assert history.fit_fingerprint(same, options(frequency="B")) == own
    others = [
        history.fit_fingerprint(np.nan_to_num(counts), options()),
        history.fit_fingerprint(counts.reshape(4, 1), options()),
        history.fit_fingerprint(counts, options(scaling="shared")),
        history.fit_fingerprint(counts, options(response="diagonal")),
        history.fit_fingerprint(counts, options(persistence="full")),
    ]
    assert len({own, *others}) == 6


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"refit_every": 5}, "refit_every needs first_origin"),
        ({"window": 50}, "window needs first_origin"),
        ({"first_origin": 5}, "first_origin: .* 20, not 5"),
        ({"scalng": "shared"}, "Did you mean 'scaling'"),
    ],
)
def test_bad_options_name_their_key(keys, message):
    with pytest.raises(InputError, match=message):
        parse(ModelOptions, {"name": "score_driven", **keys}, "job.yaml")

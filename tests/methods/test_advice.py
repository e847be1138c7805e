"""Advice names only what can be followed."""

import re
import warnings

import pytest

import daskrecon as dr
from daskrecon.methods import METHODS
from tests.builders import PAIR, dataset, gaussian, load, nbinom, poisson, reconciled, samples

CROSSED = dr.Hierarchy.from_edges([("L", "a"), ("L", "b"), ("R", "b"), ("R", "c")])
COUNTS = dict.fromkeys(CROSSED.series, poisson(2))
JOBS = {
    "crossed counts": (COUNTS, CROSSED, {}),
    "crossed and continuous": (dict.fromkeys(CROSSED.series, gaussian(5, 1)), CROSSED, {}),
    "joint": (dict.fromkeys(PAIR.series, samples(list(range(50)))), PAIR, {"joint": True}),
    "nonnegative": (COUNTS, CROSSED, {"nonnegative": True}),
}


def named(text):
    return {name for name in METHODS if re.search(rf"\b{name}\b", text)}


def refusal(forecasts, hierarchy, method, **settings):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # Nothing is computed, but the checks run.
            dr.reconcile(dataset(forecasts, {}).chunk(), hierarchy, methods=[method], **settings)
    except dr.InputError as error:
        return str(error)
    return None


@pytest.mark.parametrize("job", JOBS)
def test_a_refusal_names_just_the_methods_that_accept_the_job(job):
    forecasts, hierarchy, settings = JOBS[job]
    refusals = {name: refusal(forecasts, hierarchy, name, **settings) for name in METHODS}
    accepted = {name for name, text in refusals.items() if text is None}
    assert refusals["exact"]
    for name in refusals.keys() - accepted:
        _, _, advised = refusals[name].partition("This job can use")
        assert named(advised) == accepted
    assert named(refusals["exact"]) == {"exact", *accepted}


def test_crossed_counts_with_a_low_ess_are_not_sent_to_a_method_for_trees():
    with pytest.warns(dr.DaskreconWarning, match="low_ess") as caught:
        reconciled(COUNTS | {"L": poisson(60)}, CROSSED, "importance", samples=1000)
    (text,) = [str(w.message) for w in caught if "low_ess" in str(w.message)]
    assert named(text)
    assert not any(refusal(COUNTS, CROSSED, name) for name in named(text))


def wide_warnings(base, hierarchy, method):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dr.reconcile(base, hierarchy, methods=[method], samples=1000, energy_betas=[2])
    return [str(w.message) for w in caught if "likely to be too narrow" in str(w.message)]


@pytest.mark.parametrize(
    ("upper", "bottom", "method", "warns"),
    [
        (gaussian(20, 4), gaussian(10, 1), "importance", True),
        (gaussian(20, 4), gaussian(10, 1), "gaussian", True),
        (gaussian(20, 4), gaussian(10, 1), "top_down", False),
        (gaussian(20, 1.5), gaussian(10, 1), "importance", False),
        (nbinom(20, 2), poisson(10), "exact", True),
        (poisson(6), poisson(0.5), "exact", False),  # it is higher, but no less sure
    ],
)
def test_a_wide_upper_draws_a_warning_with_no_actuals(upper, bottom, method, warns):
    found = wide_warnings(dataset({"U": upper, "B1": bottom, "B2": bottom}), PAIR, method)
    assert len(found) == warns
    assert all("'U'" in text and "projection" in text for text in found)


@pytest.mark.parametrize(("name", "warns"), [("infant", True), ("market", False)])
def test_real_data_draws_the_warning_only_where_conditioning_harms_it(data, name, warns):
    base, hierarchy = load(data / name, "forecasts.csv*", actuals=None)
    assert len(wide_warnings(base, hierarchy, "gaussian")) == warns

"""The names of hierarchicalforecast, bayesRecon and FoReco lead to ours."""

import re

import pytest
import yaml

from daskrecon import InputError
from daskrecon.core.options import parse
from daskrecon.engine.settings import Settings


class MinTrace:
    method = "wls_struct"


def refusal(**settings):
    with pytest.raises(InputError) as caught:
        parse(Settings, settings, "reconcile")
    return str(caught.value)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("mint_shrink", {"name": "gaussian", "covariance": "shrink", "scale": "residuals"}),
        ("MinTrace_method-wls_var", {"name": "gaussian", "covariance": "diagonal"}),
        ("MinTrace(method='ols')", {"name": "gaussian", "covariance": "ols"}),
        (MinTrace(), {"name": "gaussian", "covariance": "structural"}),
        ({"name": "gaussian", "covariance": "shr"}, {"covariance": "shrink"}),
        ("BottomUp", {"name": "bottom_up"}),
        ("TopDown", {"name": "proportions"}),
        ("TopDown_method-average_proportions", {"shares": "mean_share"}),
        ("MiddleOut", {"name": "proportions", "level": 1}),
        ("reconc_BUIS", {"name": "importance"}),
        ("reconc_TDcond", {"name": "top_down"}),
        ("csrec", {"name": "gaussian"}),
    ],
)
def test_the_method_that_a_message_names_is_accepted(theirs, ours):
    named = re.search(r"use the method `(.*?)`", refusal(methods=[theirs]))[1]
    [method] = parse(Settings, {"methods": [yaml.safe_load(named)]}, "reconcile").methods
    assert {key: getattr(method, key) for key in ours} == ours


def test_their_arguments():
    assert "`quantiles: [0.1, 0.5, 0.9]`" in refusal(level=[80])
    assert "use `samples`" in refusal(num_samples=100)
    assert "option `covariance`" in refusal(methods=[{"name": "gaussian", "comb": "shr"}])
    assert "Did you mean 'projection'?" in refusal(methods=["projektion"])

import numpy as np
import pytest

from daskrecon.report.overview import overviews
from daskrecon.report.results import open_results
from daskrecon.report.verdict import judge
from tests.report.simulated import random_result

USABLE = ("importance", "exact", "top_down", "gaussian")


def verdict_of(errors, coverage=(0.9, 0.9, 0.9), n_times=200, names=None, change=None):
    """`errors` scales the CRPS of the methods one and two; `coverage` is of 90% intervals."""
    result = random_result(n_times, missing=0).sel(coverage=[0.9])
    noise = 1 + 0.2 * (-1.0) ** np.arange(n_times)[:, None] * result.crps.values[1]
    result.crps[1:] = np.multiply.outer(errors, result.crps.values[0] * noise)
    spread = (np.arange(n_times) + 0.5) / n_times
    result.covered[:] = (spread < np.array(coverage)[:, None])[..., None, None]
    result.status[:] = 1
    if change:
        change(result)
    (overview,) = overviews(open_results(result))
    return judge(overview.statistics, names or {}, usable=USABLE)


@pytest.mark.parametrize(
    ("errors", "choice", "words"),
    [
        ((0.9, 0.7), "two", "Use two. It beats the base forecasts"),
        (
            (1.5, 1.2),
            "base",
            "Keep the base forecasts. If they must add up, use two: its CRPS is 21%",
        ),
        ((1.0, 1.3), "one", "about as well as base"),
    ],
)
def test_headline_follows_the_interval(errors, choice, words):
    verdict = verdict_of(errors)
    assert verdict.choice == choice
    assert words in verdict.headline
    assert not verdict.cautions


def test_gain_is_stated_as_a_change_in_the_mean_score():
    assert "the mean CRPS is 30% lower than base's" in verdict_of((0.9, 0.7)).reasons[0]


def test_a_short_backtest_claims_no_certainty():
    assert verdict_of((0.5, 0.7), n_times=4).headline.startswith("Too few times to be sure")


def test_the_best_scorer_is_passed_over_if_its_coverage_collapses():
    verdict = verdict_of((0.9, 0.85), coverage=(0.78, 0.77, 0.43), names={"two": "exact"})
    (caution,) = verdict.cautions
    assert verdict.choice == "one"
    assert "held 43% of the actuals, against 78%" in caution
    assert "move together" in caution
    assert "Try top_down" in caution


def test_a_method_inherits_no_explanation():
    (caution,) = verdict_of((0.9, 0.85), coverage=(0.78, 0.77, 0.43)).cautions
    assert "Conditioning" not in caution


def test_a_large_gain_is_named_although_the_intervals_are_narrow():
    verdict = verdict_of((1.4, 0.6), coverage=(0.9, 0.5, 0.7))
    assert verdict.choice == "two"
    assert "40% lower than base's, but its 90% intervals held only 70%" in verdict.headline


def test_the_levels_weigh_the_same_however_large_their_series():
    def lopsided(result):
        top, bottoms = {"series": "s0"}, {"series": ["s1", "s2", "s3"]}
        result.crps.loc[top] *= 1000
        result.crps.loc[{"reconciler": "one", **top}] *= 0.9
        result.crps.loc[{"reconciler": "one", **bottoms}] *= 1.5
        result.crps.loc[{"reconciler": "two", **top}] *= 1.1
        result.crps.loc[{"reconciler": "two", **bottoms}] *= 0.5

    verdict = verdict_of((1, 1), change=lopsided)
    assert verdict.choice == "two"
    assert "20% lower than base's, on average over the levels" in verdict.reasons[0]


def test_base_is_kept_if_every_method_is_too_narrow():
    verdict = verdict_of((0.99, 0.95), coverage=(0.9, 0.6, 0.5))
    assert (verdict.choice, len(verdict.cautions)) == ("base", 2)
    assert "If they must add up, use two: its CRPS is 4.6% lower" in verdict.headline


def test_a_fall_toward_the_nominal_coverage_is_no_fault():
    assert not verdict_of((0.9, 0.7), coverage=(0.99, 0.9, 0.89)).cautions


def test_sampling_noise_does_not_put_a_sampler_above_exact():
    verdict = verdict_of((0.8, 0.801), names={"one": "importance", "two": "exact"})
    assert verdict.choice == "two"


def test_flagged_forecasts_are_counted():
    def flag(result):
        result.status[1, :7] = 2

    (caution,) = verdict_of((0.9, 0.7), change=flag).cautions
    assert caution.startswith("one: 7 of 200 reconciliations flagged low_ess")


def test_no_actuals_give_no_verdict():
    (overview,) = overviews(open_results(random_result(10, missing=1)))
    assert overview.verdict.choice is None


def test_each_model_gets_its_own_verdict():
    result = random_result(100, missing=0, model=np.array(["ets", "arima"], object))
    result.crps.loc["one", :, "ets"] *= 0.3
    result.crps.loc["two", :, "arima"] *= 0.3
    result.covered[:] = 1
    found = {own.model: own.verdict.choice for own in overviews(open_results(result))}
    assert found == {"ets": "one", "arima": "two"}


def test_what_was_tried_is_not_advised():
    result = random_result(200, missing=0).sel(coverage=[0.9])
    result.covered[0], result.covered[1:] = 1, 0
    (overview,) = overviews(open_results(result))
    names = {"one": "gaussian", "two": "exact"}
    assert "Try top_down" in (text := judge(overview.statistics, names, True, USABLE).cautions[0])
    assert "past_errors" not in text
    assert "past_errors" in judge(overview.statistics, names, False, USABLE).cautions[0]
    assert "top_down" not in judge(overview.statistics, names, True, ["gaussian"]).cautions[0]

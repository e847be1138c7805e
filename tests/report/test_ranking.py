"""The ranking over models and methods, on simulated scores."""

import json

import numpy as np
import pytest

from daskrecon.report import results
from daskrecon.report.summary import print_summary
from tests.report.simulated import random_result

HARD = slice(40, 60)


def simulated(errors, n_times=120):
    """`errors` scales each model's CRPS. The methods one and two score 10% and 5% below base."""
    result = random_result(n_times, missing=0, model=np.array([*errors], object))
    difficulty = np.ones(n_times)
    difficulty[HARD] = 20
    scale = np.multiply.outer(np.outer([1, 0.9, 0.95], difficulty), [*errors.values()])
    result.crps[:] = (1 + 0.1 * result.crps) * scale[..., None] * [100, 1, 2, 3]
    result.status[:], result.covered[:] = 1, 1
    return result


def answer(result, capsys):
    print_summary(result, by=["level"], form="json")
    return json.loads(capsys.readouterr().out)


def test_a_model_that_skips_the_hard_times_does_not_win(capsys, monkeypatch):
    monkeypatch.setattr(results, "BLOCK_BYTES", 100_000)
    result = simulated({"shirker": 1.2, "steady": 1.0, "poor": 2.0})
    result.crps[:, HARD, 0] = np.nan
    result.crps[:, :30, 2, 1] = np.nan
    assert result.crps.mean(["time", "series"]).min("reconciler").idxmin("model") == "shirker"
    found = answer(result, capsys)

    def ratio(own, other):
        both = (own + other).notnull()
        means = [score.where(both).groupby("level").mean(...) for score in (own, other)]
        return float((means[0] / means[1]).mean())

    entries = {
        (model, label): result.crps.sel(model=model, reconciler=label, drop=True)
        for model in result.model.values
        for label in result.reconciler.values
    }
    for row in found["ranking"][::4]:
        own = entries[row["model"], row["reconciler"]]
        expected = np.exp(np.mean([np.log(ratio(own, other)) for other in entries.values()]))
        assert row["relative_crps"] == pytest.approx(expected)
        assert (row["n"], row["coverage"]) == (own.count(), 1)
    relative = [row["relative_crps"] for row in found["ranking"]]
    assert len(relative) == 9 and relative == sorted(relative)
    assert list(found["ranking"][0]) == ["model", "reconciler", "relative_crps", "coverage", "n"]
    assert found["verdict"]["headline"].startswith("Use steady with one.")
    assert [own["model"] for own in found["verdicts"]] == ["shirker", "steady", "poor"]


def test_one_model_is_ranked_alike_from_its_sums_and_from_its_scores(capsys):
    result = simulated({"a": 1}).isel(model=0, drop=True)
    from_sums = answer(result, capsys)["ranking"]
    result.crps[0, 0, 1] = np.nan  # base now lacks a forecast, so the sums will not do
    from_scores = answer(result, capsys)["ranking"]
    assert [row["reconciler"] for row in from_sums] == ["one", "two", "base"]
    for one, other in zip(from_sums, from_scores, strict=True):
        assert one["relative_crps"] == pytest.approx(other["relative_crps"], rel=1e-4)


@pytest.mark.parametrize(
    ("errors", "n_times", "words"),
    [
        ({"a": 1, "b": 1.003}, 120, "/one is within noise of"),
        ({"a": 1, "b": 1.5}, 120, "The lead of a/one over every other entry is more than noise"),
        ({"a": 1, "b": 1.5}, 5, "the lead of a/one could be noise"),
    ],
)
def test_it_says_whether_the_lead_is_noise(capsys, errors, n_times, words):
    assert words in " ".join(answer(simulated(errors, n_times), capsys)["verdict"]["reasons"])


def test_models_with_nothing_in_common_are_not_said_to_be_compared(capsys):
    result = simulated({"early": 1, "late": 1})
    result.crps[:, 60:, 0] = result.crps[:, :60, 1] = np.nan
    assert "no scored forecast in common" in " ".join(answer(result, capsys)["verdict"]["reasons"])


@pytest.mark.parametrize(("last", "suggested"), [("h", True), ("combined", False)])
def test_eight_models_get_one_short_answer(capsys, last, suggested):
    print_summary(simulated({name: 2 - 0.1 * at for at, name in enumerate([*"abcdefg", last])}))
    printed = capsys.readouterr().out
    assert len(printed.splitlines()) < 70
    assert printed.count("Verdict") == 1 and f"Verdict: Use {last} with one" in printed
    assert ("combine: learned" in " ".join(printed.split())) == suggested

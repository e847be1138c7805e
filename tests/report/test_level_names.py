"""Levels go by their key columns or their tags."""

import numpy as np
import pandas as pd
import pytest

import daskrecon as dr
from tests.job.helpers import Job, cli, load

KEYS = pd.DataFrame({"state": [*"NNTT"], "item": [*"xyxy"]})
LEVELS = [[], ["state"], ["item"], ["state", "item"]]
CROSSED = dr.Hierarchy.from_keys(KEYS, LEVELS)
NAMES = ["total", "state", "state", "item", "item", *["state/item"] * 4]
TAGS = {
    "state and item": np.array(CROSSED.bottoms),
    "state": ["N", "T"],
    "item": ["x", "y"],
    "all": ["total"],
}
MATRIX = CROSSED.matrix, CROSSED.uppers, CROSSED.bottoms
ROWS = pd.concat(
    pd.DataFrame({"time": time, "series": CROSSED.series, "mu": 3.0, "sigma": 1.0, "actual": sums})
    for time, sums in enumerate(CROSSED.aggregate([[1, 2, 1, 0], [2, 2, 1, 1]]))
)


def test_a_store_has_the_names_whichever_release_wrote_it(tmp_path, client):
    KEYS.to_csv(tmp_path / "keys.csv", index=False)
    hierarchy = {"keys": "keys.csv", "levels": LEVELS}
    job = Job(tmp_path, client, forecasts=ROWS, hierarchy=hierarchy, methods=["gaussian"])
    job.run()
    for group in (None, "summary"):
        assert load(job.output, group)["level_name"].values.tolist() == NAMES
    earlier = load(job.output).drop_vars("level_name")
    for source in (job.output, earlier):
        rows = dr.summary(source, "level_name").query("measure == 'crps' and reconciler == 'base'")
        assert rows["level_name"].tolist() == list(dict.fromkeys(NAMES))
        assert rows["n"].tolist() == [2, 4, 4, 8]
    assert "state/item" in cli("summary", job.output, "--by=level").stdout
    assert set(dr.summary(job.output, "series", level="item")["series"]) == {"x", "y"}


def test_tags_tell_crossed_levels_apart():
    base = dr.read_forecasts(ROWS)
    plain, tagged = (
        dr.reconcile(base, dr.Hierarchy.from_matrix(*MATRIX, tags=tags), methods=["gaussian"])
        for tags in (None, TAGS)
    )
    assert plain["level_name"].values.tolist() == ["level 0", *["level 1"] * 4, *["level 2"] * 4]
    assert tagged["level_name"].values.tolist() == ["all", *NAMES[1:5], *["state and item"] * 4]
    np.testing.assert_array_equal(tagged["forecast_mean"], plain["forecast_mean"])
    labels = [label.get_text() for label in dr.plots.skill_boxes(tagged).axes[0].get_yticklabels()]
    assert labels == ["total", "state (2 series)", "item (2 series)", "state and item (4 series)"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"all": ["totall"]}, "'totall' is not in the hierarchy. Did you mean 'total'"),
        ({"all": ["total", "N"]}, "'N' is in both 'state' and 'all'"),
        ({"item": []}, "no tag has 'x', 'y'"),
    ],
)
def test_tags_that_do_not_fit_are_refused(change, words):
    with pytest.raises(dr.InputError, match=words):
        dr.Hierarchy.from_matrix(*MATRIX, tags=TAGS | change)

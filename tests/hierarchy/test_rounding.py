import numpy as np
import pandas as pd
import pytest

import daskrecon as dr
from daskrecon.hierarchy.nesting import Nesting
from daskrecon.hierarchy.rounding import round_coherently
from tests.job.helpers import cli

KEYS = pd.MultiIndex.from_product([range(100), [*"ab"], [*"xyz"]], names=["item", "state", "shop"])


def rounded(levels, bottoms):
    hierarchy = dr.Hierarchy.from_keys(KEYS.to_frame().astype(str), levels)
    means = hierarchy.aggregate(bottoms)
    whole = round_coherently(Nesting(hierarchy), means)
    n_uppers = len(hierarchy.uppers)
    assert (whole % 1 == 0).all()
    np.testing.assert_array_equal(whole, hierarchy.aggregate(whole[:, n_uppers:]))
    return pd.DataFrame(whole - means, columns=hierarchy.series), hierarchy


def test_no_series_of_a_tree_moves_by_a_unit():
    bottoms = np.random.default_rng(0).normal(0.3, 1, (50, len(KEYS)))
    moved, _ = rounded([[], ["state"], ["state", "shop"], list(KEYS.names)], bottoms)
    assert (moved.abs() < 1).all(axis=None)


def test_crossed_sums_of_slow_items_stay_close():
    levels = [[], ["item"], ["shop"], ["item", "state"], list(KEYS.names)]
    moved, hierarchy = rounded(levels, np.tile([0.35, 0.3, 0.3], 200)[None])
    assert (moved[["total", *hierarchy.bottoms]].abs() < 1).all(axis=None)
    # Largest remainders would give shop x all 190 units, where its mean is 70.
    assert (moved[["x", "y", "z"]].abs() < 4 * np.sqrt(200 * 0.35 * 0.65)).all(axis=None)


@pytest.mark.parametrize("layout", ["forecasts", "nixtla"])
def test_export_whole(undisturbed, tmp_path, layout):
    def export(name, *options):
        run = cli("export", undisturbed, tmp_path / name, f"--layout={layout}", *options)
        assert run.exit_code == 0, run.stderr
        table = pd.read_csv(tmp_path / name)
        if layout == "nixtla":
            column = next(name for name in table if "/" in name and "/base" not in name)
            column = column.partition("-")[0]
            return table.pivot(index="ds", columns="unique_id", values=column)
        table = table[table["reconciler"] == table["reconciler"].iloc[-1]]
        return table.pivot(index="time", columns="series", values="mean")

    means, whole = export("means.csv"), export("whole.csv", "--whole")
    top = means.mean().idxmax()
    assert (whole % 1 == 0).all(axis=None)
    assert ((whole - means).abs() < 1).all(axis=None)
    assert (whole[top] == whole.drop(columns=top).sum(axis=1)).all()
    one = whole.drop(columns=top).columns[0]
    assert export("one.csv", "--whole", "--series", one)[one].equals(whole[one])


def test_whole_needs_a_layout_of_forecasts(undisturbed, tmp_path):
    run = cli("export", undisturbed, tmp_path / "out.csv", "--whole")
    assert run.exit_code == 2
    assert "--layout forecasts or nixtla" in run.stderr

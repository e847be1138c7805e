import numpy as np
import pandas as pd
import pytest

from daskrecon.report import results
from tests.job.helpers import cli
from tests.report.simulated import ODD_NAMES

KEYS = ["reconciler", "time", "horizon", "shop", "series"]


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_every_value_is_written_under_its_labels(store, result, tmp_path, monkeypatch, name):
    monkeypatch.setattr(results, "BLOCK_BYTES", 300_000)
    run = cli("export", store, tmp_path / name)
    assert f"Wrote {result.crps.size:,} rows" in run.stderr
    if name.endswith(".csv"):
        rows = pd.read_csv(tmp_path / name, parse_dates=["time"], engine="pyarrow")
    else:
        rows = pd.read_parquet(tmp_path / name)
    written = rows.set_index(KEYS).to_xarray().sel({key: result[key].values for key in KEYS})

    for column, expected in {
        "crps": result.crps,
        "actual": result.actual,
        "level": result.level,
        "log_coherence": result.log_coherence,
        "forecast_quantile_0.95": result.forecast_quantile.sel(quantile_level=0.95),
        "energy_score_skill_2": result.energy_score_skill.sel(beta=2),
        "covered_0.9": result.covered.sel(coverage=0.9),
    }.items():
        expected = expected.broadcast_like(result.crps).transpose(*KEYS)
        np.testing.assert_array_equal(written[column], expected, err_msg=column)
    np.testing.assert_array_equal(written.effect == "shift_down", result.effect == 2)
    assert set(rows["status"]) == {"ok"}


def test_filters(store, tmp_path):
    options = ["--method=exact", "--series=b", "--where=shop=z", "--start=2024-03-19"]
    cli("export", store, tmp_path / "out.csv", *options)
    assert pd.read_csv(tmp_path / "out.csv")[KEYS].to_numpy().tolist() == [
        ["exact", day, horizon, "z", "b"]
        for day in ("2024-03-19", "2024-03-20")
        for horizon in (1, 2)
    ]


def test_a_formula_stays_text_in_csv_and_is_unchanged_in_parquet(odd_store, tmp_path):
    for name in ("out.csv", "out.parquet"):
        cli("export", odd_store, tmp_path / name)
    text, typed = pd.read_csv(tmp_path / "out.csv"), pd.read_parquet(tmp_path / "out.parquet")
    assert set(text["series"]) - set(ODD_NAMES.values()) == {"'=1+1"}
    assert set(typed["series"]) == set(ODD_NAMES.values())
    for rows in (text, typed):
        assert pd.Timestamp(rows["time"][0]) == pd.Timestamp("2024-10-26 21:00Z")


def test_unfinished_work_is_pending_and_empty(unfinished_store, tmp_path):
    assert "is incomplete" in cli("export", unfinished_store, tmp_path / "out.csv").stderr
    rows = pd.read_csv(tmp_path / "out.csv")
    assert (rows["status"] == "pending").mean() == 4 / 14
    assert (rows["crps"].isna() == (rows["status"] == "pending")).all()


def test_blocks_stay_within_the_budget_and_cover_the_store_once(store, result, monkeypatch):
    monkeypatch.setattr(results, "BLOCK_BYTES", 4_000)
    blocks = [block.crps for _, block in results.open_results(store).blocks(["crps"])]
    assert max(block.nbytes for block in blocks) <= 4_000
    assert sum(float(block.sum()) for block in blocks) == pytest.approx(float(result.crps.sum()))


@pytest.mark.parametrize("name", ["out.csv", "out.csv.gz", "out.parquet"])
def test_only_an_earlier_export_is_replaced(store, tmp_path, name):
    path, mine = tmp_path / name, pd.DataFrame({"time": [1], "series": "a", "mu": 2.0})
    (mine.to_parquet if name.endswith("parquet") else mine.to_csv)(path)
    before = path.read_bytes()
    run = cli("export", store, path)
    assert run.exit_code == 2 and "not an earlier export" in run.stderr
    assert path.read_bytes() == before
    path.unlink()
    assert [cli("export", store, path, "--series=a").exit_code for _ in range(2)] == [0, 0]

"""A store takes further methods, and a store with other settings can take over its history."""

import shutil

import pytest

import daskrecon as dr
from daskrecon.engine.activity import has_forecast
from daskrecon.job import compute
from tests.job.helpers import (
    Job,
    assert_only_true_numbers,
    assert_same_store,
    load,
    on_days,
    simulate,
)

FORECASTS, ACTUALS = simulate(9, horizon=[1, 2])
METHODS = ["exact", "gaussian", "bottom_up"]
KEYS = {"residuals": "past_errors", "error_window": 20, "energy_betas": [2]}


def nights(*days):
    return {"forecasts": on_days(FORECASTS, *days), "actuals": on_days(ACTUALS, *days)}


@pytest.fixture(scope="module")
def whole(tmp_path_factory, client):
    job = Job(tmp_path_factory.mktemp("whole"), client, methods=METHODS, **KEYS)
    job.run(**nights(*range(9)))
    return job.output


@pytest.fixture
def computed(monkeypatch, tasks_here):
    """The methods and the number of times of each call of the engine."""
    calls, reconcile = [], compute.reconcile_block

    def counting(block, resolved):
        forecast = has_forecast(block.given, block.actual.shape).reshape(block.shape[0], -1)
        calls.append((resolved.settings.reconcilers[1:], forecast.any(axis=1).sum()))
        return reconcile(block, resolved)

    monkeypatch.setattr(compute, "reconcile_block", counting)
    return calls


@pytest.mark.parametrize("first", [["exact"], ["bottom_up"], ["bottom_up", "exact"]])
def test_only_the_added_methods_and_times_are_computed(new_job, whole, computed, first):
    job = new_job("job", methods=first, **KEYS)
    job.run(**nights(*range(6)))
    computed.clear()
    job.run(methods=METHODS, **nights(6, 7, 8))
    added, everything = tuple(m for m in METHODS if m not in first), tuple(METHODS)
    assert computed == [(added, 4), (added, 2), (everything, 2), (everything, 1)]
    assert_same_store(job.output, whole)


def test_a_run_that_stops_while_methods_move_shows_no_wrong_number(
    new_job, whole, computed, monkeypatch
):
    job = new_job("job", methods=["gaussian", "bottom_up"], **KEYS)
    job.run(**nights(*range(9)))
    finish = compute._reconciled
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(compute, "_reconciled", lambda work, i: 1 / 0 if i[0] else finish(work, i))
        job.run(methods=METHODS, forecasts=None, actuals=None)
    assert_only_true_numbers(job.output, load(whole))
    computed.clear()
    job.run()
    assert computed == [(("exact",), 4), (("exact",), 1)]
    assert_same_store(job.output, whole)


@pytest.mark.parametrize(
    "methods", [METHODS[:2], [*METHODS[:2], {"name": "gaussian", "label": "bottom_up"}]]
)
def test_a_dropped_or_changed_method_is_refused(new_job, whole, methods):
    job = new_job("job", **KEYS)
    shutil.copytree(whole, job.output)
    with pytest.raises(dr.InputError, match=r"methods was \[exact, gaussian, bottom_up\]"):
        job.run(methods=methods, **nights(8))


def test_the_remedy_for_other_settings_leads_to_a_store_that_takes_the_next_night(
    new_job, whole, tasks_here
):
    job = new_job("job", methods=METHODS, seed=1, **KEYS)
    job.run(**nights(*range(7)))
    with pytest.raises(dr.InputError, match=r"run once with `forecasts: .*result.zarr/base`"):
        job.run(seed=0, **nights(7))
    job.run(forecasts="result.zarr/base", output="new.zarr")
    shutil.rmtree(job.output)
    job.run(**nights(7, 8))
    assert_same_store(job.folder / "new.zarr", whole)


def test_the_remedy_keeps_the_actuals_beside_a_base_store(new_job, whole, tasks_here):
    job = new_job("job", methods=METHODS, seed=1, **KEYS)
    job.run(forecasts=dr.read_forecasts(FORECASTS), actuals=on_days(ACTUALS, *range(7)))
    with pytest.raises(dr.InputError, match=r"run once with `actuals: .*result.zarr/base`"):
        job.run(seed=0)
    job.run(actuals="result.zarr/base", output="new.zarr")
    job.run(actuals=on_days(ACTUALS, 7, 8))
    assert_same_store(job.folder / "new.zarr", whole)


def test_a_store_that_reads_another_ones_base_can_go_on_with_tables(
    new_job, whole, tasks_here, monkeypatch
):
    job = new_job("job", methods=METHODS, **KEYS)
    job.run(**nights(*range(7)))
    with monkeypatch.context() as patch:  # the first release did not copy it
        patch.setattr("daskrecon.job.ingest.outside_store", lambda config, _: config.base_store)
        assert job.run(forecasts="result.zarr/base", actuals=None, output="new.zarr").base_store
    assert not job.run(**nights(7, 8)).base_store
    assert_same_store(job.folder / "new.zarr", whole)


@pytest.mark.filterwarnings("ignore:the model did not converge")
def test_the_remedy_keeps_the_history_of_a_model(new_job, tasks_here):
    counts, model = simulate(44)[1], {"name": "score_driven", "first_origin": 40}
    job = new_job("job", model=model, methods=["exact"], energy_betas=[2], chunk=64)
    job.run(actuals=on_days(counts, *range(43)))
    with pytest.raises(dr.InputError, match=r"run once with `actuals: .*result.zarr/base`"):
        job.run(seed=1)
    job.run(actuals="result.zarr/base", output="new.zarr")
    (job.folder / "new.zarr/base/mu/c.0.0").unlink()  # a model makes its forecasts again
    job.run(actuals=on_days(counts, 43))
    job.run(actuals=counts, output="whole.zarr")
    assert_same_store(job.folder / "new.zarr", job.folder / "whole.zarr")

"""Many features in one job, over random nights and kills. It ends as one run over all the input.

To try more seeds, set DASKRECON_SEEDS to a range such as 1:20.
"""

import os
import signal
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import daskrecon as dr
from daskrecon.job.sharing import ROWS
from tests.job.helpers import assert_same_arrays, cli, load
from tests.job.killed import run_until

SEEDS = range(*map(int, os.environ.get("DASKRECON_SEEDS", "0:1").split(":")))
NIGHTS = 4
MODELS = ["m", "z", "late"]  # the last joins later, and brings its history

pytestmark = pytest.mark.filterwarnings("ignore::daskrecon.DaskreconWarning")


class Business(NamedTuple):
    """Simulated. Each table has the `night` on which its rows are due."""

    keys: dict
    links: pd.DataFrame
    forecasts: pd.DataFrame
    actuals: pd.DataFrame


def regions(rng, steps, quiet):
    """The region of each item at each step. After the quiet ones, items come, go and move."""
    history = [{"i2": "east", "i3": "west", "i4": "west"}] * quiet
    history += [history[0], history[0] | {"i0": "east"}, history[0] | {"i0": "north"}]
    while len(history) < steps:
        today = dict(history[-1])
        for item in (f"i{number}" for number in rng.choice(6, rng.integers(3), replace=False)):
            if item in today and len(today) > 3 and rng.random() < 0.5:
                del today[item]
            else:
                today[item] = str(rng.choice(["east", "north", "west"]))
        history.append(today)
    return history


def members(items):
    found = {"all": {*items}} | {item: {item} for item in items}
    return found | {r: {item for item in items if items[item] == r} for r in items.values()}


def business(rng, times, ahead, spans, keys):
    """`spans(first)` lists what one origin forecasts: its labels, and the steps that it sums."""
    firsts = range(len(times) - ahead - 1)
    history = regions(rng, len(times) - 1, len(firsts) - NIGHTS)
    inactive, links, forecasts, actuals = keys.get("absent") == "inactive", [], [], []

    def night(first):
        return int(np.clip(first - len(firsts) + NIGHTS, 0, NIGHTS - 1))

    for step, items in enumerate(history):
        valid = times[step], times[step + 1] - pd.Timedelta(days=1), night(step - ahead + 1)
        links += [("all", region, *valid) for region in sorted({*items.values()})]
        links += [(region, item, *valid) for item, region in items.items()]
        if step < firsts[-1]:
            actuals += [(times[step], item, rng.poisson(3), night(step + 1)) for item in items]
    for first, model in ((first, model) for first in firsts for model in MODELS):
        due = max(night(first), 2 * (model == "late"))
        made = {"origin": times[first] - pd.Timedelta(days=1), "model": model, "night": due}
        absent = "i3" if inactive and rng.random() < 0.2 else None
        for labels, steps in spans(first):
            each = [members(history[step]) for step in steps]
            for name in sorted({name for sums in each for name in sums} - {absent}):
                mu = 3 * sum(len(sums.get(name, ())) for sums in each) * rng.uniform(0.6, 1.4)
                spread = {"mu": mu, "sigma": mu**0.5 * rng.uniform(1.1, 1.6)}
                forecasts.append({**made, **labels, "series": name, **spread})
    return Business(
        keys,
        pd.DataFrame(links, columns=["parent", "child", "valid_from", "valid_to", "night"]),
        pd.DataFrame(forecasts),
        pd.DataFrame(actuals, columns=["time", "series", "actual", "night"]),
    )


def settings(rng, seed):
    """The first seed has everything. The others have a random half."""
    projection = {"name": "projection", "draws": 200}
    optional = {
        "absent": "inactive",
        "nonnegative": True,
        "family": "nbinom",
        "residuals": "past_errors",
        "methods": [{**projection, "keep": {"level": 0}}],
    }
    keys = {"methods": [projection], "energy_betas": [2], "chunk": int(rng.choice([4, 12, 40]))}
    keys["dimensions"] = ["model"]
    keys["combine"] = str(rng.choice(["learned", "learned", "median"])) if seed else "learned"
    return keys | {key: value for key, value in optional.items() if not seed or rng.random() < 0.5}


def by_day(rng, keys):
    """Long enough for the last origins to draw from past errors."""
    times = pd.date_range("2024-01-01", periods=27)
    keys["paths"] = {"draws": 40, "windows": [2], "keep_origins": 2}

    def spans(first):
        return [({"time": times[first + h], "horizon": h + 1}, [first + h]) for h in range(2)]

    return business(rng, times, 2, spans, keys)


def in_another_form(rng, story):
    """The same forecasts as points, quantiles or joint draws."""
    rows, keys = story.forecasts, story.keys
    form = rng.choice(["points", "quantiles", "draws"])
    if form == "points":
        keys, rows = keys | {"residuals": "past_errors"}, rows.drop(columns="sigma")
    else:
        keys = {k: v for k, v in keys.items() if k != "family"} | {"joint": bool(form == "draws")}
        names = [f"q{level}" for level in (0.1, 0.5, 0.9)] if form == "quantiles" else range(20)
        noise = rng.normal(size=(len(rows), len(names)))
        noise = np.sort(noise) if form == "quantiles" else noise
        values = np.abs(rows[["mu"]].to_numpy() + rows[["sigma"]].to_numpy() * noise).round()
        values = pd.DataFrame(np.sort(values) if form == "quantiles" else values, columns=names)
        rows = rows.drop(columns=["mu", "sigma"]).join(values)
        if form == "draws":
            rows = rows.melt(rows.columns.difference(names), var_name="sample")
    return story._replace(keys=keys, forecasts=rows)


def by_period(rng, times, finest, coarser, size, keys):
    """Each origin forecasts `size` finest periods, and so the end of one coarser one."""

    def spans(first):
        start = first - first % size
        own = [({"period": finest, "time": times[s]}, [s]) for s in range(first, first + size)]
        return [*own, ({"period": coarser, "time": times[start]}, range(start, start + size))]

    return business(rng, times, size, spans, keys | {"periods": [finest, coarser]})


def by_fiscal_quarter(rng, keys):
    times = pd.date_range("2024-02-01", periods=13, freq="MS")
    return by_period(rng, times, "month", "quarter", 3, keys | {"year_start": "february"})


def by_own_calendar(rng, keys):
    times = pd.date_range("2024-01-01", periods=12, freq="7D")
    keys["calendar"] = pd.DataFrame({"time": times, "fortnight": np.arange(12) // 2})
    return by_period(rng, times, "week", "fortnight", 2, keys)


def deliveries(rng, table, column, may_be_late):
    """Some rows are wrong at first and are revised on a later night, and some come late."""
    later = np.minimum(table["night"] + rng.integers(1, 3, len(table)), NIGHTS - 1)
    chosen = (rng.random(len(table)) < 0.04) & (later > table["night"])
    wrong = table[chosen & ~(may_be_late & (rng.random(len(table)) < 0.5))]
    right = table.assign(night=later.where(chosen, table["night"]))
    return pd.concat([wrong.assign(**{column: wrong[column] + 1}), right])


def due(table, nights):
    return table[table["night"].isin(nights)].drop(columns="night")


def run_nights(job, rng, story):
    # With periods, a run is refused while an actual inside a forecast period is missing.
    actuals = deliveries(rng, story.actuals, "actual", "periods" not in story.keys)
    revised = next(name for name in ("mu", "q0.9", "value") if name in story.forecasts)
    forecasts = story.forecasts
    if revised != "value":  # single draws cannot be revised
        forecasts = deliveries(rng, forecasts, revised, False)
    written = ["_job/journal.json", "zarr.json", "_job/blocks/ledger", "summary/zarr.json"]
    written += ["_job/paths", "paths/origin/c.0"] * ("paths" in story.keys)
    reading = None if "periods" in story.keys else ROWS  # the client reads those tables itself
    kills = [None, *rng.permutation([reading, rng.choice(written), None])]
    added = {key: rng.integers(2) for key in ("combine", "paths")}
    for night, kill in enumerate(kills):
        job.set(
            **{key: value for key, value in story.keys.items() if night >= added.get(key, 0)},
            hierarchy=due(story.links, range(night + 1)),
            forecasts=due(forecasts, [night]),
            actuals=due(actuals, [night]),
        )
        if kill:
            command = "run", job.config, "--scheduler", job.client.scheduler.address
            assert run_until(kill, *command) == -signal.SIGKILL, kill
        job.run()


def assert_as_one_run(found, expected, groups):
    """The order of series and models is that in which each store met them."""
    for group in groups:
        ours, theirs = (load(store, group) for store in (found, expected))
        ours, theirs = (
            each.sortby([dim for dim in ("series", "model") if dim in each.dims])
            for each in (ours, theirs)
        )
        if group == "summary":
            for name, values in theirs.data_vars.items():
                np.testing.assert_allclose(ours[name], values, 1e-11, 1e-11, err_msg=name)
        else:
            assert_same_arrays(ours, theirs)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", [by_day, by_fiscal_quarter, by_own_calendar])
def test_random_nights_and_kills_end_as_one_run(new_job, kind, seed, monkeypatch):
    rng = np.random.default_rng(seed)
    story = kind(rng, settings(rng, seed))
    story = in_another_form(rng, story) if seed % 2 else story
    whole, nightly = new_job("whole", **story.keys), new_job("nightly")
    links, forecasts, actuals = (due(table, range(NIGHTS)) for table in story[1:])
    result = whole.run(hierarchy=links, forecasts=forecasts, actuals=actuals)
    assert result["crps"].sel(reconciler="projection", model="combined").count() > 50
    assert result.attrs["format_version"] == 3
    if "periods" in story.keys:
        with pytest.raises(dr.InputError, match="forecasts by `periods` have none"):
            dr.sample_paths(whole.output)

    most = {"model": int(rng.integers(1, 4)), "horizon": int(rng.integers(1, 3))}
    monkeypatch.setattr(  # as in a large job, whose blocks split the models and the horizons
        "daskrecon.job.plan._extra", lambda sizes, _: {d: most[d] for d in sizes if d != "time"}
    )
    run_nights(nightly, rng, story)
    groups = [None, "summary", *story.keys.keys() & {"paths"}]
    assert_as_one_run(nightly.output, whole.output, groups)
    assert cli("verify", nightly.output).exit_code == 0
    assert not (nightly.output / ROWS).exists()

"""The manual's examples that read the demo's store."""

import re
import shlex

import pytest
import xarray as xr

from daskrecon.scores.measures import MEASURES
from tests.job.helpers import REPOSITORY, cli


def examples(page, language):
    text = (REPOSITORY / "docs" / page).read_text("utf-8")
    found = re.findall(rf"^```{language}\n(.*?)^```", text, re.S | re.M)
    assert found
    return found


def test_the_recipes_run(demo, monkeypatch):
    monkeypatch.chdir(demo[0])
    names = {}
    for example in examples("results.md", "python"):
        exec(example, names)
    stored = xr.open_zarr("demo.zarr", group="summary").crps_skill_of_means
    stored = stored.sel(reconciler="projection", model="combined", horizon=1)
    assert names["skill"].values == pytest.approx(stored.values)


def test_every_measure_is_defined_in_the_manual():
    text = (REPOSITORY / "docs/scores.md").read_text("utf-8")
    assert [name for name in MEASURES if f"`{name}`" not in text] == []


def test_commands_run(demo, monkeypatch):
    monkeypatch.chdir(demo[0])
    for line in "".join(examples("results.md", "sh")).splitlines():
        run = cli(*shlex.split(line, comments=True)[1:])
        assert run.exit_code == 0, (line, run.output)

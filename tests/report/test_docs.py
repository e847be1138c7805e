import re
import shlex

import pandas as pd
import pytest

from daskrecon.scores.measures import MEASURES
from tests.job.helpers import REPOSITORY, cli, simulate


@pytest.fixture(scope="module")
def demo_folder(new_store):
    """Holds a small store with the names that the demo's has."""
    names = {"all": "ALL", "a": "FIN", "b": "ICT"}
    earlier = pd.Timestamp("2024-01-01") - pd.Timestamp("2008-09-01")
    forecasts, actuals = (
        table.assign(series=table["series"].map(names), time=table["time"] - earlier)
        for table in simulate(40)
    )
    edges = pd.DataFrame({"parent": "ALL", "child": ["FIN", "ICT"]})
    tables = {"forecasts": forecasts, "actuals": actuals, "hierarchy": edges}
    store = new_store("demo", methods=["bottom_up", "importance", "exact"], chunk=40, **tables)
    return store.rename(store.with_name("demo.zarr")).parent


def examples(page, language):
    text = (REPOSITORY / "docs" / page).read_text("utf-8")
    found = re.findall(rf"^```{language}\n(.*?)^```", text, re.S | re.M)
    assert found
    return found


@pytest.mark.parametrize("page", ["recipes.md", "results.md"])
def test_python_examples_run(demo_folder, monkeypatch, page):
    monkeypatch.chdir(demo_folder)
    names = {}
    for example in examples(page, "python"):
        exec(example, names)
    if page == "recipes.md":
        stored = names["summary"].crps_skill_of_means.sel(reconciler="exact")
        assert names["skill_of_means"].values == pytest.approx(stored.values)


def test_every_measure_is_defined_in_the_manual():
    text = (REPOSITORY / "docs/scores.md").read_text("utf-8")
    assert [name for name in MEASURES if f"`{name}`" not in text] == []


def test_commands_run(demo_folder, monkeypatch):
    monkeypatch.chdir(demo_folder)
    for line in "".join(examples("results.md", "sh")).splitlines():
        run = cli(*shlex.split(line, comments=True)[1:])
        assert run.exit_code == 0, (line, run.output)

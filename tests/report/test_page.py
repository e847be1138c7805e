import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

from daskrecon.report.html import write_report
from tests.job.helpers import cli
from tests.report.simulated import ODD_NAMES, random_result


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.texts = set(), [], []
        self.feed(path.read_text("utf-8"))
        self.text = " ".join(" ".join(self.texts).split())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.addresses += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)

    def chart_texts(self):
        charts = (a.split(",")[1] for a in self.addresses if a.startswith("data:image/svg"))
        return [set(ElementTree.fromstring(base64.b64decode(svg)).itertext()) for svg in charts]


def page_of(store, folder):
    run = cli("report", store, "--output", folder / "page.html")
    assert run.exit_code == 0, run.output
    return Page(folder / "page.html"), run


def test_the_page_leads_with_the_verdict_and_fetches_nothing(store, tmp_path):
    page, _ = page_of(store, tmp_path)
    headline = cli("summary", store).stdout.split("Verdict: ")[1].split("\n-")[0]
    parts = [
        " ".join(headline.split()),
        *("Ranking", "Origin 2024-03-19 is fit to ship", "The forecast", "Why"),
        *(
            "Skill of the mean scores",
            "Skill by horizon",
            "Error, bias and",
            "Skill of single forecasts",
        ),
        *("Skill over time", "Nominal against observed coverage", "Forecasts and actuals"),
        *("Share of each effect", "No reconciliation was flagged", "seed: 0"),
    ]
    places = [page.text.index(part) for part in parts]
    assert places == sorted(places)
    assert all(address.startswith(("data:", "#")) for address in page.addresses)
    assert "url(" not in page.text and "@import" not in page.text
    assert len(page.chart_texts()) == 8


def test_names_stay_text_in_the_page_and_in_its_charts(odd_store, tmp_path):
    page, _ = page_of(odd_store, tmp_path)
    names = {*ODD_NAMES.values(), "_[red]$e$"}
    assert "script" not in page.tags
    assert all(name in page.text for name in names)
    assert all(names <= texts for texts in page.chart_texts()[2:5])


def test_an_incomplete_store_says_so_above_the_verdict(unfinished_store, tmp_path):
    page, run = page_of(unfinished_store, tmp_path)
    assert "is incomplete" in run.stderr
    assert page.text.index("is incomplete") < page.text.index("4 still pending")


def test_many_series_models_and_flags_make_a_small_page(tmp_path):
    result = random_result(9, missing=0, n_series=1000, model=np.array(["ets", "arima"], object))
    result.crps.loc[{"model": "arima"}] *= 0.5
    result.status[:] = 1
    result.status.loc["two", 3, "arima"] = 2
    write_report(result, tmp_path / "page.html")
    text = Page(tmp_path / "page.html").text
    assert "results, model arima" in text
    assert "1 × low_ess For two" in text
    assert "Take more draws. 3 " in text
    assert (tmp_path / "page.html").stat().st_size < 300_000


@pytest.mark.parametrize("name", ["forecasts.csv", "forecasts.csv/page.html"])
def test_a_bad_output_is_refused_and_harms_nothing(odd_store, tmp_path, name):
    (tmp_path / "forecasts.csv").write_text("mine")
    assert cli("report", odd_store, "--output", tmp_path / name).exit_code == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]

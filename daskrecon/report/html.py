"""The command `report`: one HTML page that holds its own charts and fetches nothing."""

import base64
import os
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import jinja2
import yaml
from matplotlib.figure import Figure

from daskrecon import __version__
from daskrecon.clock.zones import time_span
from daskrecon.core.errors import InputError, warn
from daskrecon.report import score_charts
from daskrecon.report.charts import (
    LEAST_TIMES,
    forecast_bands,
    one_history,
    rendered,
)
from daskrecon.report.check import Health, check_origin
from daskrecon.report.output import TextTable, checked_output, write_whole
from daskrecon.report.overview import Overview, describe, first_flagged, gaps, overviews
from daskrecon.report.paths import window_tables
from daskrecon.report.ranking import Ranking, rank
from daskrecon.report.results import Filters, ResultView, Source, open_results
from daskrecon.report.score_charts import pit_histogram
from daskrecon.report.score_tables import (
    ScoreTables,
    ranking_table,
    scaled_by_level,
    usual_groups,
)
from daskrecon.report.wording import printable

_BAND_TIMES = 150
_FIRST_TIMES = 40  # in the chart on the first screen
_MOST_RANKED = 5
_FLAGGED_SHOWN = 6
_MOST_COVERAGE_TABLES = 4
_MOST_SETTINGS_CHARACTERS = 20_000


class Chart(NamedTuple):
    title: str
    note: str
    address: str


def write_report(
    source: Source, output: str | os.PathLike[str], filters: Filters | None = None
) -> None:
    target = checked_output(output, ".html", ".htm")
    results = open_results(source, filters)
    results.warn_if_incomplete()
    found = overviews(results)
    ranking = rank(results, found)
    overview, health = ranking.leader, _health(results)
    statistics = overview.statistics
    tables = ScoreTables(statistics, usual_groups(statistics))
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("daskrecon.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template("report.html").render(
        name=PurePosixPath(str(results.store.path)).name if results.store else "results",
        scope=describe(results),
        gaps=gaps(overview),
        incomplete=results.incomplete_notice,
        model=None if len(found) == 1 else printable(overview.model),
        verdict=ranking.verdict,
        ranking=ranking_table(ranking, _MOST_RANKED) if ranking.entries else None,
        health=health,
        forecast=_forecast(overview, health),
        sections=_sections(overview, ranking, tables),
        flagged=_flagged(overview),
        settings=_settings(results),
        version=__version__,
    )
    write_whole(target, page.encode("utf-8", "backslashreplace"))


def _health(results: ResultView) -> Health | None:
    """What `check` says. It needs a store's hierarchy, and takes no notice of filters."""
    try:
        return check_origin(results.unfiltered) if results.store else None
    except InputError as error:
        warn(f"the report does not show whether the latest origin is fit to ship: {error}")
        return None


def _forecast(overview: Overview, health: Health | None) -> Chart:
    results, label = overview.results, overview.verdict.choice
    history, labels = one_history(results, _FIRST_TIMES, newest=True)
    history = history.sel(reconciler=[label]) if label else history.isel(reconciler=[-1])
    time = history["time"].values
    origin = health.origin if health and time[0] <= health.origin < time[-1] else None
    note = "The top of the hierarchy, with each time's newest forecast. "
    note += f"For {labels}." if labels else ""
    return _chart("The forecast", note, forecast_bands(history, "", origin))


def _sections(
    overview: Overview, ranking: Ranking, tables: ScoreTables
) -> dict[str, list[TextTable | Chart]]:
    results, statistics, verdict = overview.results, overview.statistics, overview.verdict
    sections: dict[str, list[TextTable | Chart]] = {}
    if len(ranking.entries) > _MOST_RANKED:
        sections["Whole ranking"] = [ranking_table(ranking)]
    if verdict.method:
        sections["Scores"] = [
            tables.skill_of_means(),
            tables.mean_skill(),
            tables.mean_crps(),
            *scaled_by_level(overview),
            *tables.horizons(),
            *tables.extremes(verdict.method),
            *tables.energy(),
        ]
        note = "Over all series. A line that leaves its usual range shows drift."
        drift = score_charts.drift(results)
        sections["Over time"] = [_chart("Error, bias and coverage", note, drift)]
        sections["Skill"] = _skill_charts(overview)
        note = "How often the prediction intervals held the actual, against what they claim."
        sections["Calibration"] = [
            _chart("Nominal against observed coverage", note, score_charts.calibration(statistics)),
            *_pit_charts(overview),
            *list(tables.intervals())[-2 * _MOST_COVERAGE_TABLES :],
        ]
    history, labels = one_history(results, _BAND_TIMES)
    drawn = history["time"][-1:] if history.sizes["time"] < LEAST_TIMES else history["time"]
    note = f"The top of the hierarchy, at {time_span(drawn)}."
    figure = forecast_bands(history, labels)
    sections["Forecasts"] = [_chart("Forecasts and actuals", note, figure)]
    if weights := score_charts.combination_weights(results.unfiltered):
        note = "Each model's mean share in the model `combined`, by the time that is forecast."
        sections["Combination"] = [_chart("Weights of the combination", note, weights)]
    if windows := [*window_tables(results)]:
        sections["Windows"] = [*windows]
    if effects := list(tables.effects()):
        note = "Where each upper's reconciled mean lay, against its base and bottom-up means."
        chart = _chart(
            "Share of each effect", note, score_charts.effect_shares(results, statistics)
        )
        sections["Effects"] = [
            chart,
            *effects,
            *(tables.point_forecasts() if verdict.method else ()),
        ]
    return sections


def _skill_charts(overview: Overview) -> list[TextTable | Chart]:
    results, statistics = overview.results, overview.statistics
    note = "The dot is the median, the box holds the middle half, and the line the middle 90%."
    boxes = score_charts.skill_boxes(results, statistics)
    charts: list[TextTable | Chart] = [_chart("Skill of single forecasts", note, boxes)]
    if statistics.sums.sizes["time"] >= LEAST_TIMES:
        note = (
            "A running total of the gain over base. It climbs while reconciling helps, falls "
            "while it hurts, and ends at the skill of the mean CRPS."
        )
        over_time = score_charts.skill_over_time(results, statistics)
        charts.append(_chart("Skill over time", note, over_time))
    return charts


def _pit_charts(overview: Overview) -> list[Chart]:
    store = overview.results.store
    if store and "pit" in store.root.lacking:
        return []
    note = (
        "Where each actual fell in its forecast distribution. Flat is calibrated. A U means that "
        "the forecasts are too narrow, a hump too wide, and a rise to the right too low."
    )
    return [_chart("PIT histogram", note, pit_histogram(overview.results, overview.statistics))]


def _chart(title: str, note: str, figure: Figure) -> Chart:
    svg = base64.b64encode(rendered(figure, "svg")).decode()
    return Chart(title, note, f"data:image/svg+xml;base64,{svg}")


def _flagged(overview: Overview) -> list[dict[str, Any]]:
    counts = overview.flag_counts
    if not counts.drop(columns=["ok", "pending"]).to_numpy().any():
        return []
    # A missing forecast flags every method alike, and is listed once.
    alike: dict[tuple, list[str]] = {}
    for (label, flag), places in first_flagged(overview.results, _FLAGGED_SHOWN).items():
        alike.setdefault((flag, counts.loc[label, flag], *places), []).append(label)
    return [
        {
            "flag": flag,
            "n": n,
            "methods": list(map(printable, labels)),
            "places": places,
            "meaning": overview.results.flag_meaning(flag, labels),
        }
        for (flag, n, *places), labels in alike.items()
    ]


def _settings(results: ResultView) -> str | None:
    if results.store is None:
        return None
    given = _without_unset(results.store.config)
    text = yaml.safe_dump(given, sort_keys=False, allow_unicode=True, default_flow_style=None)
    if len(text) > _MOST_SETTINGS_CHARACTERS:
        return f"{text[:_MOST_SETTINGS_CHARACTERS]}\n# The store's attributes hold the rest."
    return text


def _without_unset(config: Any) -> Any:
    if isinstance(config, dict):
        return {k: _without_unset(v) for k, v in config.items() if v not in (None, [], {})}
    return [_without_unset(item) for item in config] if isinstance(config, list) else config

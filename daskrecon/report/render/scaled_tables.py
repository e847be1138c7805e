"""The tables of scaled CRPS, MASE and RMSSE."""

from collections.abc import Callable, Iterator, Sequence

import pandas as pd

from daskrecon.report.analysis.overview import Overview
from daskrecon.report.render.score_tables import Cell, TextTable
from daskrecon.report.wording import DASH, number, printable
from daskrecon.summaries.scaled import HEADINGS


def scaled_by_level(overview: Overview) -> Iterator[TextTable]:
    statistics, scores = overview.statistics, overview.scaled.by(["level"])
    keys = [name for name in ("period", "level") if name in scores]
    # The groups come in the order of the levels' names.
    groups = scores[keys].drop_duplicates().itertuples(index=False, name=None)
    names = dict(zip(groups, map(statistics.level_name, statistics.level_members), strict=True))
    return scaled_tables(overview, scores, keys, lambda *labels: printable(names[labels]))


def scaled_tables(
    overview: Overview, scores: pd.DataFrame, by: Sequence[str], name: Callable[..., str]
) -> Iterator[TextTable]:
    """A table for each measure that some series has. `name` words a group's labels."""
    season = overview.results.season
    naive = "the last actual" if season == 1 else f"the actual {season:,} steps earlier"
    notes = {
        "scaled_crps": "Each series' summed CRPS over its summed actuals, averaged over the "
        "series, so that the large ones do not decide. Lower is better.",
        "mase": f"The mean absolute error, over that of repeating {naive} before the forecasts "
        "began.",
        "rmsse": "The same for the root mean squared error.",
    }
    known = set(scores.loc[scores["n"] > 0, "measure"])
    if overview.results.by_period:
        notes["scaled_crps"] += " MASE and RMSSE are not given for calendar periods."
    elif "mase" not in known:
        notes["scaled_crps"] += " MASE and RMSSE need actuals from before the first forecast."
    reconcilers = list(map(printable, overview.results.dataset["reconciler"].values))
    for measure in filter(known.__contains__, HEADINGS):
        groups = scores[scores["measure"] == measure].groupby(list(by), sort=False)
        rows = [([name(*labels)], list(map(_cell, own["mean"]))) for labels, own in groups]
        title = HEADINGS[measure]
        yield TextTable(title[0].upper() + title[1:], notes[measure], [""], reconcilers, rows)


def _cell(value: float) -> Cell:
    return Cell(DASH if pd.isna(value) else f"{value:.3f}" if 0.01 <= value < 10 else number(value))

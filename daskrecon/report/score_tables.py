"""The tables of a summary, as text cells that a terminal and a web page both lay out."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pandas as pd

from daskrecon.datasets.summaries import HEADINGS
from daskrecon.report.output import Cell, TextTable
from daskrecon.report.overview import Overview
from daskrecon.report.ranking import Ranking
from daskrecon.report.statistics import Statistics, main_coverage, rows_of
from daskrecon.report.verdict import LEAST_FOR_COVERAGE, covers_too_little
from daskrecon.report.wording import (
    DASH,
    SERIES_SCORES,
    nominal,
    number,
    percent,
    printable,
    score_heading,
    signed,
)

FEW_SERIES = 12
EXTREMES = 5
MOST_HORIZONS = 36
_SLIGHT_ERROR = 0.1  # a series with less than this share of the median error is not ranked
_EFFECTS = ("combination", "shift_down", "shift_up")


class SeriesGroup:
    """The statistics of one series, level or horizon."""

    def __init__(self, name: str, rows: Sequence[Any]) -> None:
        self.name = name
        self._rows = {(row.reconciler, row.measure, _parameter(row)): row for row in rows}

    def row(self, reconciler: str, measure: str, parameter: float | None = None) -> Any:
        plain = self._rows.get((reconciler, measure, None))
        return plain or self._rows.get((reconciler, measure, parameter))


def _parameter(row: Any) -> float | None:
    return next((value for value in (row.coverage, row.beta) if not math.isnan(value)), None)


def groups_of(
    table: pd.DataFrame, by: Sequence[str], name: Callable[..., str]
) -> list[SeriesGroup]:
    members: dict[tuple, list[Any]] = {}
    keys = zip(*(table[dim] for dim in by), strict=True)
    for key, row in zip(keys, table.itertuples(index=False), strict=True):
        members.setdefault(key, []).append(row)
    return [SeriesGroup(name(*key), rows) for key, rows in members.items()]


def usual_groups(statistics: Statistics, every_series: bool = False) -> list[SeriesGroup]:
    """All series together, then each series if they are few, and else each level."""
    n_series = statistics.sums.sizes["series"]
    whole = [SeriesGroup("overall", rows_of(statistics.overall))] if n_series > 1 else []
    if every_series or n_series <= FEW_SERIES:
        return whole + groups_of(statistics.series, ["series"], printable)
    return whole + level_groups(statistics)


def level_groups(statistics: Statistics) -> list[SeriesGroup]:
    return groups_of(statistics.levels, ["level"], lambda n: printable(statistics.level_name(n)))


def skill_cell(row: Any) -> Cell:
    """A skill with its margin. It is coloured only if its interval leaves out zero."""
    if math.isnan(row.skill_low):
        return Cell(signed(row.skill_of_means))
    tone = "good" if row.skill_low > 0 else "bad" if row.skill_high < 0 else ""
    text = signed(row.skill_of_means)
    margin = max(row.skill_high - row.skill_of_means, row.skill_of_means - row.skill_low)
    return Cell(text, f"±{margin:.2f}", tone if text != signed(0) else "")


def ranking_table(ranking: Ranking, most: int | None = None) -> TextTable:
    """The best `most` entries, and in any case the one to use."""
    several = len({entry.model for entry in ranking.entries}) > 1
    rows = []
    for place, entry in enumerate(ranking.entries, 1):
        if most is None or place <= most or ranking.is_chosen(entry):
            marks = {"use": ranking.is_chosen(entry), "too narrow": entry.too_narrow}
            marks["within noise"] = entry.tied
            tone = "good" if marks["use"] else "bad" if entry.too_narrow else ""
            cells = [
                Cell(f"{entry.relative_crps:.3f}"),
                Cell(percent(entry.coverage, 1)),
                Cell(f"{entry.n:,}"),
                Cell(", ".join(mark for mark, holds in marks.items() if holds), tone=tone),
            ]
            names = [*[entry.model] * several, entry.reconciler]
            rows.append(([str(place), *map(printable, names)], cells))
    note = "CRPS relative to all entries, on the forecasts that each pair shares. Lower is better."
    if len(rows) < len(ranking.entries):
        note += f" These are {len(rows)} of {len(ranking.entries)}."
    claim = nominal(main_coverage(ranking.leader.statistics.sums["coverage"].values))
    columns = ["relative CRPS", f"{claim} coverage", "forecasts", ""]
    return TextTable("Ranking", note, ["", *["model"] * several, "method"], columns, rows)


class ScoreTables:
    def __init__(self, statistics: Statistics, groups: Sequence[SeriesGroup]) -> None:
        self.statistics = statistics
        self.groups = groups
        self.reconcilers = list(statistics.sums["reconciler"].values)
        self.methods = self.reconcilers[1:]
        self.coverages = statistics.sums["coverage"].values
        self.coverage = main_coverage(self.coverages)

    def skill_of_means(self) -> TextTable:
        note = (
            "Skill = (base - method) / their average, so above 0 is better than base and +0.10 "
            "is about 10% less error."
        )
        if self.statistics.overall["skill_low"].notna().any():
            note += " ± is a 95% interval from a block bootstrap; coloured if clear of zero."
        return self._by_score("Skill of the mean scores", note, skill_cell)

    def mean_skill(self) -> TextTable:
        note = (
            "The skill of each forecast, averaged. A quiet time counts as much as "
            "a crisis, so this can be high even where the mean score got worse."
        )
        return self._by_score("Mean skill per time", note, lambda row: Cell(signed(row.mean_skill)))

    def mean_crps(self) -> TextTable:
        note = "The error of the whole distribution, in the data's units. Lower is better."
        return self._by_reconciler("Mean CRPS", note, "crps", self.coverage)

    def covered(self, coverage: float) -> TextTable:
        title = f"Coverage of {nominal(coverage)} intervals"
        note = "The share of actuals inside. For small counts it is often above the claim."
        return self._by_reconciler(title, note, "covered", coverage)

    def intervals(self) -> Iterator[TextTable]:
        for coverage in self.coverages:
            yield self.covered(coverage)
            title = f"Mean width of {nominal(coverage)} intervals"
            yield self._by_reconciler(title, "", "interval_width", coverage)

    def horizons(self) -> Iterator[TextTable]:
        if self.statistics.horizons is None:
            return
        groups = groups_of(self.statistics.horizons, ["horizon"], printable)
        step = math.ceil(len(groups) / MOST_HORIZONS)
        rows = [
            ([group.name], [skill_cell(group.row(label, "crps")) for label in self.methods])
            for group in groups[::step]
        ]
        note = "Skill of the mean CRPS, over all series."
        note += f" One horizon in {step} is shown." if step > 1 else ""
        yield TextTable(
            "Skill by horizon", note, ["horizon"], list(map(printable, self.methods)), rows
        )

    def energy(self) -> Iterator[TextTable]:
        rows = [
            (
                [printable(row.reconciler), f"{row.beta:g}"],
                [skill_cell(row), Cell(signed(row.mean_skill))],
            )
            for row in rows_of(self.statistics.overall, measure="energy_score")
            if row.reconciler != "base" and row.n_paired > 0
        ]
        if rows:
            note = "Of all series jointly. Beta 2 judges only the means; beta 1 the spread too."
            columns = ["skill of means", "mean skill"]
            yield TextTable("Energy score", note, ["method", "beta"], columns, rows)

    def effects(self) -> Iterator[TextTable]:
        whole = SeriesGroup("", rows_of(self.statistics.overall))
        measures = (*_EFFECTS, "every_variance_fell")
        found = {label: [whole.row(label, name) for name in measures] for label in self.methods}
        rows = [
            ([printable(label)], [Cell(percent(row.mean, 1) if row else DASH) for row in shares])
            for label, shares in found.items()
            if shares[0]
        ]
        if rows:
            note = (
                "An upper's reconciled mean lies between its base and bottom-up means "
                "(combination), or below or above both. The last column is a share of times."
            )
            columns = [name.replace("_", " ") for name in measures]
            yield TextTable("What reconciliation did", note, ["method"], columns, rows)

    def point_forecasts(self) -> Iterator[TextTable]:
        rows = []
        uppers = [group for group in self.groups[1:] or self.groups if self._is_upper(group)]
        for group in uppers:
            for label in self.methods:
                own, coherent = (
                    group.row(label, name) for name in ("absolute_error", "coherent_absolute_error")
                )
                errors = (group.row("base", "absolute_error").mean, own.mean, coherent.mean)
                rows.append(([group.name, printable(label)], [Cell(number(e)) for e in errors]))
        if rows:
            note = (
                "Mean absolute error. The reconciled medians (optimal) need not add up. The sums "
                "of the bottoms' medians (coherent) do."
            )
            columns = ["base median", "optimal", "coherent"]
            yield TextTable("Point forecasts of the uppers", note, ["", "method"], columns, rows)

    def extremes(self, label: str | None) -> Iterator[TextTable]:
        """The series that a method helps and hurts most, when there are too many to list."""
        if label is None or self.statistics.sums.sizes["series"] <= FEW_SERIES:
            return
        table = self.statistics.by(["series"], ["crps"])
        table = table[(table["reconciler"] == label) & (table["n_paired"] > 0)]
        n_improved = (table["skill_of_means"] > 0).sum()
        improved = f"{n_improved:,} of {len(table):,} {self.statistics.series_noun}"
        size = table["paired_mean"] + table["paired_base_mean"]
        table = table[size >= _SLIGHT_ERROR * size.median()]
        table = table.sort_values("skill_of_means", ascending=False, kind="stable")
        count = min(EXTREMES, len(table) // 2)
        rows = [
            (
                [end, printable(row.series)],
                [
                    Cell(number(row.paired_base_mean)),
                    Cell(number(row.paired_mean)),
                    Cell(signed(row.skill_of_means)),
                ],
            )
            for end, part in (("best", table.head(count)), ("worst", table.tail(count)[::-1]))
            for row in rows_of(part)
        ]
        note = (
            f"It lowers the mean CRPS of {improved}. The extremes are partly luck, and series "
            "with next to no error are left out."
        )
        columns = ["base", printable(label), "skill"]
        title = f"Best and worst series for {printable(label)}"
        yield TextTable(title, note, ["", "series"], columns, rows)

    def _is_upper(self, group: SeriesGroup) -> bool:
        return any(group.row(label, _EFFECTS[0]) for label in self.methods)

    def _by_score(self, title: str, note: str, cell: Callable[[Any], Cell]) -> TextTable:
        scores = [name for name in SERIES_SCORES if name in self.statistics.sums]
        rows = [
            (
                [group.name, printable(label)],
                [cell(group.row(label, score, self.coverage)) for score in scores],
            )
            for group in self.groups
            for label in self.methods
        ]
        columns = [score_heading(score, self.coverage) for score in scores]
        return TextTable(title, note, ["", "method"], columns, rows)

    def _by_reconciler(self, title: str, note: str, measure: str, coverage: float) -> TextTable:
        cell = coverage_cell if measure == "covered" else lambda row: Cell(number(row.mean))
        rows = [
            ([group.name], [cell(group.row(r, measure, coverage)) for r in self.reconcilers])
            for group in self.groups
        ]
        return TextTable(title, note, [""], list(map(printable, self.reconcilers)), rows)


def coverage_cell(row: Any) -> Cell:
    if 0 < row.n < LEAST_FOR_COVERAGE:
        return Cell(f"{row.mean * row.n:.0f} of {row.n:.0f}")
    return Cell(percent(row.mean, 1), tone="bad" if covers_too_little(row) else "")


# ---
# The tables of scaled CRPS, MASE and RMSSE.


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
        notes["mase"] += " Each period has its own scale, from its own earlier totals."
    if "mase" not in known:
        notes["scaled_crps"] += " MASE and RMSSE need actuals from before the first forecast."
    reconcilers = list(map(printable, overview.results.dataset["reconciler"].values))
    for measure in filter(known.__contains__, HEADINGS):
        groups = scores[scores["measure"] == measure].groupby(list(by), sort=False)
        rows = [([name(*labels)], list(map(_cell, own["mean"]))) for labels, own in groups]
        title = HEADINGS[measure]
        yield TextTable(title[0].upper() + title[1:], notes[measure], [""], reconcilers, rows)


def _cell(value: float) -> Cell:
    return Cell(DASH if pd.isna(value) else f"{value:.3f}" if 0.01 <= value < 10 else number(value))

"""The command `summary`, and `dr.summary`: the ranking, the verdict and the score tables."""

import io
import json
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from daskrecon.core.errors import warn
from daskrecon.datasets.summaries import KEPT_BY_LEVEL, KEPT_BY_SERIES
from daskrecon.report.output import TextTable, say, show
from daskrecon.report.overview import Overview, describe, gaps, overviews
from daskrecon.report.paths import WINDOW_GROUPS, window_scores, window_tables
from daskrecon.report.ranking import Entry, Ranking, rank
from daskrecon.report.results import TIME_GROUPS, Filters, ResultView, Source, open_results
from daskrecon.report.score_tables import (
    FEW_SERIES,
    ScoreTables,
    groups_of,
    ranking_table,
    scaled_by_level,
    scaled_tables,
    usual_groups,
)
from daskrecon.report.statistics import COLUMNS, statistics_of, with_group_labels
from daskrecon.report.verdict import Verdict
from daskrecon.report.wording import printable

_MOST_RANKED = 10  # in the short summary
_SPAN = "_span"  # the dimension that numbers the groups of times


def summary(result: Source, by: str | Sequence[str] | None = None, **filters: Any) -> pd.DataFrame:
    """The scores as a pandas frame: the rows that `daskrecon summary --format csv` prints.

    Args:
        result: a result store's path, or a result Dataset that holds `base`.
        by: what to break the scores down by: `series`, `level`, `level_name`, `time`, `week`,
            `month` or an extra dimension, or a list of them. The default, None, gives all series
            together, and then each level, horizon and series.
        **filters: `start` and `end`, which are times; and a label or a list of labels for
            `series`, `level`, `method` or any extra dimension, as in `horizon=[1, 2]`.

    Returns:
        A row for each model, group, reconciler and measure. An empty label means that the row
        averages over that dimension.

    Raises:
        InputError: a dimension or a label is unknown.

    >>> import daskrecon as dr, pandas as pd
    >>> rows = pd.DataFrame({"time": 1, "series": ["p1-p2", "p1", "p2"], "mu": [9, 3, 4]})
    >>> base = dr.read_forecasts(rows.assign(sigma=1, actual=[8, 3, 5]))
    >>> result = dr.reconcile(base, dr.Hierarchy.temporal(2), methods=["gaussian"])
    >>> scores = dr.summary(result, by="level").query("measure == 'crps'")
    >>> scores[["level", "reconciler", "mean"]].round(2).values.tolist()
    [[0, 'base', 0.6], [0, 'gaussian', 0.24], [1, 'base', 0.42], [1, 'gaussian', 0.32]]
    """
    times = (filters.pop(name, None) for name in ("start", "end"))
    start, end = (None if time is None else str(time) for time in times)
    labels = {
        "reconciler" if dim == "method" else dim: [str(label) for label in _listed(given)]
        for dim, given in filters.items()
        if given is not None
    }
    results, dims = _opened(result, Filters(start, end, labels), _listed(by or []))
    return _long_table(overviews(results), dims)


def _listed(given: Any) -> list[Any]:
    return list(given) if pd.api.types.is_list_like(given) else [given]


def print_summary(
    source: Source,
    filters: Filters | None = None,
    by: Sequence[str] = (),
    form: str = "table",
    weights: str | None = None,
    full: bool = False,
) -> None:
    """Print the scores as `table`, `csv` or `json`, broken down by the dimensions in `by`.

    `weights` is the path of a table that weights the series in the averages of scaled scores.
    Asking for those, for a breakdown or for some series prints the tables in `full`.
    """
    named = filters is not None and "series" in filters.labels
    full = full or named or bool(by or weights) or form != "table"
    results, by = _opened(source, filters, by)
    found = overviews(results, _read_weights(weights))
    warned = [(own.model, own.verdict.cautions) for own in found]
    if form == "csv":
        _print_csv(_long_table(found, by))
    else:
        ranking = rank(results, found)
        if form == "json":
            _print_json(results, found, ranking, _long_table(found, by))
        else:
            _print_verdict(results, ranking, full)
            for overview in found if full else [ranking.leader]:
                tables = _tables(overview, by, named) if full else _main_tables(overview)
                _print_tables(overview, tables)
        if not full:
            warned = [(ranking.leader.model, ranking.leader.verdict.cautions)]
            say()
            say("For every table, add --full. For a breakdown, add --by, as in --by horizon.")
    for model, cautions in warned:
        for caution in cautions:
            warn(caution if len(found) == 1 else f"model {printable(model)}, {caution}")


def _opened(
    source: Source, filters: Filters | None, by: Sequence[str]
) -> tuple[ResultView, list[str]]:
    """The results, and the dimensions to break them down by. Models are always kept apart."""
    results = open_results(source, filters)
    for dim in by:
        if dim not in (*results.dimensions, *TIME_GROUPS):
            raise results.no_such_dimension(dim, "--by", TIME_GROUPS)
    results.warn_if_incomplete()
    return results, [dim for dim in dict.fromkeys(by) if dim != "model"]


def _read_weights(path: str | None) -> dict[str, float] | None:
    if path is None:
        return None
    from daskrecon.tables.reading import read_series_weights

    return read_series_weights(path)


def _grouped(overview: Overview, by: Sequence[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows of the scores, and of the scaled scores, broken down by these dimensions."""
    results, statistics = overview.results, overview.statistics
    # Series that were each reconciled alone are an extra dimension.
    names = str(results.names.dims[0])
    of_time = [dim for dim in by if dim in TIME_GROUPS and dim not in results.extra]
    stored_as = {"series": names, "level_name": "level"}
    dims = list(dict.fromkeys(stored_as.get(dim, dim) for dim in by if dim not in of_time))
    if of_time:
        spans, labels = results.time_groups(of_time)
        sums = results.sums_by(dims, spans).rename(time=_SPAN)
        plain = statistics_of(results, sums).breakdown([_SPAN, *dims])
        plain = with_group_labels(plain[plain.groupby(_SPAN)["n"].transform("any")], _SPAN, labels)
        tables = [plain, plain[:0]]  # a scaled score needs a series' errors over many times
    else:
        at_hand = KEPT_BY_SERIES if "series" in dims else KEPT_BY_LEVEL
        if any(dim in results.extra and dim not in at_hand for dim in dims):
            statistics = statistics_of(results, results.sums_by(dims))
        tables = [statistics.breakdown(dims), overview.scaled.by(dims)]
    for table in tables if "level_name" in by else ():
        place = list(table).index("level") + 1
        table.insert(place, "level_name", table["level"].map(results.level_names))
    plain, scaled = (table.rename(columns={names: "series"}) for table in tables)
    return plain, scaled


def _print_verdict(results: ResultView, ranking: Ranking, full: bool) -> None:
    say(describe(results))
    if ranking.entries:
        show(ranking_table(ranking, None if full else _MOST_RANKED))
    say()
    scope = "" if results.complete else " so far, on an incomplete store"
    say(f"Verdict{scope}: {ranking.verdict.headline}", bold=True)
    for reason in ranking.verdict.reasons:
        say(reason, bullet=True)


def _print_tables(overview: Overview, tables: Iterator[TextTable]) -> None:
    if overview.model is not None:
        say()
        say(f"Model {printable(overview.model)}", bold=True, underline=True)
    if left_out := gaps(overview):
        say()
        say(left_out)
    for table in tables:
        show(table)


def _main_tables(overview: Overview) -> Iterator[TextTable]:
    """The error and the coverage, in at most as many rows as there are for a few series."""
    groups = usual_groups(overview.statistics)
    tables = ScoreTables(overview.statistics, groups[: FEW_SERIES + 1])
    rest = len(groups) - len(tables.groups)
    for table in (tables.mean_crps(), tables.covered(tables.coverage)):
        yield replace(table, note=f"{table.note} --full has {rest} more rows.") if rest else table
    yield from window_tables(overview.results, by_level=False)


def _tables(overview: Overview, by: Sequence[str], named: bool) -> Iterator[TextTable]:
    statistics, method = overview.statistics, overview.verdict.method

    asked, periods = by or ["series"] * named, ["period"] * overview.results.by_period
    keys = list(dict.fromkeys([*periods, *asked]))
    bare = ("series", "level_name", *periods)

    def name(*labels: Any) -> str:
        words = (
            overview.results.level_names[label]
            if dim == "level"
            else label
            if dim in bare
            else f"{dim} {label}"
            for dim, label in zip(keys, labels, strict=True)
        )
        return ", ".join(map(printable, words))

    if asked:
        plain, scaled = _grouped(overview, asked)
        unitless = scaled_tables(overview, scaled, keys, name)
    else:
        unitless = scaled_by_level(overview)
    groups = groups_of(plain, keys, name) if by else usual_groups(statistics, named)
    tables = ScoreTables(statistics, groups)
    if method:
        yield tables.skill_of_means()
        yield tables.mean_skill()
    yield tables.mean_crps()
    yield from unitless
    yield from tables.intervals()
    if by:
        return
    yield from window_tables(overview.results)
    if method:
        yield from tables.energy()
        yield from tables.horizons()
        yield from () if named else tables.extremes(method)
        yield from tables.point_forecasts()
    yield from tables.effects()


def _long_table(found: list[Overview], by: Sequence[str]) -> pd.DataFrame:
    """An empty label means that the row pools over that dimension."""
    frames = []
    for overview in found:
        results = overview.results
        horizons = results.by_period or results.dataset.sizes.get("horizon", 1) > 1
        usual = [
            [],
            *[["period"]] * results.by_period,
            ["level"],
            *[["horizon"]] * horizons,
            ["series"],
        ]
        for dims in [by] if by else usual:
            frame = pd.concat(_grouped(overview, dims))
            frame = frame if overview.model is None else frame.assign(model=overview.model)
            whole = [*frame.select_dtypes("integer"), "n", "n_paired"]
            frames.append(frame.astype(dict.fromkeys(whole, "Int64")))
        groups = [by] if by else [[], ["level"], ["series"]]
        if {*by} <= {*WINDOW_GROUPS} and (sums := window_scores(results, groups)) is not None:
            frames.append(sums if overview.model is None else sums.assign(model=overview.model))
    rows = pd.concat(frames, ignore_index=True)
    labels = [name for name in rows if name not in COLUMNS]
    return rows[[*sorted(labels, key=lambda name: name != "model"), *COLUMNS]]


def _print_csv(rows: pd.DataFrame) -> None:
    import pyarrow as pa
    from pyarrow import csv

    from daskrecon.tables.writing import for_csv

    text = io.BytesIO()
    csv.write_csv(for_csv(pa.Table.from_pandas(rows, preserve_index=False)), text)
    sys.stdout.flush()
    sys.stdout.buffer.write(text.getvalue())


def _print_json(
    results: ResultView, found: list[Overview], ranking: Ranking, rows: pd.DataFrame
) -> None:
    def verdict(overview: Overview, own: Verdict) -> dict[str, Any]:
        return {
            "model": overview.model,
            "use": own.choice,
            "headline": own.headline,
            "reasons": own.reasons,
            "warnings": own.cautions,
            "status": overview.statistics.status_counts.to_dict("index"),
            "unfilled": overview.n_unfilled,
        }

    def records(table: pd.DataFrame) -> list[Any]:
        return table.astype(object).where(table.notna(), None).to_dict("records")

    ranked = pd.DataFrame(ranking.entries, columns=Entry._fields)
    answer = {
        "complete": results.complete,
        "verdict": verdict(ranking.leader, ranking.verdict),
        "ranking": records(ranked.drop(columns=["tied", "too_narrow"])),
        "verdicts": [verdict(overview, overview.verdict) for overview in found],
        "scores": records(rows),
    }
    print(json.dumps(answer))

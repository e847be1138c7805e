"""The command `summary`: the score tables and the verdict, for people or for programs."""

import io
import json
import sys
from collections.abc import Iterator, Sequence

import pandas as pd

from daskrecon.core.errors import warn
from daskrecon.datasets.summaries import KEPT_BY_LEVEL, KEPT_BY_SERIES
from daskrecon.report.output import say, show
from daskrecon.report.overview import Overview, describe, gaps, overviews
from daskrecon.report.results import Filters, ResultView, Source, open_results
from daskrecon.report.score_tables import (
    ScoreTables,
    TextTable,
    groups_of,
    scaled_by_level,
    scaled_tables,
    usual_groups,
)
from daskrecon.report.statistics import COLUMNS, statistics_of
from daskrecon.report.wording import printable


def print_summary(
    source: Source,
    filters: Filters | None = None,
    by: Sequence[str] = (),
    form: str = "table",
    weights: str | None = None,
) -> None:
    """Print the scores as `table`, `csv` or `json`, broken down by the dimensions in `by`.

    `weights` is the path of a table that weights the series in the averages of scaled scores.
    """
    results = open_results(source, filters)
    for dim in by:
        if dim not in results.dimensions:
            raise results.no_such_dimension(dim, "--by")
    by = [dim for dim in dict.fromkeys(by) if dim != "model"]
    results.warn_if_incomplete()
    found = overviews(results, _read_weights(weights))
    if form == "table":
        named = filters is not None and "series" in filters.labels
        _print_tables(results, found, by, named)
    else:
        rows = _long_table(found, by)
        _print_csv(rows) if form == "csv" else _print_json(results, found, rows)
    for overview in found:
        for caution in overview.verdict.cautions:
            warn(caution if len(found) == 1 else f"model {printable(overview.model)}, {caution}")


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
    by = [names if dim == "series" else dim for dim in by]
    at_hand = KEPT_BY_SERIES if "series" in by else KEPT_BY_LEVEL
    if any(dim in results.extra and dim not in at_hand for dim in by):
        statistics = statistics_of(results, results.sums_by(by))
    plain, scaled = statistics.breakdown(by), overview.scaled.by(by)
    return plain.rename(columns={names: "series"}), scaled.rename(columns={names: "series"})


def _print_tables(
    results: ResultView, found: list[Overview], by: Sequence[str], named: bool
) -> None:
    say(describe(results))
    for overview in found:
        if overview.model is not None:
            say()
            say(f"Model {printable(overview.model)}", bold=True, underline=True)
        if left_out := gaps(overview.statistics):
            say(left_out)
        for table in _tables(overview, by, named):
            show(table)
        say()
        scope = "" if results.complete else " so far, on an incomplete store"
        say(f"Verdict{scope}: {overview.verdict.headline}", bold=True)
        for reason in overview.verdict.reasons:
            say(reason, bullet=True)


def _tables(overview: Overview, by: Sequence[str], named: bool) -> Iterator[TextTable]:
    statistics, verdict = overview.statistics, overview.verdict

    asked, periods = by or ["series"] * named, ["period"] * overview.results.by_period
    keys, bare = list(dict.fromkeys([*periods, *asked])), ("series", *periods)

    def name(*labels: object) -> str:
        return ", ".join(
            printable(label) if dim in bare else f"{printable(dim)} {printable(label)}"
            for dim, label in zip(keys, labels, strict=True)
        )

    if asked:
        plain, scaled = _grouped(overview, asked)
        unitless = scaled_tables(overview, scaled, keys, name)
    else:
        unitless = scaled_by_level(overview)
    groups = groups_of(plain, keys, name) if by else usual_groups(statistics, named)
    tables = ScoreTables(statistics, groups)
    if verdict.ranking:
        yield tables.skill_of_means()
        yield tables.mean_skill()
    yield tables.mean_crps()
    yield from unitless
    yield from tables.intervals()
    if by:
        return
    if verdict.ranking:
        yield from tables.energy()
        yield from tables.horizons()
        yield from () if named else tables.extremes(verdict.method)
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


def _print_json(results: ResultView, found: list[Overview], rows: pd.DataFrame) -> None:
    verdicts = [
        {
            "model": overview.model,
            "use": overview.verdict.choice,
            "headline": overview.verdict.headline,
            "reasons": overview.verdict.reasons,
            "warnings": overview.verdict.cautions,
            "status": overview.statistics.status_counts.to_dict("index"),
        }
        for overview in found
    ]
    scores = rows.astype(object).where(rows.notna(), None).to_dict("records")
    print(json.dumps({"complete": results.complete, "verdicts": verdicts, "scores": scores}))

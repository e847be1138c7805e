"""The commands that read a result store."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from daskrecon.cli.job import EXIT_FLAGGED
from daskrecon.core.errors import InputError
from daskrecon.report import LAYOUT_NAMES, MAX_COVERAGE_DROP, MAX_GAP

if TYPE_CHECKING:
    from daskrecon.report.results import Filters

_FILTER_OPTIONS = {
    "start": ("T", "First time to include."),
    "end": ("T", "Last time to include. A date includes its whole day."),
    "series": ("NAME", "Only this series. May be repeated."),
    "level": ("N", "Only this level, by name or number; 0 is the top. May be repeated."),
    "method": ("LABEL", "Only this method. May be repeated."),
    "horizon": ("H", "Only this horizon. May be repeated."),
    "where": ("DIM=LABEL", "Only this label of an extra dimension, as in store=7."),
}


def _filter_options(*names: str) -> Callable[[Callable], Callable]:
    def decorate(command: Callable) -> Callable:
        for name in reversed(names or _FILTER_OPTIONS):
            metavar, text = _FILTER_OPTIONS[name]
            multiple = name not in ("start", "end")
            command = click.option(f"--{name}", metavar=metavar, multiple=multiple, help=text)(
                command
            )
        return command

    return decorate


def _filters(
    start: str | None = None, end: str | None = None, where: tuple[str, ...] = (), **chosen: Any
) -> "Filters":
    from daskrecon.report.results import Filters

    labels = {
        "reconciler" if name == "method" else name: list(typed)
        for name, typed in chosen.items()
        if typed
    }
    for condition in where:
        dim, equals, label = condition.partition("=")
        if not equals:
            raise InputError(f"--where: {condition!r} has no '='. Write it as in store=7.")
        labels.setdefault(dim, []).append(label)
    return Filters(start, end, labels)


@click.command()
@click.argument("store")
@click.option("--format", "form", type=click.Choice(["table", "csv", "json"]), default="table")
@click.option(
    "--by",
    metavar="DIM",
    multiple=True,
    help="Break the scores down by series, level, level_name, time, week, month, horizon or "
    "another dimension. May be repeated.",
)
@click.option(
    "--weights",
    metavar="TABLE",
    help="Weights for the averages of scaled scores, in the columns `series` and `weight`.",
)
@click.option("--full", is_flag=True, help="Print every table, for every model.")
@_filter_options()
def summary(
    store: str, form: str, by: tuple[str, ...], weights: str | None, full: bool, **filters: Any
) -> None:
    """Rank the models and methods, and say which to use."""
    from daskrecon.report.summary import print_summary

    print_summary(store, _filters(**filters), by, form, weights, full)


@click.command()
@click.argument("store")
@click.argument("file")
@click.option(
    "--layout",
    type=click.Choice(LAYOUT_NAMES),
    default="results",
    show_default=True,
    help="Every variable; only the forecasts, with their origins and keys; as Nixtla's "
    "libraries or a forecast hub take them; or the sample paths, or their sums over windows.",
)
@click.option(
    "--origin", metavar="T", help="Only the forecasts that were made at this time, or `latest`."
)
@click.option("--whole", is_flag=True, help="Round the means to whole numbers that still add up.")
@_filter_options()
def export(
    store: str, file: str, layout: str, origin: str | None, whole: bool, **filters: Any
) -> None:
    """Write the results as a table to a .csv, .csv.gz or .parquet FILE."""
    from daskrecon.report.export import export as write

    rows = write(store, file, _filters(**filters), layout, origin, whole)
    click.echo(f"Wrote {rows:,} rows to {file}", err=True)


@click.command()
@click.argument("store")
@click.option(
    "--time",
    metavar="T",
    required=True,
    help="The time that is forecast; with periods, the origin.",
)
@click.option("--output", metavar="FILE.png", help="Also draw the distributions (.png/.svg/.pdf).")
@_filter_options("series", "method", "horizon", "where")
def explain(store: str, time: str, output: str | None, **filters: Any) -> None:
    """Show what reconciliation did at one time."""
    from daskrecon.report.explain import print_explanation

    print_explanation(store, time, _filters(**filters), output)


@click.command()
@click.argument("store")
@click.option("--output", metavar="FILE.html", required=True, help="The page to write.")
@_filter_options()
def report(store: str, output: str, **filters: Any) -> None:
    """Write one self-contained HTML page: verdict, tables and charts."""
    from daskrecon.report.html import write_report

    write_report(store, output, _filters(**filters))
    click.echo(f"Wrote {output}", err=True)


@click.command()
@click.argument("store")
@click.option("--origin", metavar="T", default="latest", show_default=True, help="A time.")
@click.option(
    "--max-gap",
    type=click.FloatRange(0, min_open=True),
    default=MAX_GAP,
    show_default=True,
    help="How many standard deviations an upper may lie from the sum of its bottoms.",
)
@click.option(
    "--max-coverage-drop",
    type=click.FloatRange(0, 1),
    default=MAX_COVERAGE_DROP,
    show_default=True,
    help="How far the share of recent actuals inside their intervals may fall.",
)
@click.option("--format", "form", type=click.Choice(["table", "json"]), default="table")
@_filter_options("method", "horizon", "where")
def check(
    store: str, origin: str, max_gap: float, max_coverage_drop: float, form: str, **filters: Any
) -> None:
    """Exit 0 if one origin's forecasts are fit to ship, and else 3 with the reasons."""
    from daskrecon.report.check import check_origin, print_health
    from daskrecon.report.results import open_results

    results = open_results(store, _filters(**filters))
    health = check_origin(results, origin, max_gap, max_coverage_drop)
    print_health(health, form)
    if health.faults:
        raise click.exceptions.Exit(EXIT_FLAGGED)


COMMANDS: list[click.Command] = [summary, check, export, explain, report]

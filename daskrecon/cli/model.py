"""The commands that start from raw history."""

import click

from daskrecon.cli.job import stopping_cleanly


@click.command()
@click.option(
    "--output", default="demo.zarr", show_default=True, metavar="STORE", help="The result store."
)
@click.option("--workers", type=click.IntRange(1), metavar="N", help="Use N cores of this machine.")
def demo(output: str, workers: int | None) -> None:
    """Run the whole pipeline on simulated data.

    It simulates the CDS spreads of 29 companies, counts their extreme events, fits the model,
    and reconciles and scores its forecasts. The tables, the config and a report go in a folder
    beside the store: demo-files for demo.zarr.
    """
    with stopping_cleanly():
        from daskrecon.cli.demo import run_demo

        config = run_demo(output, workers)

        from daskrecon.report.render.html import write_report
        from daskrecon.report.summary import print_summary

        report = config.with_name("report.html")
        write_report(output, report)
        print_summary(output)
    click.echo(f"\nAll of this data is simulated.\nConfig: {config}\nReport: {report}")
    click.echo(f"Store:  {output}")


@click.command()
@click.argument("prices")
@click.option(
    "--groups", required=True, metavar="TABLE", help="Columns parent (group) and child (company)."
)
@click.option("--output", required=True, metavar="TABLE", help="A .csv or .parquet file.")
@click.option(
    "--window",
    type=click.IntRange(2, 1_000_000),
    default=252,
    show_default=True,
    help="Earlier days that set the threshold.",
)
@click.option(
    "--percentile",
    type=float,
    default=90,
    show_default=True,
    help="Of those days' prices, from 1 to 100.",
)
@click.option(
    "--set",
    "overrides",
    multiple=True,
    metavar="KEY=VALUE",
    help="A config key that says how to read tables, such as columns.time=day or date_order=dmy.",
)
def events(
    prices: str,
    groups: str,
    output: str,
    window: int,
    percentile: float,
    overrides: tuple[str, ...],
) -> None:
    """Count each group's extreme events in a table of daily prices.

    PRICES has the columns time, series and value, or time and a column for each company. An
    event is a price above the percentile of that company's earlier prices. The output is an
    actuals table.
    """
    if not 1 <= percentile <= 100:  # 0.9 is far more often meant as 90
        raise click.BadParameter(
            f"{percentile:g} is not a percentage from 1 to 100, such as 90.",
            param_hint="--percentile",
        )
    from daskrecon.job.model.events import table_options, write_events

    options = table_options(overrides)
    description = write_events(
        prices, groups, output, window=window, percentile=percentile, options=options
    )
    click.echo(description.to_string(float_format="{:.2f}".format, na_rep="-"))


COMMANDS: list[click.Command] = [demo, events]

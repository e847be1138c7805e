"""The commands that run a job and watch it."""

import atexit
import gc
import json
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from daskrecon.core.errors import JobError, extent

if TYPE_CHECKING:
    from daskrecon.config.job_config import Config


EXIT_DAMAGED = 1
EXIT_FLAGGED = 3


def _config_options(command: Callable[..., None]) -> Callable[..., None]:
    options = (
        click.argument("config"),
        click.option(
            "--set",
            "overrides",
            metavar="KEY=VALUE",
            multiple=True,
            help="Override a key of the config. Keys may be dotted, and values are YAML.",
        ),
        click.option(
            "--workers", type=click.IntRange(1), metavar="N", help="Use N cores of this machine."
        ),
        click.option("--scheduler", metavar="ADDRESS", help="Use this running Dask scheduler."),
    )
    for option in reversed(options):
        command = option(command)
    return command


def _load(
    config: str,
    output: str | None,
    overrides: tuple[str, ...],
    workers: int | None,
    scheduler: str | None,
    *,
    needs_workers: bool = False,
) -> "Config":
    # Imports create many long-lived objects, so collect garbage less often, and not at exit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    from daskrecon.config import keys as config_keys
    from daskrecon.runtime import fork_server

    keys = config_keys.read_keys(config, overrides)
    if needs_workers and scheduler is None and (workers or keys.surely_local):
        fork_server.start()  # it is slow to load, so start it before importing anything else
    from daskrecon.config.job_config import checked

    loaded = checked(keys).with_output(output)
    return loaded.model_copy(update={"cluster": loaded.cluster.with_overrides(workers, scheduler)})


@contextmanager
def stopping_cleanly() -> Iterator[None]:
    """Turn Ctrl-C, SIGTERM and SIGHUP into one message and exit 1, after the cleaning up."""
    # A shell's background job ignores SIGINT, but `kill -INT` should still stop it.
    # SIGHUP stays ignored under nohup.
    signals = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signals.append(signal.SIGHUP)
    in_main = threading.current_thread() is threading.main_thread()
    received: list[int] = []

    def stop(number: int, _: Any) -> None:
        received.append(number)
        # A dropped ssh sends SIGHUP twice, and the second must not cut the cleaning up short.
        if len(received) == 1 or number in (signal.SIGINT, signal.SIGTERM):
            raise KeyboardInterrupt

    before = {number: signal.signal(number, stop) for number in signals if in_main}
    try:
        yield
    except BaseException:
        if not received:  # after a signal, any error is a library's wrapping of our interrupt
            raise
        raise JobError(
            f"Stopped by {signal.Signals(received[0]).name}. Finished work is kept, and the "
            "same command resumes."
        ) from None
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@click.command()
@_config_options
@click.option("--output", metavar="STORE", help="The result store, in place of the config's.")
@click.option("--overwrite", is_flag=True, help="Start again, once the input passes its checks.")
@click.option("--dry-run", is_flag=True, help="Check the input and print the plan. Write nothing.")
@click.option("--strict", is_flag=True, help="Exit 3 if any forecast is low_ess or incompatible.")
def run(overwrite: bool, dry_run: bool, strict: bool, **where: Any) -> None:
    """Reconcile and score what CONFIG describes. A rerun does only what is due."""
    with stopping_cleanly():
        config = _load(**where, needs_workers=not dry_run)
        from daskrecon.job import run as job

        if dry_run:
            _print_lines(job.dry_run(config, overwrite))
            return
        flags = job.run_job(config, overwrite=overwrite)["status"]
    if strict and (flags["low_ess"] or flags["incompatible"]):
        raise click.exceptions.Exit(EXIT_FLAGGED)


@click.command()
@_config_options
@click.option("--output", metavar="STORE", required=True, help="The base store to write.")
@click.option("--overwrite", is_flag=True, help="Replace a base store that this command made.")
def prepare(overwrite: bool, **where: Any) -> None:
    """Only build a base store, from CONFIG's tables or model."""
    with stopping_cleanly():
        from daskrecon.job.run import prepare_base

        prepare_base(_load(**where), overwrite=overwrite)


@click.command()
@click.argument("store")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for programs.")
def status(store: str, as_json: bool) -> None:
    """Say how far a result store has come, and how many forecasts are flagged."""
    from daskrecon.store.folder import open_folder
    from daskrecon.store.journal import as_committed
    from daskrecon.store.reading import existing_root
    from daskrecon.store.root import read_status

    found = read_status(existing_root(as_committed(open_folder(store))))
    if as_json:
        click.echo(json.dumps(found, indent=2))
        return
    unfilled = found["unfilled"]
    counts = found["status"] | {"missing_forecast": found["status"]["missing_forecast"] - unfilled}
    flags = ", ".join(f"{count:,} {flag}" for flag, count in counts.items())
    lines = {
        "complete": "yes" if found["complete"] else "no",
        "size": extent(found["sizes"]),
        "blocks": f"{found['blocks_done']:,} of {found['blocks_total']:,} done",
        "last run": f"computed {found['blocks_computed_last_run']:,}, "
        f"started {found['last_run_started']}",
        "status": f"{flags} (over base and each method)",
        "unfilled": unfilled and f"{unfilled:,} that no origin fills, stored as missing_forecast",
        "locked by": found["locked_by"],
    }
    _print_lines(lines)


@click.command()
@click.argument("store")
@click.option("--repair", is_flag=True, help="Mark damaged results to be redone by the next run.")
@click.option(
    "--drop-lost",
    is_flag=True,
    help="Also give up lost forecasts and actuals, and the results that came from them.",
)
def verify(store: str, repair: bool, drop_lost: bool) -> None:
    """Read every chunk of a result store. Exit 1, naming the times, if any is damaged."""
    from daskrecon.job import verification
    from daskrecon.store.folder import open_folder

    with stopping_cleanly():
        sound, lines = verification.verify(open_folder(store), repair, drop_lost)
    click.echo("\n".join(lines))
    if not sound:
        raise click.exceptions.Exit(EXIT_DAMAGED)


def _print_lines(lines: Mapping[str, str | None]) -> None:
    for name, text in lines.items():
        if text:
            click.echo(f"{name + ':':<13}{text}")


# ---
# The commands that start from raw history.


@click.command()
@click.option("--output", metavar="STORE", help="By default demo.zarr, or paper.zarr with --paper.")
@click.option("--workers", type=click.IntRange(1), metavar="N", help="Use N cores of this machine.")
@click.option("--paper", is_flag=True, help="Go from CDS spreads to scores, as the paper does.")
def demo(output: str | None, workers: int | None, paper: bool) -> None:
    """Run a whole job on simulated data.

    It combines three models' forecasts of six shops' sales, reconciles them by projection, finds
    the stock for a lead time, and checks the latest origin. The tables, the config and a report
    go in a folder beside the store: demo-files for demo.zarr.
    """
    with stopping_cleanly():
        from daskrecon.cli.demo import run_demo

        run_demo(output or ("paper.zarr" if paper else "demo.zarr"), workers, paper)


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
    from daskrecon.job.events import table_options, write_events

    options = table_options(overrides)
    description = write_events(
        prices, groups, output, window=window, percentile=percentile, options=options
    )
    click.echo(description.to_string(float_format="{:.2f}".format, na_rep="-"))


# ---
# The command that gets an installation ready.


@click.command("compile")
def compile_all() -> None:
    """Compile every kernel now, so that no run has to.

    They are kept for each kind of processor, in NUMBA_CACHE_DIR if that is set.
    """
    from daskrecon.job.kernels import compile_everything

    compile_everything()


COMMANDS: list[click.Command] = [run, prepare, status, verify, demo, events, compile_all]

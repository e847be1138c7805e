"""The command line. Each command imports what it needs, so that --help answers at once."""

import logging
import warnings
from contextlib import suppress
from typing import Any

import click

from daskrecon import __version__
from daskrecon.cli import job, results
from daskrecon.core.errors import DaskreconWarning, InputError, JobError

EXIT_FAILED = 1
EXIT_BAD_INPUT = 2


class _Program(click.Group):
    """Turns our errors into one message and an exit code, and our warnings into one line."""

    def invoke(self, ctx: click.Context) -> Any:
        _log_to_stderr()
        with warnings.catch_warnings():
            warnings.simplefilter("default", DaskreconWarning)
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except (InputError, JobError) as error:
                click.echo(f"error: {error}", err=True)
                ctx.exit(EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_FAILED)
            except MemoryError as error:
                detail = f" ({error})" if str(error) else ""
                click.echo(
                    f"error: this process ran out of memory{detail}. Finished work is kept. "
                    "Allow it more, or give it fewer times or series at once.",
                    err=True,
                )
                ctx.exit(EXIT_FAILED)
            except Exception as error:
                from daskrecon.runtime.filesystems import cause, is_storage_fault

                if isinstance(error, BrokenPipeError) or not is_storage_fault(error):
                    raise  # click ends quietly when a pipe is closed, as by `head`
                click.echo(f"error: storage failed: {cause(error)}.", err=True)
                ctx.exit(EXIT_FAILED)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"warning: {message}", err=True)


class _StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):  # the terminal may have gone, and the run must still clean up
            click.echo(record.getMessage(), err=True)


def _log_to_stderr() -> None:
    logger = logging.getLogger("daskrecon")
    logger.handlers = [_StderrHandler()]
    logger.setLevel(logging.INFO)
    logger.propagate = False


def _use_storage_options(ctx: click.Context, _: click.Parameter, given: tuple[str, ...]) -> None:
    if given:
        from daskrecon.config.keys import read_storage_options
        from daskrecon.runtime.filesystems import default_options

        ctx.with_resource(default_options(read_storage_options(given)))


def _with_storage_options(command: click.Command) -> click.Command:
    """Commands that take a store and no config get their storage options from a flag."""
    if any(parameter.name == "store" for parameter in command.params):
        option = click.Option(
            ["--storage-option"],
            metavar="KEY=VALUE",
            multiple=True,
            expose_value=False,
            callback=_use_storage_options,
            help="One key of storage_options, as in s3.profile=backtests. May be repeated.",
        )
        command.params.append(option)
    return command


@click.group(
    "daskrecon",
    cls=_Program,
    commands=[_with_storage_options(command) for command in (*job.COMMANDS, *results.COMMANDS)],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="daskrecon")
def main() -> None:
    """Reconcile the forecast distributions of a hierarchy, and score them."""

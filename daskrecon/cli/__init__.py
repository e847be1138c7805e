"""The command line. Each command imports what it needs, so that --help answers at once."""

import logging
import warnings
from typing import Any

import click

from daskrecon import __version__
from daskrecon.cli import job, kernels, model, results
from daskrecon.errors import DaskreconWarning, InputError, JobError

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


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"warning: {message}", err=True)


class _StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        click.echo(record.getMessage(), err=True)


def _log_to_stderr() -> None:
    logger = logging.getLogger("daskrecon")
    logger.handlers = [_StderrHandler()]
    logger.setLevel(logging.INFO)
    logger.propagate = False


@click.group(
    "daskrecon",
    cls=_Program,
    commands=[*job.COMMANDS, *model.COMMANDS, *results.COMMANDS, *kernels.COMMANDS],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="daskrecon")
def main() -> None:
    """Reconcile the forecast distributions of a hierarchy, and score them."""

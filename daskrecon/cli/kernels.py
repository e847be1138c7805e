"""The command that gets an installation ready."""

import click


@click.command("compile")
def compile_all() -> None:
    """Compile every kernel now, so that no run has to.

    They are kept for each kind of processor, in NUMBA_CACHE_DIR if that is set.
    """
    from daskrecon.job.kernels import compile_everything

    compile_everything()


COMMANDS: list[click.Command] = [compile_all]

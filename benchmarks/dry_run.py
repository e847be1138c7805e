"""Compare the cost that `--dry-run` states with the processor time that the work then takes.

Each method runs alone, with the default scores, on some times of each data set that it accepts,
and on a simulated tree of 3,000 items. A ratio is the stated cost over the measured one, and the
script fails unless all lie between 1/3 and 3.
"""

import sys
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from common import one_core, parser
from trees import simulate

from daskrecon.config.job_config import load_config
from daskrecon.core.errors import InputError
from daskrecon.engine.activity import has_forecast
from daskrecon.engine.checks import summarise_input
from daskrecon.engine.dataset import Inputs
from daskrecon.engine.reconciliation import reconcile_block
from daskrecon.engine.resolved_settings import decide
from daskrecon.engine.settings import Settings
from daskrecon.job.ingest import ingest
from daskrecon.job.sharing import Sharing
from daskrecon.methods import METHODS

DATA_SETS = ("market", "flu", "m5", "retail", "swiss", "wiki")
SECONDS = 0.3  # of stated cost, for each method on each data set
FACTOR = 3


def shapes(data: Path) -> Iterator[tuple[str, partial[Inputs]]]:
    for name in DATA_SETS:
        config = load_config(data / name / "job.yaml")
        given = ingest(config, None, sys.exit, Sharing(sys.exit, sys.exit)).inputs()
        yield name, partial(Inputs, given.base, given.hierarchy, past_errors=given.past_errors)
    yield "tree", partial(Inputs, *simulate(3000))


def stated_and_measured(inputs: Inputs) -> tuple[float, float]:
    """Seconds for one reconciliation that has forecasts, from the middle of the data on."""
    whole = inputs.read({})
    resolved = decide(inputs, summarise_input(whole))
    forecast = has_forecast(whole.given, whole.actual.shape).any(axis=1).reshape(whole.shape)
    times = np.flatnonzero(forecast.reshape(len(forecast), -1).all(axis=1))
    first = int(times[times.size // 2])
    stop = first + max(int(SECONDS / resolved.seconds_each / forecast[0].size), 1)
    block, n_rows = inputs.read({"time": slice(first, stop)}), forecast[first:stop].sum()
    resolved = decide(inputs, summarise_input(block))  # days differ, so cost just these
    seconds: list[float] = []
    while len(seconds) < 2 and sum(seconds) * n_rows < 3:  # the first may load the kernels
        start = time.process_time()
        reconcile_block(block, resolved)
        seconds.append((time.process_time() - start) / n_rows)
    return resolved.seconds_each, min(seconds)


def main() -> None:
    options = parser(__doc__, data=True, repeats=False)
    options.add_argument("methods", nargs="*", default=list(METHODS))
    arguments, ratios = options.parse_args(), []
    warnings.simplefilter("ignore")
    for shape, inputs in shapes(arguments.data):
        for method in arguments.methods:
            try:
                with one_core():
                    stated, measured = stated_and_measured(inputs(Settings(methods=[method])))
            except InputError:
                continue
            ratios.append(stated / measured)
            print(
                f"{shape}, {method}: {1e3 * measured:,.2f} ms, ratio {ratios[-1]:.2f}", flush=True
            )
    print(f"ratios from {min(ratios):.2f} to {max(ratios):.2f}")
    sys.exit(not 1 / FACTOR <= min(ratios) <= max(ratios) <= FACTOR)


if __name__ == "__main__":
    main()

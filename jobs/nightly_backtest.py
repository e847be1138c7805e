"""Merge each night's files into a backtest, and export its forecasts if they are fit to ship.

Run it from a scheduler on a folder such as this:

    job.yaml                         hierarchy, output, methods, cluster...
    inbox/2024-03-01/forecasts.csv   either file may be absent, and may be for any times
    inbox/2024-03-01/actuals.csv

Nights are merged in order of name, so a later revision wins. A night moves to merged/ once the
store has it. After a failure it stays in the inbox, and the next run starts with it. Fill a night's
folder under a name that starts with a dot, and then rename it.

`daskrecon check` then looks at the latest origin. If it passes, that origin's forecasts go to
outbox/2024-03-01.csv. If not, the reasons go to stopped/2024-03-01.json, and the script exits 3
after the other nights. Send a stopped night again under its name, with the corrected rows.
"""

import argparse
import contextlib
import io
import json
import logging
import sys
from pathlib import Path

import xarray as xr
import yaml

import daskrecon as dr
from daskrecon.cli import main as daskrecon

NOT_FIT = 3


def merge_night(config: dict, night: Path) -> tuple[xr.Dataset, bool]:
    """The store with this night in it, and whether nothing was stopped."""
    tables = {
        role: sorted(map(str, night.glob(f"{role}*"))) or None for role in ("forecasts", "actuals")
    }
    if not any(tables.values()):
        raise dr.InputError(f"{night}: holds no file named forecasts* or actuals*.")
    result = dr.run({**config, **tables})
    has_forecasts = tables["forecasts"] or config.get("model")
    fit = not has_forecasts or ship(config, night.name, "origin" in result.coords)
    archive(night)
    return result, fit


def command(config: dict, name: str, *arguments: str) -> str:
    """Run a command on the job's store, and return what it printed."""
    options = config.get("storage_options") or {}
    flags = [f"--storage-option={key}={json.dumps(value)}" for key, value in options.items()]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        code = daskrecon([name, config["output"], *arguments, *flags], standalone_mode=False)
    log_with_times()  # a command logs in its own way
    if code and code != NOT_FIT:
        raise SystemExit(code)
    return printed.getvalue()


def ship(config: dict, night: str, has_origins: bool) -> bool:
    """Export the night's forecasts, unless the check stops them."""
    stopped = Path("stopped", f"{night}.json")
    # Other nights may have come since this one was stopped.
    origin = json.loads(stopped.read_text())["origin"] if stopped.exists() else "latest"
    report = command(config, "check", f"--origin={origin}", "--format=json")
    if reasons := json.loads(report)["reasons"]:
        stopped.parent.mkdir(exist_ok=True)
        stopped.write_text(report)
        for reason in reasons:
            print(f"stopped {night}: {reason['reason']}: {reason['message']}", file=sys.stderr)
        return False
    # Where the forecasts have no origins, the check went by their times.
    chosen = f"--origin={origin}" if has_origins or origin == "latest" else f"--start={origin}"
    command(config, "export", f"outbox/{night}.csv", "--layout=forecasts", chosen)
    stopped.unlink(missing_ok=True)
    return True


def archive(night: Path) -> None:
    Path("merged").mkdir(exist_ok=True)
    name = night.name
    while Path("merged", name).exists():  # the same night, sent again
        name += "+"
    night.rename(Path("merged", name))


def log_with_times() -> None:
    logging.basicConfig(format="%(asctime)s %(message)s")
    logger = logging.getLogger("daskrecon")
    logger.handlers, logger.propagate = [], True
    logger.setLevel(logging.INFO)


def print_recent_scores(result: xr.Dataset, times: int) -> None:
    recent = result[["crps", "covered"]].isel(time=slice(-times, None), coverage=0)
    means = recent.mean([dim for dim in recent.dims if dim != "reconciler"])
    print(f"Means over the last {recent.sizes['time']} times")
    print(means.reset_coords(drop=True).to_dataframe().round(3).to_string())


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--recent", type=int, default=30, help="times to score (default 30)")
    arguments = parser.parse_args()
    if not (arguments.folder / "job.yaml").is_file():
        parser.error(f"{arguments.folder} has no job.yaml")
    log_with_times()

    with contextlib.chdir(arguments.folder):
        config = yaml.safe_load(Path("job.yaml").read_bytes())
        nights = sorted(Path("inbox").glob("[!.]*/"))
        try:
            results = [merge_night(config, night) for night in nights]
        except (dr.InputError, dr.JobError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 2 if isinstance(error, dr.InputError) else 1
        if results:
            print_recent_scores(results[-1][0], arguments.recent)
        else:
            print("The inbox is empty.")
    return 0 if all(fit for _, fit in results) else NOT_FIT


if __name__ == "__main__":
    sys.exit(main())

"""Merge each night's files into a backtest, and print how it has gone lately.

Run it from a scheduler on a folder such as this:

    job.yaml                         hierarchy, output, methods, cluster...
    inbox/2024-03-01/forecasts.csv   either file may be absent, and may be for any times
    inbox/2024-03-01/actuals.csv

Nights are merged in order of name, so a later revision wins. A night moves to merged/ once the
store has it. After a failure it stays in the inbox, and the next run starts with it. Fill a night's
folder under a name that starts with a dot, and then rename it.
"""

import argparse
import contextlib
import logging
import sys
from pathlib import Path

import xarray as xr
import yaml

import daskrecon as dr


def merge_night(config: dict, night: Path) -> xr.Dataset:
    tables = {
        role: sorted(map(str, night.glob(f"{role}*"))) or None for role in ("forecasts", "actuals")
    }
    if not any(tables.values()):
        raise dr.InputError(f"{night}: holds no file named forecasts* or actuals*.")
    result = dr.run({**config, **tables})
    Path("merged").mkdir(exist_ok=True)
    name = night.name
    while Path("merged", name).exists():  # the same night, sent again
        name += "+"
    night.rename(Path("merged", name))
    return result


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
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("daskrecon").setLevel(logging.INFO)

    with contextlib.chdir(arguments.folder):
        config = yaml.safe_load(Path("job.yaml").read_bytes())
        nights = sorted(Path("inbox").glob("[!.]*/"))
        try:
            results = [merge_night(config, night) for night in nights]
        except (dr.InputError, dr.JobError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 2 if isinstance(error, dr.InputError) else 1
        if results:
            print_recent_scores(results[-1], arguments.recent)
        else:
            print("The inbox is empty.")
    return 0


if __name__ == "__main__":
    sys.exit(main())

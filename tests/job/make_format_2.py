"""How format_2.zip was made, from simulated data: python -m tests.job.make_format_2

The zip stands for the stores that users have. Do not make it again to get a test to pass.
"""

import shutil
import tempfile
from pathlib import Path

import pandas as pd

import daskrecon as dr
from tests.job.helpers import EDGES, Job, on_days, simulate
from tests.job.make_format_1 import DAYS_STORED

ARCHIVE = Path(__file__).with_name("format_2.zip")
LAUNCH_DAY = 8


def main():
    """The job's folder, as for format 1. Its store has gained a series and a method on the way."""
    forecasts, actuals = simulate(horizon=[1, 2])
    forecasts, actuals = (
        pd.concat(
            [
                table,
                on_days(table, *range(LAUNCH_DAY, 14)).query("series == 'b'").assign(series="c"),
            ]
        )
        for table in (forecasts, actuals)
    )
    edges = pd.DataFrame([*EDGES, ("all", "c")], columns=["parent", "child"])
    edges["valid_from"] = [None, None, f"2024-01-{LAUNCH_DAY + 1:02}"]
    with tempfile.TemporaryDirectory() as folder:
        job = Job(folder, None, methods=["exact"], energy_betas=[2])
        for days in (range(LAUNCH_DAY), range(LAUNCH_DAY, DAYS_STORED)):
            job.set(forecasts=on_days(forecasts, *days), actuals=on_days(actuals, *days))
            dr.run(job.config)
            job.set(hierarchy=edges, methods=["exact", "gaussian"])
        job.set(forecasts=forecasts, actuals=actuals)
        shutil.make_archive(str(ARCHIVE.with_suffix("")), "zip", folder)


if __name__ == "__main__":
    main()

"""How format_1.zip was made, from simulated data: python -m tests.job.make_format_1

The zip stands for the stores that users have. Do not make it again to get a test to pass.
"""

import shutil
import tempfile
from pathlib import Path

import daskrecon as dr
from tests.job.helpers import Job, on_days, simulate

ARCHIVE = Path(__file__).with_name("format_1.zip")
DAYS_STORED = 10


def main():
    """The zip holds the job's folder: a store of the first days, and tables of all of them."""
    forecasts, actuals = simulate(horizon=[1, 2])
    with tempfile.TemporaryDirectory() as folder:
        job = Job(folder, None, methods=["exact", "gaussian"], energy_betas=[2])
        stored = range(DAYS_STORED)
        job.set(forecasts=on_days(forecasts, *stored), actuals=on_days(actuals, *stored))
        dr.run(job.config)
        job.set(forecasts=forecasts, actuals=actuals)
        shutil.make_archive(str(ARCHIVE.with_suffix("")), "zip", folder)


if __name__ == "__main__":
    main()

"""Time the README's first job with no compiled kernels, and `daskrecon compile`, on all cores.

Each is a fresh process with an empty NUMBA_CACHE_DIR. A unit is one day of the plain sampler in
market.py, timed in the same run.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import best_time, one_core, parser
from market import plain_sampler

import daskrecon as dr

FILES = {
    "forecasts.csv": """time,series,family,mu,size,actual
2025-03-03,total,nbinom,6.0,4,3
2025-03-03,north,poisson,0.9,,1
2025-03-03,south,poisson,1.4,,2
""",
    "hierarchy.csv": "parent,child\ntotal,north\ntotal,south\n",
}
JOB = "forecasts: forecasts.csv\nhierarchy: hierarchy.csv\noutput: result.zarr\nmethods: [{}]\n"


def from_cold(*arguments: str, method: str = "exact") -> tuple[float, int]:
    """The command's seconds, and how many kernels it compiled."""
    with tempfile.TemporaryDirectory() as folder:
        for name, text in (FILES | {"job.yaml": JOB.format(method)}).items():
            Path(folder, name).write_text(text)
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "daskrecon", *arguments],
            cwd=folder,
            env=os.environ | {"NUMBA_CACHE_DIR": folder},
            check=True,
            capture_output=True,
        )
        return time.perf_counter() - start, len(list(Path(folder).glob("*-kernels/*.kernel")))


def main() -> None:
    options = parser(__doc__, data=True, repeats=False)
    options.add_argument("--only-jobs", action="store_true", help="leave out demo and compile")
    arguments = options.parse_args()
    market = dr.read_forecasts(arguments.data / "market" / "forecasts.csv")
    bottoms = [name for name in market.series.values if name != "ALL"]
    days = market.sel(series=["ALL", *bottoms]).isel(time=slice(None, None, 100))
    with one_core():
        unit = best_time(lambda: plain_sampler(days), 1) / days.sizes["time"]
    print(f"a unit: {1e3 * unit:.0f} ms")

    def show(name: str, seconds: float, kernels: int) -> None:
        print(f"{name}: {seconds:.1f} s, {seconds / unit:.0f} units, {kernels} kernels")

    for method in ("exact", "projection", "projection, exact"):
        show(f"the first job by {method}", *from_cold("run", "job.yaml", method=method))
    for command in () if arguments.only_jobs else ("demo", "compile"):
        show(command, *from_cold(command))


if __name__ == "__main__":
    main()

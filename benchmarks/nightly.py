"""What one more night costs, after a short history and after one ten times as long.

Time: the whole command, on simulated tables of 300 series in 10 groups. A night brings one day's
forecasts and the actuals of the day before. Each figure is the best of several nights.

Requests: the same night for six series, counted by a moto S3 server on loopback.

Horizons: one origin with 28 horizons makes 784 reconciliations, of which 756 are empty. The
baseline is the same rows with no horizon column.

Memory: the largest process, on base stores of six series with a tenth of a million times and with
a million.
"""

import json
import logging
import os
import tempfile
import warnings
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import xarray as xr
from common import parser
from moto.server import ThreadedMotoServer
from scaling import Measured, measure, show

from daskrecon.engine.settings import Settings
from daskrecon.engine.warmup import compile_kernels

CHEAP = {"methods": ["bottom_up"], "samples": 200, "energy_betas": [2]}


def write_job(folder: Path, n_bottoms: int, n_groups: int, **keys: object) -> Path:
    folder.mkdir()
    edges = [("total", f"group{i}") for i in range(n_groups)]
    edges += [
        (f"group{i % n_groups}" if n_groups else "total", f"item{i}") for i in range(n_bottoms)
    ]
    pd.DataFrame(edges, columns=["parent", "child"]).to_csv(folder / "edges.csv", index=False)
    config = {"forecasts": "forecasts.parquet", "hierarchy": "edges.csv", "output": "result.zarr"}
    (folder / "job.yaml").write_text(json.dumps(config | CHEAP | keys))
    return folder / "job.yaml"


def write_days(job: Path, days: range, n_bottoms: int, horizons: bool = False) -> None:
    """Forecasts for these days, and the actuals of the days before them."""
    rng = np.random.default_rng(days.start)
    labels = {"time": days, "series": [f"item{i}" for i in range(n_bottoms)]}
    rows = pd.MultiIndex.from_product(labels.values(), names=labels).to_frame(index=False)
    forecasts = rows.assign(family="poisson", mu=rng.uniform(0.2, 2, len(rows)))
    if horizons:
        forecasts["horizon"] = forecasts["time"] - days.start + 1
    forecasts.to_parquet(job.with_name("forecasts.parquet"))
    actuals = rows.assign(time=rows["time"] - 1, actual=rng.poisson(1, len(rows)))
    actuals.to_parquet(job.with_name("actuals.parquet"))


def night_time(folder: Path, days: int, repeats: int) -> float:
    job = write_job(folder / f"time{days}", 289, 10, actuals="actuals.parquet")
    write_days(job, range(days), 289)
    measure(job, 2)
    nights = []
    for day in range(days, days + repeats):
        write_days(job, range(day, day + 1), 289)
        nights.append(measure(job, 2))
    return show(f"A night after {days:,} days", min(nights)).seconds


class RequestCounter(logging.Handler):
    count = 0

    def emit(self, record: logging.LogRecord) -> None:
        self.count += 1


def night_requests(folder: Path, days: int) -> tuple[int, int]:
    """Of a night, and of a run with nothing to do."""
    counter, log = RequestCounter(), logging.getLogger("werkzeug")
    log.handlers, log.propagate = [counter], False
    log.setLevel(logging.INFO)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        options = {"endpoint_url": endpoint, "key": "dummy", "secret": "dummy"}
        keys = {"actuals": "actuals.parquet", "chunk": 32, "storage_options": options}
        job, url = write_job(folder / f"s3{days}", 5, 0, **keys), f"s3://days{days}/result.zarr"
        fsspec.filesystem("s3", **options).mkdir(f"days{days}")
        counts = []
        for new in (range(days), range(days, days + 1), range(days, days + 1)):
            write_days(job, new, 5)
            counter.count = 0
            measure(job, 2, "--output", url)
            counts.append(counter.count)
    finally:
        server.stop()
    print(f"On S3 after {days:,} days: {counts[1]} requests, and {counts[2]} with nothing to do")
    return counts[1], counts[2]


def one_origin(folder: Path, items: int, horizons: bool) -> float:
    job = write_job(folder / f"horizons{horizons}", items, 100)
    write_days(job, range(28), items, horizons)
    return show(
        f"{items:,} items {'with' if horizons else 'without'} horizons", measure(job, 2)
    ).seconds


def long_base(folder: Path, times: int) -> Measured:
    job = write_job(folder / f"memory{times}", 5, 0, forecasts="base.zarr")
    rng, dims = np.random.default_rng(0), ("time", "series")
    mu = rng.uniform(0.2, 2, (times, 5))
    base = xr.Dataset(
        {"mu": (dims, mu), "actual": (dims, rng.poisson(mu).astype(float))},
        {"time": range(times), "series": [f"item{i}" for i in range(5)], "family": "poisson"},
    )
    with warnings.catch_warnings(action="ignore"):
        encoding = {name: {"chunks": (10_000, 5)} for name in base.data_vars}
        base.to_zarr(job.with_name("base.zarr"), encoding=encoding)
    return show(f"A base store of {times:,} times", measure(job, 2))


def main() -> None:
    options = parser(__doc__)
    parts = ["time", "requests", "horizons", "memory"]
    options.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options.add_argument("--days", type=int, default=20_000, help="in the longer history")
    options.add_argument("--items", type=int, default=30_000)
    arguments = options.parse_args()
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    compile_kernels(Settings(**CHEAP))
    with tempfile.TemporaryDirectory() as name:
        folder, histories = Path(name), (arguments.days // 10, arguments.days)
        if "time" in arguments.parts:
            short, long = (night_time(folder, days, arguments.repeats) for days in histories)
            print(f"After ten times the history, a night takes {long / short:.2f} times as long")
        if "requests" in arguments.parts:
            few, many = (night_requests(folder, days)[0] for days in (330, 3300))
            print(f"After ten times the history, a night makes {many / few:.2f} times the requests")
        if "horizons" in arguments.parts:
            plain, sparse = (one_origin(folder, arguments.items, each) for each in (False, True))
            print(f"With horizons the same rows take {sparse / plain:.2f} times as long")
        if "memory" in arguments.parts:
            small, large = (max(long_base(folder, times)[1:]) for times in (100_000, 1_000_000))
            print(
                f"At ten times the times, the largest process is {large / small:.2f} times as large"
            )


if __name__ == "__main__":
    main()

"""What one more night costs, after a short history and after one ten times as long.

Time: the whole command, on simulated tables of 300 series in 10 groups. A night brings one day's
forecasts and the actuals of the day before. Each figure is the best of several nights.

Requests: the same night for six series, counted by a moto S3 server on loopback.

Horizons: one origin with 365 horizons fills 365 of the 133,225 cells of time × horizon. The
baseline is the same rows with no horizon column.

Errors: `projection` with `past_errors` and 28 horizons. A night after 50 origins brings one more,
and one day's actuals. It is timed beside the run that made the history, on a cluster that is up.

Memory: the largest process, on base stores of six series with a tenth of a million times and with
a million.
"""

import json
import logging
import os
import tempfile
import warnings
from functools import partial
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import xarray as xr
from common import best_time, parser
from distributed import Client
from moto.server import ThreadedMotoServer
from scaling import Measured, measure, show

import daskrecon as dr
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


def one_origin(folder: Path, items: int, days: int, horizons: bool) -> float:
    job = write_job(folder / f"horizons{horizons}", items, 100)
    write_days(job, range(days), items, horizons)
    run = show(f"{items:,} items {'with' if horizons else 'without'} horizons", measure(job, 2))
    sizes = [p.stat().st_size for p in job.with_name("result.zarr").rglob("*") if p.is_file()]
    print(f"  its store has {len(sizes):,} files and {sum(sizes) / 1e6:.0f} MB")
    return run.seconds


def write_origins(job: Path, origins: range, n_bottoms: int, n_groups: int) -> None:
    """Gaussian forecasts for 28 horizons from each origin, and the actuals at those origins."""
    rng, edges = np.random.default_rng(origins.start), pd.read_csv(job.with_name("edges.csv"))
    labels = {"origin": origins, "horizon": range(1, 29), "series": ["total", *edges["child"]]}
    rows = pd.MultiIndex.from_product(labels.values(), names=labels).to_frame(index=False)
    size = rows["series"].str[0].map({"t": n_bottoms, "g": n_bottoms / n_groups, "i": 1})
    mu, sigma = 20 * size + rng.normal(0, size**0.5), 2 * size**0.5
    forecasts = rows.assign(time=rows["origin"] + rows["horizon"], mu=mu, sigma=sigma)
    forecasts.to_parquet(job.with_name("forecasts.parquet"))
    days = rows[(rows["horizon"] == 1) & (size == 1)]
    actuals = days[["series"]].assign(time=days["origin"], actual=rng.normal(20, 2, len(days)))
    actuals.to_parquet(job.with_name("actuals.parquet"))


def night_with_errors(folder: Path, items: int, repeats: int) -> None:
    keys = {"methods": ["projection"], "residuals": "past_errors", "actuals": "actuals.parquet"}
    job = write_job(folder / "errors", items, 10)
    config = {k: v for k, v in json.loads(job.read_text()).items() if k not in CHEAP}
    job.write_text(json.dumps(config | keys))
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with Client(n_workers=2, **local) as client:
        run, seconds = partial(dr.run, job, client=client), []
        write_origins(job, range(2), items, 10)
        best_time(partial(run, output=folder / "warm_up.zarr"), 1)
        for origins in (range(50), *(range(day, day + 1) for day in range(50, 50 + repeats))):
            write_origins(job, origins, items, 10)
            seconds.append(best_time(run, 1))
    history, night = seconds[0], min(seconds[1:])
    print(
        f"50 origins take {history:.1f} s, and a night {night:.2f} s: {night / history:.3f} of it"
    )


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
    parts = ["time", "requests", "horizons", "errors", "memory"]
    options.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options.add_argument("--days", type=int, default=20_000, help="in the longer history")
    options.add_argument("--items", type=int, default=4000, help="for horizons")
    options.add_argument("--horizons", type=int, default=365)
    options.add_argument("--error-items", type=int, default=1000)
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
            plain, sparse = (
                one_origin(folder, arguments.items, arguments.horizons, each)
                for each in (False, True)
            )
            print(f"With horizons the same rows take {sparse / plain:.2f} times as long")
        if "errors" in arguments.parts:
            night_with_errors(folder, arguments.error_items, arguments.repeats)
        if "memory" in arguments.parts:
            small, large = (max(long_base(folder, times)[1:]) for times in (100_000, 1_000_000))
            print(
                f"At ten times the times, the largest process is {large / small:.2f} times as large"
            )


if __name__ == "__main__":
    main()

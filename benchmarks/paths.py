"""What paths cost on simulated counts in the shape of M5, and how their windows cover real data.

The cost is that of the same job with and without `paths`, each with 1,000 draws and 28 horizons.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from pathlib import Path

import psutil
import xarray as xr
import yaml
from common import parser
from projection import ITEMS, LEVELS, m5_keys, simulate

import daskrecon as dr

SETS = ("retail_models", "labour", "flu_teams")


def cost(folder: Path, items: int) -> None:
    table = simulate(items, 28)[0].to_dataframe(["time", "series"]).reset_index()
    table.to_parquet(folder / "forecasts.parquet")
    m5_keys(items).to_parquet(folder / "keys.parquet")
    job = {
        "forecasts": "forecasts.parquet",
        "hierarchy": {"keys": "keys.parquet", "levels": LEVELS},
        "methods": [{"name": "projection", "draws": 1000}],
    }
    print("| Paths | Seconds | CPU seconds | Largest process, MB | On disk, MB |")
    for number, paths in enumerate([None, {"windows": [7, 28]}]):
        store = folder / f"{number}.zarr"
        (folder / "job.yaml").write_text(yaml.safe_dump(job | {"paths": paths}))
        command = ["run", str(folder / "job.yaml"), "--workers", "2", "--output", str(store)]
        seconds, cpu, peak = watched([sys.executable, "-m", "daskrecon", *command])
        size = sum(path.stat().st_size for path in store.rglob("*")) / 1e6
        print(f"| {paths} | {seconds:.1f} | {cpu:.1f} | {peak:,.0f} | {size:,.0f} |", flush=True)


def watched(command: list[str]) -> tuple[float, float, float]:
    """Its seconds, the CPU seconds of all its processes, and the largest one's megabytes."""
    start, peak, cpu = time.perf_counter(), 0, {}
    process = psutil.Popen(command, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            for member in (process, *process.children(recursive=True)):
                peak, cpu[member.pid] = max(peak, member.memory_info().rss), member.cpu_times()
        time.sleep(0.1)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    used = sum(times.user + times.system for times in cpu.values())
    return time.perf_counter() - start, used, peak / 2**20


def coverage(data: Path, name: str, store: Path) -> None:
    """For each model, beside that of the single horizons that the window spans."""
    with warnings.catch_warnings(action="ignore"):
        result = dr.run(data / name / "job.yaml", output=store).sel(reconciler="projection")
    paths = xr.open_zarr(store, group="paths").sel(reconciler="projection", coverage=0.9)
    single = result["covered"].sel(coverage=0.9).load()
    for window in paths["window"].values:
        covered = paths["window_covered"].sel(window=window).load()
        own = single.isel(horizon=slice(window))
        for model in covered["model"].values.tolist():
            shares = (float(each.sel(model=model).mean()) for each in (own, covered))
            print(f"| {name} | {model} | {window} | {' | '.join(f'{s:.1%}' for s in shares)} |")


def main() -> None:
    options = parser(__doc__, data=True, repeats=False)
    options.add_argument("--items", type=int, default=ITEMS, help="in each of 10 stores, or 0")
    options.add_argument("--sets", nargs="*", default=SETS)
    arguments = options.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.items:
            cost(Path(folder), arguments.items)
        print("| Data | Model | Window | Single horizons' 90% coverage | The window's |")
        for name in arguments.sets:
            coverage(arguments.data, name, Path(folder, f"{name}.zarr"))


if __name__ == "__main__":
    main()

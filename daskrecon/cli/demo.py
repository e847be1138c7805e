"""The two demos, both on simulated data: the job that we recommend, and the paper's pipeline."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from daskrecon.config.job_config import load_config
from daskrecon.core.errors import InputError
from daskrecon.hierarchy import Hierarchy
from daskrecon.job.events import write_events
from daskrecon.job.run import run_job
from daskrecon.report.check import check_origin, print_health
from daskrecon.report.html import write_report
from daskrecon.report.output import say
from daskrecon.report.results import open_results
from daskrecon.report.summary import print_summary
from daskrecon.tables.writing import write_table

logger = logging.getLogger("daskrecon")

SEED = 0
_MARK = "# Written by `daskrecon demo`, anew each time. The data is simulated.\n"
_HINT = "# To change it, copy this folder, and use `daskrecon run job.yaml --output STORE`.\n"


def run_demo(output: str, workers: int | None, paper: bool) -> None:
    """Write the inputs in a folder beside the store, run the job, and print its results."""
    store = Path(output).expanduser()
    folder = store.parent / f"{store.name.removesuffix('.zarr')}-files"
    if not paper and (folder / "spreads.csv").exists():  # as earlier releases' demo left it
        logger.info(f"{output} holds the paper's demo. For the other, give another --output.")
        paper = True
    config, report = folder / "job.yaml", folder / "report.html"
    _claim(output, config, _PAPER_JOB if paper else _SHOPS_JOB)
    (_write_counts if paper else _write_sales)(folder)
    overrides = [] if workers is None else [f"cluster.workers={workers}"]
    try:
        run_job(load_config(config, overrides).with_output(output))
    except InputError as error:
        raise InputError(f"{error} The demo itself overwrites no store.") from None
    write_report(output, report)
    print_summary(output)
    if not paper:
        _print_orders(store)
        print_health(check_origin(open_results(output)), "table")
    print(f"\nAll of this data is simulated.\nConfig: {config}\nReport: {report}\nStore:  {output}")


def _claim(output: str, config: Path, job: str) -> None:
    """Write the config, unless the store or the folder holds anything but this demo."""
    if "://" in output:
        raise InputError("the demo writes to this machine. Give --output a path, not a URL.")
    try:
        is_ours = config.is_file() and config.read_bytes().startswith(_MARK.encode())
        if not is_ours or (job == _PAPER_JOB and config.with_name("forecasts.csv").exists()):
            for path in (Path(output).expanduser(), config.parent):
                if path.exists() and (not path.is_dir() or any(path.iterdir())):
                    raise InputError(
                        f"{path} exists, and is not from a demo of this kind whose config is "
                        f"{config}. Move it, or give --output another path."
                    )
        config.parent.mkdir(parents=True, exist_ok=True)
        config.write_bytes((_MARK + _HINT + job).encode())
    except OSError as error:
        raise InputError(
            f"{config.parent}: cannot be written: {error.strerror}. Give --output another path."
        ) from None


def _write(folder: Path, **tables: dict) -> None:
    for name, columns in tables.items():
        write_table(folder / f"{name}.csv", [pa.table(columns)])


# The shops: three models' forecasts of daily sales.

SHOPS = {"north": ["Aird", "Bree", "Cove"], "south": ["Dale", "Eske", "Fell"]}
ORIGINS, LEAD_TIME = 42, 5
DRIFT = 0.04  # of a shop's log demand in a day, once of its own and once shared
MODEL_ERRORS = {"A": (0.15, 0.2), "B": (0.1, 0.3), "C": (0.2, 0.15)}  # of an upper, of a shop

_SHOPS_JOB = f"""\
forecasts: forecasts.csv
actuals: actuals.csv
hierarchy: hierarchy.csv
dimensions: [model]
family: nbinom            # counts, from each forecast's mean and sigma
combine: learned          # adds the model `combined`
methods: [projection]
paths: {{windows: [{LEAD_TIME}]}}     # the demand over the next {LEAD_TIME} days
cluster: {{kind: local}}
"""


def _write_sales(folder: Path) -> None:
    """Each model is the demand at the origin with an error of its own. No model is fitted."""
    logger.info(f"Simulating three models' forecasts of six shops' sales, from {ORIGINS} origins")
    edges = [("total", region) for region in SHOPS]
    edges += [(region, shop) for region, shops in SHOPS.items() for shop in shops]
    hierarchy, rng = Hierarchy.from_edges(edges), np.random.default_rng(SEED)
    days = pd.date_range("2025-01-01", periods=ORIGINS)
    steps = rng.normal(0, DRIFT, (ORIGINS, 1)) + rng.normal(0, DRIFT, (ORIGINS, 6))
    demand = np.linspace(10, 60, 6) * np.exp(steps.cumsum(axis=0))
    sales = hierarchy.aggregate(rng.poisson(demand))

    # The axes are model, origin, horizon and series.
    horizons = np.arange(1, LEAD_TIME + 1)
    n_shops = hierarchy.aggregate(np.ones(6))
    error = np.array(list(MODEL_ERRORS.values()))[:, None, None, np.where(n_shops > 1, 0, 1)]
    mu = hierarchy.aggregate(demand)[:, None] * rng.lognormal(0, error.repeat(ORIGINS, axis=1))
    drift = horizons[:, None] * DRIFT**2 * (1 + 1 / n_shops)
    mu, sigma = np.broadcast_arrays(mu, np.sqrt(mu + mu**2 * (error**2 + drift)))

    rows = pd.MultiIndex.from_product(
        [MODEL_ERRORS, days, horizons, hierarchy.series],
        names=["model", "origin", "horizon", "series"],
    ).to_frame()
    rows["time"] = rows["origin"] + pd.to_timedelta(rows["horizon"], "D")
    _write(
        folder,
        forecasts={**rows, "mu": mu.round(1).ravel(), "sigma": sigma.round(1).ravel()},
        actuals={"time": days, **dict(zip(hierarchy.series, sales.T, strict=True))},
        hierarchy=dict(zip(("parent", "child"), zip(*edges, strict=True), strict=True)),
    )


def _print_orders(store: Path) -> None:
    paths = xr.open_zarr(store, group="paths").sel(reconciler="projection", model="combined")
    orders = paths["window_quantile"].isel(origin=-1).sel(window=LEAD_TIME, quantile_level=0.95)
    say()
    say(f"The stock that covers the next {LEAD_TIME} days with a chance of 95%", bold=True)
    print(orders.to_series().astype(int).to_string(header=False), end="\n\n")


# The paper: CDS spreads, their extreme events and the model, at the sizes of its data set.

DAYS = 3508
WINDOW = 252
COMPANIES = {"FIN": 10, "ICT": 4, "MFG": 7, "ENG": 5, "TRD": 3}

_PAPER_JOB = """\
actuals: counts.csv       # from spreads.csv and groups.csv, by `daskrecon events`
hierarchy: hierarchy.csv
model:
  name: score_driven
  frequency: B
  # The forecasts are in sample, as the paper's are. For a true backtest, add:
  # first_origin: 1000
  # refit_every: 250
methods: [bottom_up, importance, exact]
cluster: {kind: local}
"""


def _write_counts(folder: Path) -> None:
    logger.info(f"Simulating the CDS spreads of {sum(COMPANIES.values())} companies")
    members = [
        (sector, f"{sector}{n + 1}") for sector, size in COMPANIES.items() for n in range(size)
    ]
    days = pd.bdate_range("2004-01-15", periods=WINDOW + DAYS)
    prices = simulate_spreads(len(days), list(COMPANIES.values()), SEED)
    sectors, companies = zip(*members, strict=True)
    _write(
        folder,
        spreads={"time": days, **dict(zip(companies, prices.T, strict=True))},
        groups={"parent": sectors, "child": companies},
        hierarchy={"parent": ["ALL"] * len(COMPANIES), "child": list(COMPANIES)},
    )
    logger.info(f"Counting extreme events on {DAYS:,} days")
    spreads, groups, counts = (
        str(folder / f"{name}.csv") for name in ("spreads", "groups", "counts")
    )
    write_events(spreads, groups, counts, window=WINDOW, percentile=90)


PERSISTENCE = 0.95  # of a shock to log spreads, from one day to the next
MOMENTUM = 0.5  # a shock builds up over some days
VOLATILITY = 0.012  # of the shocks to log spreads
NOISE = 0.02  # in a day's quote, and gone the next day
SHARES = {"market": 0.55, "sector": 0.2, "company": 0.25}  # of the shocks' variance


def simulate_spreads(days: int, sector_sizes: Sequence[int], seed: int) -> np.ndarray:
    """Spreads in basis points, as days × companies, one sector after another.

    Shocks are shared and fade slowly, so that extreme events come in clusters, as real ones do.
    """
    rng = np.random.default_rng(seed)
    companies = sum(sector_sizes)

    def shocks(source: str, width: int) -> np.ndarray:
        heavy_tailed = rng.standard_t(4, (days, width)) / np.sqrt(2)  # of variance 1
        return VOLATILITY * np.sqrt(SHARES[source]) * heavy_tailed

    by_sector = shocks("sector", len(sector_sizes)).repeat(sector_sizes, axis=1)
    log_spread = shocks("market", 1) + by_sector + shocks("company", companies)
    for carried in (MOMENTUM, PERSISTENCE):
        for day in range(1, days):
            log_spread[day] += carried * log_spread[day - 1]
    log_spread += rng.normal(0, NOISE, log_spread.shape)
    return (rng.uniform(40, 160, companies) * np.exp(log_spread)).round(2)

"""The demo: simulated spreads, their extreme events, the model, and reconciliation."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from daskrecon.config.job_config import load_config
from daskrecon.core.errors import InputError
from daskrecon.job.events import write_events
from daskrecon.job.run import run_job
from daskrecon.tables.writing import write_table

logger = logging.getLogger("daskrecon")

# The sizes of the CDS data set in the paper that docs/model.md cites.
DAYS = 3508
WINDOW = 252
COMPANIES = {"FIN": 10, "ICT": 4, "MFG": 7, "ENG": 5, "TRD": 3}
SEED = 0

_MARK = "# Written by `daskrecon demo`, anew each time. The data is simulated.\n"
_CONFIG = f"""{_MARK}\
# To change it, copy this folder, and use `daskrecon run job.yaml --output STORE`.
actuals: counts.csv       # from spreads.csv and groups.csv, by `daskrecon events`
hierarchy: hierarchy.csv
model:
  name: score_driven
  frequency: B
  # The forecasts are in sample, as the paper's are. For a true backtest, add:
  # first_origin: 1000
  # refit_every: 250
methods: [bottom_up, importance, exact]
cluster: {{kind: local}}
"""


def run_demo(output: str, workers: int | None) -> Path:
    """Write the inputs in a folder beside the store, run the job, and return its config."""
    config = _claim_folder(output)
    logger.info(f"Simulating the CDS spreads of {sum(COMPANIES.values())} companies")
    _write_tables(config.parent)
    logger.info(f"Counting extreme events on {DAYS:,} days")
    spreads, groups, counts = (
        str(config.with_name(f"{name}.csv")) for name in ("spreads", "groups", "counts")
    )
    write_events(spreads, groups, counts, window=WINDOW, percentile=90)
    overrides = [] if workers is None else [f"cluster.workers={workers}"]
    try:
        run_job(load_config(config, overrides).with_output(output))
    except InputError as error:
        raise InputError(f"{error} The demo itself overwrites no store.") from None
    return config


def _claim_folder(output: str) -> Path:
    """Write the config, unless the store or the folder holds anything but an earlier demo."""
    if "://" in output:
        raise InputError("the demo writes to this machine. Give --output a path, not a URL.")
    store = Path(output).expanduser()
    config = store.parent / f"{store.name.removesuffix('.zarr')}-files" / "job.yaml"
    try:
        if not (config.is_file() and config.read_bytes().startswith(_MARK.encode())):
            for path in (store, config.parent):
                if path.exists() and (not path.is_dir() or any(path.iterdir())):
                    raise InputError(
                        f"{path} exists, and is not from a demo whose config is {config}. "
                        "Move it, or give --output another path."
                    )
        config.parent.mkdir(parents=True, exist_ok=True)
        config.write_bytes(_CONFIG.encode())
    except OSError as error:
        raise InputError(
            f"{config.parent}: cannot be written: {error.strerror}. Give --output another path."
        ) from None
    return config


def _write_tables(folder: Path) -> None:
    members = [
        (sector, f"{sector}{n + 1}") for sector, size in COMPANIES.items() for n in range(size)
    ]
    days = pd.bdate_range("2004-01-15", periods=WINDOW + DAYS)
    spreads = simulate_spreads(len(days), list(COMPANIES.values()), SEED)
    sectors, companies = zip(*members, strict=True)
    tables = {
        "spreads": {"time": days, **dict(zip(companies, spreads.T, strict=True))},
        "groups": {"parent": sectors, "child": companies},
        "hierarchy": {"parent": ["ALL"] * len(COMPANIES), "child": list(COMPANIES)},
    }
    for name, columns in tables.items():
        write_table(folder / f"{name}.csv", [pa.table(columns)])


# ---
# Simulated CDS spreads, for the demo.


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

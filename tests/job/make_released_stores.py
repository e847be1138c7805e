"""How released_stores.zip was made, at commit b1a18dc: python -m tests.job.make_released_stores

For each kind of job the zip has a config, its simulated input and its finished store. The files in
`night` replace that input for a further night. Each job is a tar, as its many small files compress
far better together.

The zip stands for the stores that users have. Do not make it again to get a test to pass.
"""

import io
import tarfile
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import daskrecon as dr
from tests.job.helpers import EDGES, Job, files, on_days, simulate

ARCHIVE = Path(__file__).with_name("released_stores.zip")
PROJECTION = {"name": "projection", "draws": 200}


def split(days, **tables):
    """The tables' first days, and the day after them."""
    return [
        {key: on_days(table, *part) for key, table in tables.items()}
        for part in (range(days), [days])
    ]


def tables():
    """Long enough for the last block to have past errors."""
    forecasts, actuals = simulate(24, horizon=[1, 2])
    methods = [PROJECTION, "student_t", {"name": "proportions", "shares": "history"}]
    keys = {"methods": methods, "residuals": "past_errors", "chunk": 16}
    return keys, *split(23, forecasts=forecasts.round({"mu": 2}), actuals=actuals)


def base_store():
    """A Gaussian over counts, with residuals."""
    rng, series = np.random.default_rng(0), ["all", "a", "b"]
    forecasts, actuals = simulate(4)
    total = forecasts["series"] == "all"
    forecasts = forecasts.assign(
        family=np.where(total, "gaussian", "nbinom"),
        size=np.where(total, np.nan, 4),
        sigma=np.where(total, 2, np.nan),
    )
    past = pd.date_range(end="2023-12-31", periods=12)
    residuals = pd.MultiIndex.from_product([past, series], names=["time", "series"]).to_frame(False)
    residuals["residual"] = rng.normal(size=len(residuals)).round(1)
    base = dr.read_forecasts(forecasts, actuals, residuals)
    methods = ["importance", {"name": "gaussian", "keep": ["all"]}, {"name": "mcmc", "draws": 400}]
    keys = {"methods": methods, "chunk": 2}
    return keys, {"forecasts": base.isel(time=slice(3))}, {"forecasts": base}


def model():
    _, actuals = simulate(25)
    options = {"name": "score_driven", "first_origin": 20, "refit_every": 3}
    return {"model": options, "methods": ["exact"], "chunk": 22}, *split(24, actuals=actuals)


def periods():
    """Each origin forecasts the rest of its quarter and the next one."""
    rng, sizes = np.random.default_rng(0), {"all": 30, "a": 10, "b": 20}
    months = pd.date_range("2024-01-01", periods=12, freq="MS")
    rows = [
        (months[first - 1], period, time, name, round(size * span * rng.uniform(0.9, 1.1), 1), 3)
        for first in (3, 4, 5, 6)
        for period, span, times in [
            ("month", 1, months[first : first // 3 * 3 + 6]),
            ("quarter", 3, months[first // 3 * 3 :: 3][:2]),
        ]
        for time in times
        for name, size in sizes.items()
    ]
    forecasts = pd.DataFrame(rows, columns=["origin", "period", "time", "series", "mu", "sigma"])
    rows = [(time, name, rng.poisson(sizes[name])) for time in months[:6] for name in "ab"]
    actuals = pd.DataFrame(rows, columns=["time", "series", "actual"])
    new, observed = forecasts["origin"] == months[5], actuals["time"] == months[5]
    return (
        {"periods": ["month", "quarter"], "methods": [PROJECTION], "chunk": 2},
        {"forecasts": forecasts[~new], "actuals": actuals[~observed]},
        {"forecasts": forecasts[new]},
    )


def dated_hierarchy():
    """The series c is launched on the second day, and closes after the third."""
    forecasts, actuals = (
        pd.concat([table, on_days(table, 1, 2).query("series == 'b'").assign(series="c")])
        for table in simulate(6)
    )
    edges = pd.DataFrame([*EDGES, ("all", "c")], columns=["parent", "child"])
    edges["valid_from"], edges["valid_to"] = [None, None, "2024-01-02"], [None, None, "2024-01-03"]
    keys = {"hierarchy": edges, "methods": ["top_down", "bottom_up"]}
    return keys, *split(5, forecasts=forecasts, actuals=actuals)


def as_tar(folder):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as tar:
        for name, content in sorted(files(folder).items()):
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            tar.addfile(entry, io.BytesIO(content))
    return packed.getvalue()


def main():
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(ARCHIVE, "w") as archive:
        for kind in (tables, base_store, model, periods, dated_hierarchy):
            keys, stored, night = kind()
            job = Job(Path(folder, kind.__name__), None, **keys, **stored)
            dr.run(job.config)
            Job(job.folder / "night", None, **night).config.unlink()
            (job.folder / "night/hierarchy.csv").unlink()
            archive.writestr(f"{kind.__name__}.tar", as_tar(job.folder), zipfile.ZIP_LZMA)


if __name__ == "__main__":
    main()

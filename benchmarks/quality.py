"""Compare the forecasts of every method with the base forecasts, on real backtests.

The figure is the mean CRPS over base's, averaged over three groups: the top, the other uppers and
the bottoms. The brackets give the 90% coverage of the top and of the bottoms. Every method takes
the set's residuals, or its past errors if it has none. All have their default options, but for the
last two of VARIANTS. With --by-level, it compares ways to treat the slow items of retail_models.
With --combine, it compares the reconciled combination of several models with their base forecasts.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import yaml
from common import parser

import daskrecon as dr
from daskrecon.methods import METHODS
from daskrecon.tables.hierarchies import read_hierarchy

SETS = ("swiss", "infant", "districts", "wiki", "flu", "market")
HELD_OUT = ("retail", "tourism", "retail_models")  # not used to choose how projection learns
VARIANTS = {name: {"name": name} for name in METHODS} | {
    "history": {"name": "proportions", "shares": "history"},
    "keep_top": {"name": "projection", "keep": {"level": 0}},
}


def load(data: Path, name: str, **options: Any) -> tuple[xr.Dataset, dr.Hierarchy]:
    folder = data / name
    if name == "retail_models":
        table = pd.read_parquet(folder / "forecasts.parquet")
        table = table.filter(regex="^(unique_id|ds|cutoff|y|AutoETS.*)$")
        matrix = pd.read_csv(folder / "hierarchy.csv")
        return dr.read_forecasts(table, **options), dr.Hierarchy.from_matrix(matrix)
    if name == "tourism":
        matrix = pd.read_csv(folder / "summing_matrix.csv", index_col=0)
        table = pd.read_csv(folder / "cross_validation.csv")
        fitted = pd.read_csv(folder / "fitted.csv").query("ds <= @table.cutoff.min()")
        table = table.drop(columns=table.filter(like="SeasonalNaive").columns)
        return dr.read_forecasts(table, residuals=fitted), dr.Hierarchy.from_matrix(matrix)
    job = yaml.safe_load((folder / "job.yaml").read_text())
    files = [folder / job[key] for key in ("forecasts", "actuals")]
    if job.get("residuals", "past_errors") != "past_errors":
        files.append(folder / job["residuals"])
    if isinstance(job["hierarchy"], str):
        base = dr.read_forecasts(*files)
        if name == "flu":  # at horizon 0, the last count that is known is a week old
            base["origin"] = base.time - (base.horizon + 1) * np.timedelta64(7, "D")
        return base, read_hierarchy(str(folder / job["hierarchy"]))
    keys, levels = pd.read_csv(folder / job["hierarchy"]["keys"]), job["hierarchy"]["levels"]
    return dr.read_forecasts(*files, levels=levels), dr.Hierarchy.from_keys(keys, levels)


def reconcile(
    base: xr.Dataset, hierarchy: dr.Hierarchy, method: Any, **settings: Any
) -> xr.Dataset:
    settings |= {"past_errors": "residual" not in base, "energy_betas": [2]}
    with warnings.catch_warnings(action="ignore"):
        return dr.reconcile(base, hierarchy, methods=[method], **settings)


def mean_score(result: xr.Dataset, name: str, series: list[str]) -> np.ndarray:
    """For base and the method, where both have scores."""
    values = result[name].where(result.crps.notnull().all("reconciler")).sel(series=series)
    return values.mean([dim for dim in values.dims if dim != "reconciler"]).values


def judge(result: xr.Dataset, hierarchy: dr.Hierarchy) -> tuple[float, list[str]]:
    """The method's figure, and the coverage of the top and the bottoms by base and by it."""
    top = hierarchy.series[hierarchy.level.argmin()]
    groups = [top], [name for name in hierarchy.uppers if name != top], list(hierarchy.bottoms)
    crps = np.array([mean_score(result, "crps", group) for group in groups if group])
    covered = zip(*(mean_score(result, "covered", group) for group in groups[::2]), strict=True)
    return float((crps[:, 1] / crps[:, 0]).mean()), [f"{a:.0%}, {b:.0%}" for a, b in covered]


def by_level(data: Path) -> None:
    """The CRPS of `projection`, and in brackets its coverage and its mean over the actuals'."""
    ways = {"Gaussian": ({}, {}), "`nonnegative`": ({}, {"nonnegative": True})}
    for way, (options, settings) in (
        ways | {"`family: nbinom`": ({"family": "nbinom"}, {})}
    ).items():
        base, hierarchy = load(data, "retail_models", **options)
        result, cells = reconcile(base, hierarchy, "projection", **settings), []
        sizes = hierarchy.aggregate(np.ones(len(hierarchy.bottoms)))
        sizes = pd.Series(hierarchy.series).groupby(pd.cut(sizes, [0, 1, 10, 12, 48, 120]).codes)
        for _, series in list(sizes)[::-1]:
            crps, covered, mean = (
                mean_score(result, name, list(series))[1]
                for name in ("crps", "covered", "forecast_mean")
            )
            sold = float(result.actual.sel(series=list(series)).mean())
            cells.append(f"{crps:.3f} ({covered:.0%}, {mean / sold:.2f})")
        if way == "Gaussian":
            print("| Input | Total | State | Store | Item | Item in store |")
        print(f"| {way} | {' | '.join(cells)} |", flush=True)


def combined(data: Path) -> None:
    """Its CRPS over each model's, on the forecasts that both made, and its coverage."""
    print(
        "| Data | Members | Median member | Best member | Plain mean | Hub's ensemble | Coverage |"
    )
    of_median = []
    for name in ("flu_teams", "retail_models", "labour"):
        job = yaml.safe_load((data / name / "job.yaml").read_text())
        files = (data / name / job[key] for key in ("forecasts", "actuals") if key in job)
        base = dr.read_forecasts(
            *files, **{k: job[k] for k in ("dimensions", "family") if k in job}
        )
        hierarchy = read_hierarchy(str(data / name / job["hierarchy"]))
        result = reconcile(base, hierarchy, "projection", combine=job["combine"])
        members = result.model[
            result.combination_weight.notnull().any([*result.status.dims[1:3], "series"])
        ].values
        plain = reconcile(base, hierarchy, "base", combine={"weights": "mean", "models": members})
        ours = result[["crps", "covered"]].sel(model="combined", reconciler="projection", drop=True)
        figures = {}
        for model in result.model.values:  # `combined` then stands for the plain mean
            theirs = plain[["crps", "covered"]].sel(model=model, reconciler="base", drop=True)
            figures[model] = judge(xr.concat([theirs, ours], "reconciler"), hierarchy)
        own = [figures.pop(model)[0] for model in members]
        of_mean, covered = figures.pop("combined")
        of_median.append(np.median(own))
        ensemble = "".join(f"{figure:.3f}" for figure, _ in figures.values())
        cells = f"{np.median(own):.3f} | {max(own):.3f} | {of_mean:.3f} | {ensemble}"
        print(f"| {name} | {len(own)} | {cells} | {covered[1]} |", flush=True)
    print(f"| Geometric mean | | {np.exp(np.log(of_median).mean()):.3f} | | | | |")


def main() -> None:
    options = parser(__doc__, data=True, repeats=False)
    options.add_argument("--methods", nargs="+", default=list(VARIANTS))
    options.add_argument("--sets", nargs="+", default=[*SETS, *HELD_OUT])
    options.add_argument("--nonnegative", action="store_true")
    options.add_argument("--by-level", action="store_true")
    options.add_argument("--combine", action="store_true")
    arguments = options.parse_args()
    if arguments.combine:
        return combined(arguments.data)
    if arguments.by_level:
        return by_level(arguments.data)
    figures = pd.DataFrame(np.nan, arguments.sets, arguments.methods)
    print(f"| Data | Base | {' | '.join(f'`{method}`' for method in arguments.methods)} |")
    for name in arguments.sets:
        (base, hierarchy), cells, covered = load(arguments.data, name), [], ["", ""]
        for method in arguments.methods:
            try:
                result = reconcile(
                    base, hierarchy, VARIANTS[method], nonnegative=arguments.nonnegative
                )
            except dr.InputError:
                cells.append("refused")
                continue
            figure, covered = judge(result, hierarchy)
            figures.loc[name, method] = figure
            failed = int((result.crps.count("series").diff("reconciler") < 0).sum())
            note = f", {failed} failed" if failed else ""
            cells.append(f"{figure:.3f} ({covered[1]}{note})")
        print(f"| {name} | ({covered[0]}) | {' | '.join(cells)} |", flush=True)
    means = np.exp(np.log(figures[figures.index.isin(SETS)]).mean(skipna=False))
    print(f"| Geometric mean | | {' | '.join('' if np.isnan(m) else f'{m:.3f}' for m in means)} |")


if __name__ == "__main__":
    main()

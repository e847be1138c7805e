"""Compare the forecasts of every method with the base forecasts, on real backtests.

The figure is the mean CRPS over base's, averaged over three groups: the top, the other uppers and
the bottoms. The top's 90% coverage is in brackets. Every method takes the set's residuals, or its
past errors if it has none. All have their default options, but for the last two of VARIANTS.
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
HELD_OUT = ("retail", "tourism")  # not looked at while projection's rules were chosen
VARIANTS = {name: {"name": name} for name in METHODS} | {
    "history": {"name": "proportions", "shares": "history"},
    "keep_top": {"name": "projection", "keep": {"level": 0}},
}


def load(data: Path, name: str) -> tuple[xr.Dataset, dr.Hierarchy]:
    folder = data / name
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


def reconcile(base: xr.Dataset, hierarchy: dr.Hierarchy, method: Any) -> xr.Dataset:
    past_errors = "residual" not in base
    with warnings.catch_warnings(action="ignore"):
        return dr.reconcile(
            base, hierarchy, methods=[method], past_errors=past_errors, energy_betas=[2]
        )


def judge(result: xr.Dataset, hierarchy: dr.Hierarchy) -> tuple[float, np.ndarray]:
    """The method's figure, and the top's coverage by base and by it, where both have scores."""
    scored = result.crps.notnull().all("reconciler")
    top = hierarchy.series[hierarchy.level.argmin()]
    groups = [top], [name for name in hierarchy.uppers if name != top], list(hierarchy.bottoms)

    def mean(name: str, series: list[str]) -> np.ndarray:
        values = result[name].where(scored).sel(series=series)
        return values.mean([dim for dim in values.dims if dim != "reconciler"]).values

    crps = np.array([mean("crps", group) for group in groups if group])
    return float((crps[:, 1] / crps[:, 0]).mean()), mean("covered", [top])


def main() -> None:
    options = parser(__doc__, data=True, repeats=False)
    options.add_argument("--methods", nargs="+", default=list(VARIANTS))
    options.add_argument("--sets", nargs="+", default=[*SETS, *HELD_OUT])
    arguments = options.parse_args()
    figures = pd.DataFrame(np.nan, arguments.sets, arguments.methods)
    print(f"| Data | Base | {' | '.join(f'`{method}`' for method in arguments.methods)} |")
    for name in arguments.sets:
        (base, hierarchy), cells, covered = load(arguments.data, name), [], np.full(2, np.nan)
        for method in arguments.methods:
            try:
                result = reconcile(base, hierarchy, VARIANTS[method])
            except dr.InputError:
                cells.append("refused")
                continue
            figure, covered = judge(result, hierarchy)
            figures.loc[name, method] = figure
            failed = int((result.crps.count("series").diff("reconciler") < 0).sum())
            note = f", {failed} failed" if failed else ""
            cells.append(f"{figure:.3f} ({covered[1]:.0%}{note})")
        print(f"| {name} | ({covered[0]:.0%}) | {' | '.join(cells)} |", flush=True)
    means = np.exp(np.log(figures[figures.index.isin(SETS)]).mean(skipna=False))
    print(f"| Geometric mean | | {' | '.join('' if np.isnan(m) else f'{m:.3f}' for m in means)} |")


if __name__ == "__main__":
    main()

"""Reproduce the case study of Zambon, Agosto, Giudici and Corani, and print it beside theirs.

    python jobs/reproduce_paper.py NB_score_driven_forecasts.xlsx [--refit]

docs/model.md says where to download the authors' workbook.
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd
import xarray as xr

import daskrecon as dr

SERIES = ["ALL", "FIN", "ICT", "MFG", "ENG", "TRD"]
EDGES = pd.DataFrame({"parent": "ALL", "child": SERIES[1:]})


def read_workbook(path: Path) -> xr.Dataset:
    wide = {"mu": "Predictions", "alpha": "alpha"}
    return dr.read_forecasts(path, path, family="nbinom", wide=wide, sheets={"actuals": "Data"})


def refit(actual: xr.DataArray, method: str) -> xr.Dataset:
    """Fit the model in sample, as the authors did, and reconcile its forecasts."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        actual.to_series().to_csv(folder / "actuals.csv")
        EDGES.to_csv(folder / "hierarchy.csv", index=False)
        config = {
            "actuals": str(folder / "actuals.csv"),
            "hierarchy": str(folder / "hierarchy.csv"),
            "model": {"name": "score_driven"},
            "methods": [method],
            "energy_betas": [2],
            "output": str(folder / "result.zarr"),
        }
        return dr.run(config).sel(time=actual["time"]).load()


def compare(result: xr.Dataset, method: str) -> pd.DataFrame:
    means = result.sel(series=SERIES, coverage=0.9, beta=2).mean("time")
    base, ours = means.sel(reconciler="base"), means.sel(reconciler=method)
    # Ours, the paper's (doi:10.1016/j.ijforecast.2023.12.004), and the decimals that it prints.
    figures = {
        "Energy score skill": (ours.energy_score_skill, [0.89], 2),
        "Interval score skill": (ours.interval_score_skill, [0.87, 1.15, 0.2, 1.07, 0.22, 0.18], 2),
        "Squared error skill": (ours.squared_error_skill, [0.82, 1.1, 1.11, 1.07, 1.12, 1.11], 2),
        "Absolute error skill": (ours.absolute_error_skill, [-0.02] * 6, 2),
        "90% width, base": (base.interval_width, [6.9, 3.2, 1.1, 1.9, 1.3, 0.9], 1),
        "90% width, reconciled": (ours.interval_width, [3.3, 2.1, 0.9, 1.2, 1.0, 0.8], 1),
        "Coverage %, base": (100 * base.covered, [96, 98, 98, 98, 98, 99], 0),
        "Coverage %, reconciled": (100 * ours.covered, [91, 95, 97, 97, 97, 98], 0),
        "Absolute error, optimal": (ours.absolute_error[0], [1.10], 2),
        "Absolute error, coherent": (ours.coherent_absolute_error[0], [1.24], 2),
        "Absolute error, base": (base.absolute_error[0], [1.33], 2),
    }
    rows = {
        name: {
            series: f"{own:.{decimals}f} ({printed:.{decimals}f})"
            for series, own, printed in zip(SERIES, found.values.ravel(), paper, strict=False)
        }
        for name, (found, paper, decimals) in figures.items()
    }
    return pd.DataFrame(rows).T.fillna("")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workbook", type=Path, help="the authors' NB_score_driven_forecasts.xlsx")
    parser.add_argument("--refit", action="store_true", help="fit the model to the counts anew")
    parser.add_argument("--method", choices=["importance", "exact"], default="importance")
    arguments = parser.parse_args()
    try:
        base = read_workbook(arguments.workbook)
    except dr.InputError as error:
        parser.error(f"{error}\ndocs/model.md says where to download the authors' workbook.")

    if arguments.refit:
        result = refit(base["actual"], arguments.method)
    else:
        hierarchy = dr.Hierarchy.from_edges(EDGES)
        result = dr.reconcile(base, hierarchy, methods=[arguments.method], energy_betas=[2])
    source = "our own in-sample fit" if arguments.refit else "the authors' forecasts"
    print(f"{result.sizes['time']:,} days of {source}, reconciled by {arguments.method}.")
    print("The paper's figures are in brackets. The energy score is of all six series together.\n")
    print(compare(result, arguments.method).to_string())


if __name__ == "__main__":
    main()

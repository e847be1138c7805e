"""Probabilistic forecast reconciliation and scoring on Dask, from Zarr to Zarr."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from daskrecon.api import covariance, probabilities, reconcile, sample
    from daskrecon.core.errors import DaskreconWarning, InputError, JobError
    from daskrecon.hierarchy import Hierarchy
    from daskrecon.job.run import run
    from daskrecon.paths import sample_paths
    from daskrecon.report.export import to_frame
    from daskrecon.report.summary import summary
    from daskrecon.tables import read_forecasts

# Imported on first use, so that the command line starts without NumPy, Numba or Dask.
_HOMES = {
    "DaskreconWarning": "core.errors",
    "Hierarchy": "hierarchy",
    "InputError": "core.errors",
    "JobError": "core.errors",
    "covariance": "api",
    "probabilities": "api",
    "read_forecasts": "tables",
    "reconcile": "api",
    "run": "job.run",
    "sample": "api",
    "summary": "report.summary",
    "sample_paths": "paths",
    "to_frame": "report.export",
}

__all__ = [
    "DaskreconWarning",
    "Hierarchy",
    "InputError",
    "JobError",
    "covariance",
    "probabilities",
    "read_forecasts",
    "reconcile",
    "run",
    "sample",
    "sample_paths",
    "summary",
    "to_frame",
]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("daskrecon.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'daskrecon' has no attribute {name!r}")
    return getattr(import_module(f"daskrecon.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "plots"]

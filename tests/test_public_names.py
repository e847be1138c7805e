"""What a release promises. Add to these lists, but never take from them or reorder arguments."""

import inspect
import subprocess
import sys
from operator import attrgetter

import pandas as pd
import pytest

import daskrecon as dr
from daskrecon.cli import main
from daskrecon.config.job_config import Config
from daskrecon.methods import METHODS, method_class

ERRORS = {"DaskreconWarning": UserWarning, "InputError": ValueError, "JobError": RuntimeError}
SIGNATURES = {
    "covariance": "(base, hierarchy=None, *, method='gaussian', past_errors=False, **settings)",
    "probabilities": "(base, hierarchy=None, *, max_count, method='exact', past_errors=False, "
    "**settings)",
    "read_forecasts": "(forecasts, actuals=None, residuals=None, *, levels=(), qualified=False, "
    "total=None, aggregated=(), storage_options=None, **options)",
    "reconcile": "(base, hierarchy=None, *, past_errors=False, **settings)",
    "run": "(config, *, client=None, output=None, overwrite=False)",
    "sample": "(base, hierarchy=None, *, method='importance', samples=1000, past_errors=False, "
    "**settings)",
    "sample_paths": "(source, hierarchy=None, *, origin='latest', method='projection', "
    "draws=1000, **settings)",
    "summary": "(result, by=None, **filters)",
    "to_frame": "(result, layout='forecasts', *, method=None, origin=None)",
    "Hierarchy.aggregate": "(self, bottom_values)",
    "Hierarchy.at": "(self, time)",
    "Hierarchy.from_constraints": "(matrix, columns=None)",
    "Hierarchy.from_edges": "(edges)",
    "Hierarchy.from_keys": "(keys, levels, qualified=False, *, total=None, aggregated=())",
    "Hierarchy.from_matrix": "(matrix, rows=None, columns=None, *, tags=None)",
    "Hierarchy.temporal": "(periods, spans=None)",
    "plots.calibration": "(result)",
    "plots.distributions": "(store, time, series=None, **further)",
    "plots.effect_shares": "(result)",
    "plots.forecast_bands": "(result, series=None, last=200)",
    "plots.pit_histogram": "(result)",
    "plots.skill_boxes": "(result, score='crps')",
    "plots.skill_over_time": "(result, score='crps')",
}
HIERARCHY_ATTRIBUTES = ["bottoms", "level", "matrix", "series", "uppers"]
IMPORTS = [
    "from daskrecon import *",
    "from daskrecon import __version__",
    "from daskrecon import plots",
    "import daskrecon; daskrecon.plots.skill_boxes",
    "from daskrecon.plots import skill_boxes",
    "from daskrecon.cli import main",  # the scripts of existing installations do this
]
# What read_forecasts takes as **options, and reconcile as **settings.
TABLE_KEYWORDS = (
    "columns dimensions family frequency periods week_start year_start calendar "
    "nbinom_convention target sheets wide "
    "date_order timezone decimal encoding"
)
SETTING_KEYWORDS = (
    "methods samples seed coverages quantiles energy_betas energy_samples error_window counts "
    "joint nonnegative absent periods week_start year_start calendar"
)

FILTERS = "--start --end --series --level --method --horizon --where --storage-option"
COMMANDS = {
    "check": "store --origin --max-gap --max-coverage-drop --format --method --horizon --where "
    "--storage-option",
    "compile": "",
    "demo": "--output --workers --paper",
    "events": "prices --groups --output --window --percentile --set",
    "explain": "store --time --output --series --method --horizon --where --storage-option",
    "export": f"store file --layout --origin --whole {FILTERS}",
    "prepare": "config --set --workers --scheduler --output --overwrite",
    "report": f"store --output {FILTERS}",
    "run": "config --set --workers --scheduler --output --overwrite --dry-run --strict",
    "status": "store --json --storage-option",
    "verify": "store --repair --drop-lost --storage-option",
    "summary": f"store --format --by --weights --full {FILTERS}",
}
CHOICES = {
    "check --format": "table json",
    "export --layout": "results forecasts nixtla hub paths windows",
    "summary --format": "table csv json",
}

CONFIG_KEYS = {
    "Config": "forecasts actuals residuals hierarchy output model chunk cluster storage_options "
    "methods samples seed coverages quantiles energy_betas energy_samples error_window counts "
    "interval absent_actuals combine "
    "joint dimensions columns family nbinom_convention target sheets wide date_order timezone "
    "decimal encoding frequency periods week_start year_start calendar "
    "season nonnegative absent "
    "on_hierarchy_change since merge paths",
    "ClusterConfig": "kind workers address scheduler_file tls timeout options",
    "CombineOptions": "weights models",
    "HierarchySource": "path keys constraints levels qualified total aggregated temporal spans",
    "Method": "name label",
    "ModelOptions": "name scaling persistence response first_origin refit_every window frequency",
    "PathOptions": "draws windows keep_origins",
    "Tls": "ca_file cert key",
    "Workers": "min max",
}
METHOD_OPTIONS = {
    "bottom_up": "covariance scale",
    "exact": "covariance scale",
    "gaussian": "covariance scale keep",
    "importance": "covariance scale",
    "mcmc": "covariance scale draws",
    "proportions": "shares level",
    "top_down": "covariance scale",
    "projection": "weights dependence draws keep",
    "student_t": "season",
}


def test_method_options():
    found = {name: set(method_class(name).model_fields) - {"name", "label"} for name in METHODS}
    assert found == {name: set(options.split()) for name, options in METHOD_OPTIONS.items()}


def test_python_names():
    found = [
        *dr.__all__,
        *(f"plots.{name}" for name in dr.plots.__all__),
        *(f"Hierarchy.{name}" for name in dir(dr.Hierarchy.temporal(2)) if name[0] != "_"),
    ]
    attributes = (f"Hierarchy.{name}" for name in HIERARCHY_ATTRIBUTES)
    assert sorted(found) == sorted(["Hierarchy", *ERRORS, *SIGNATURES, *attributes])
    assert all(issubclass(getattr(dr, name), parent) for name, parent in ERRORS.items())


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments(name):
    parameters = inspect.signature(attrgetter(name)(dr)).parameters.values()
    plain = inspect.Signature([one.replace(annotation=one.empty) for one in parameters])
    assert str(plain) == SIGNATURES[name]


def test_keywords():
    defaults = {
        name: field.get_default(call_default_factory=True)
        for name, field in Config.model_fields.items()
    }
    options, settings = (
        {name: defaults[name] for name in names.split()}
        for names in (TABLE_KEYWORDS, SETTING_KEYWORDS)
    )
    rows = {"time": 1, "series": ["all", "a", "b"], "mu": 2.0, "size": 3.0}
    base = dr.read_forecasts(pd.DataFrame(rows), **options)
    hierarchy = dr.Hierarchy.from_edges([("all", "a"), ("all", "b")])
    assert "crps" in dr.reconcile(base, hierarchy, **settings)


@pytest.mark.parametrize("statement", IMPORTS)
def test_imports(statement):
    """In a new process, since an earlier import can make a name appear."""
    subprocess.run([sys.executable, "-c", statement], check=True)


def test_version_flag():
    command = [sys.executable, "-m", "daskrecon", "--version"]
    assert dr.__version__ in subprocess.check_output(command, text=True)


def test_choices_of_flags():
    found = {
        f"{name} {parameter.opts[0]}": " ".join(parameter.type.choices)
        for name, command in main.commands.items()
        for parameter in command.params
        if hasattr(parameter.type, "choices")
    }
    assert found == CHOICES


def test_commands_and_flags():
    found = {
        name: " ".join(flag for parameter in command.params for flag in parameter.opts)
        for name, command in main.commands.items()
    }
    assert found == COMMANDS


def test_config_keys():
    schema = Config.model_json_schema()
    models = {"Config": schema, **schema["$defs"]}
    found = {name: set(model["properties"]) for name, model in models.items()}
    assert found == {name: set(keys.split()) for name, keys in CONFIG_KEYS.items()}

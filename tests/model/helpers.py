import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from daskrecon.model.options import ModelOptions
from daskrecon.model.recursion import Parameters

ROOT = Path(__file__).resolve().parents[2]
SECTORS = ["ENG", "FIN", "ICT", "MFG", "TRD"]
TRUTH = Parameters(
    intercept=np.array([0.1, 0.2]),
    persistence=np.array([[0.9, 0.0], [0.0, 0.8]]),
    response=np.array([[0.15, 0.05], [-0.04, 0.2]]),
    alpha=np.array([0.3, 0.1]),
)


def options(**given):
    return ModelOptions(name="score_driven", **given)


def step(log_mean, counts, parameters, shared):
    """The model's equation, written out plainly."""
    mu = np.exp(log_mean)
    divisor = parameters.alpha @ mu + 1 if shared else parameters.alpha * mu + 1
    score = np.nan_to_num((counts - mu) / divisor)
    return parameters.intercept + parameters.persistence @ log_mean + parameters.response @ score


def simulate(days, parameters=TRUTH, shared=False, seed=0):
    rng = np.random.default_rng(seed)
    log_mean, rows = np.zeros(len(parameters.alpha)), []
    for _ in range(days):
        odds = parameters.alpha * np.exp(log_mean)
        rows.append(rng.negative_binomial(1 / parameters.alpha, 1 / (1 + odds)))
        log_mean = step(log_mean, rows[-1], parameters, shared)
    return np.array(rows, dtype=float)


def market_counts(data):
    table = pd.read_csv(data / "market" / "actuals.csv")
    return table.pivot(index="time", columns="series", values="actual").astype(float)


def python(*arguments, cwd=ROOT, env=None):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=env, check=False)

"""A tabulated pmf from the count `first` on. Past its end it falls by `decay` a count."""

import math

import numpy as np

from daskrecon.distributions.truncated_pmf import (
    Tilted,
    TruncatedPmf,
    clip,
    largest,
    moment,
    total,
    trim,
)
from daskrecon.runtime.jit import kernel

_SAFE_EXPONENT = 300.0  # powers up to exp(this) need no logs
_STRIDE = 16


@kernel
def log_pmf(first: float, decay: float, pmf: np.ndarray, count: float) -> float:
    index = count - first
    if index < 0:
        return -np.inf
    if index < pmf.size:
        return np.log(pmf[int(index)])
    return np.log(pmf[-1]) + (index - pmf.size + 1) * np.log(decay)


@kernel
def fill_powers(first: float, ratio: float, out: np.ndarray) -> None:
    """first · ratio^i. Each comes from one well before it, so that several are made at once."""
    for index in range(min(out.size, _STRIDE)):
        out[index], first = first, first * ratio
    leap = ratio ** float(_STRIDE) if out.size > _STRIDE else 0.0
    for index in range(out.size - _STRIDE):
        out[np.uint64(index + _STRIDE)] = out[np.uint64(index)] * leap


@kernel
def _weigh(pmf: np.ndarray, tilt: float) -> tuple[np.ndarray, float]:
    """Weights and a shift such that pmf[i] · exp(tilt·i) = weights[i] · exp(shift)."""
    if tilt == 0:
        return pmf, 0.0
    weights = np.empty(pmf.size)
    # Falling powers may underflow, if the first weight is so large that those cannot matter.
    if abs(tilt) * pmf.size < _SAFE_EXPONENT or (-40 < tilt < 0 and pmf[0] > 1e-100):
        shift = max(min(tilt * (pmf.size - 1), 0.0), -_SAFE_EXPONENT)
        fill_powers(math.exp(-shift), math.exp(tilt), weights)
        for index in range(pmf.size):
            weights[index] *= pmf[index]
        return weights, shift
    shift = -np.inf
    for index in range(pmf.size):
        weights[index] = np.log(pmf[index]) + tilt * index if pmf[index] > 0 else -np.inf
        shift = max(shift, weights[index])
    for index in range(pmf.size):
        below = weights[index] - shift
        weights[index] = math.exp(below) if below > -740 else 0.0
    return weights, shift


@kernel
def _tilted_decay(decay: float, tilt: float) -> float:
    return decay * math.exp(tilt) if decay > 0 else 0.0


@kernel
def cumulants(
    first: float, decay: float, pmf: np.ndarray, tilt: float
) -> tuple[float, float, float]:
    """log E exp(tilt·X), and the tilted mean and variance."""
    ratio = _tilted_decay(decay, tilt)
    if ratio >= 1:
        return np.inf, np.inf, np.inf
    weights, shift = _weigh(pmf, tilt)
    tail_mass = weights[-1] * ratio / (1 - ratio)
    tail_mean = pmf.size - 1 + 1 / (1 - ratio)
    mass = total(weights) + tail_mass
    mean = (tail_mass * tail_mean + moment(weights, 0.0, False)) / mass
    variance = tail_mass * ((tail_mean - mean) ** 2 + ratio / (1 - ratio) ** 2)
    variance += moment(weights, mean, True)
    return math.log(mass) + shift + tilt * first, first + mean, variance / mass


@kernel
def highest(first: float, decay: float, pmf: np.ndarray, tilt: float, tail: float) -> float:
    """A count beyond which less than `tail` of the tilted mass lies."""
    ratio = _tilted_decay(decay, tilt)
    return first + pmf.size - 1 + (np.ceil(math.log(tail) / math.log(ratio)) if ratio > 0 else 0.0)


@kernel
def tilted(
    first: float, decay: float, pmf: np.ndarray, tilt: float, tail: float, low: float, high: float
) -> Tilted:
    weights, shift = _weigh(pmf, tilt)
    ratio = _tilted_decay(decay, tilt)
    tail_mass = weights[-1] * ratio / (1 - ratio)
    mass = total(weights) + tail_mass
    beyond = 0
    if tail_mass > mass * tail / 2:
        needed = np.ceil(math.log(mass * tail / 2 / tail_mass) / math.log(ratio))
        beyond = int(max(min(needed, high - first - pmf.size + 1), 0.0))

    values = np.empty(pmf.size + beyond)
    scale = 1 / mass
    for index in range(pmf.size):
        values[index] = weights[index] * scale
    fill_powers(values[pmf.size - 1], ratio, values[pmf.size - 1 :])
    kept = trim(clip(TruncatedPmf(int(first), values), low, high), tail / 2)
    return Tilted(kept, math.log(mass) + shift + tilt * first, largest(values[: pmf.size]))

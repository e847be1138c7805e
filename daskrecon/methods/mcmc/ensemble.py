"""The chains of one reconciliation: warmed up, then run for as long as they need to mix."""

import math

import numpy as np

from daskrecon.distributions.forecasts import MISSING
from daskrecon.distributions.random import Key, child_key, fill_uniform
from daskrecon.distributions.truncated_pmf import take
from daskrecon.methods.mcmc.chain import Sampler, advance
from daskrecon.methods.mcmc.diagnostics import effective_size
from daskrecon.methods.mcmc.moves import Membership, find_moves
from daskrecon.methods.mcmc.target import Target, bottom_cdfs, soften
from daskrecon.methods.protocol import Batch

CHAINS = 8

_WARM_UP_SWEEPS = 16  # in each round
_FEWEST_ROUNDS, _MOST_ROUNDS = 4, 60
_FIRST_SLOPE = 1.3
_KEPT_SHARE = 0.6  # of the states. The slope is made steeper until so many are kept.
_PATIENCE = 10  # a chain gives up after this many times the sweeps that it should need
_WANTED_ESS_SHARE = 1 / 9  # of the draws
_LEAST_WANTED_ESS = 250
_MARGIN = 2.6  # a new run aims this far above the wanted ESS, whose estimates are noisy
_FEWEST_STEPS, _MOST_STEPS = 100, 10_000  # proposals between two draws
_MOST_STEPS_A_MOVE = 200
_MOST_RUNS = 6
_MAIN_BOTTOM = 0.2  # a bottom with this share of the largest variance under an upper drives it
_LEAST_VARIANCE = 1e-6
_NO_DRAWS = np.empty((0, 0))


class Ensemble:
    def __init__(self, batch: Batch, links: Membership, target: Target, row: int, key: Key) -> None:
        self.nesting, self.key, self.calls = batch.nesting, key, 0
        n_uppers, forecasts = self.nesting.n_uppers, batch.weighing
        variance = batch.moments[1][row].copy()
        # An upper with a few likely values is as tight as a Gaussian with the same peak.
        of_peak = np.exp(np.minimum(-2 * target.peak[:n_uppers], 700)) / (2 * np.pi)
        variance[:n_uppers] = np.maximum(np.fmin(variance[:n_uppers], of_peak), _LEAST_VARIANCE)
        with np.errstate(divide="ignore", over="ignore"):
            precision = np.where(forecasts.kind[row] == MISSING, 0.0, 1 / variance)
        moves = find_moves(self._next_key(), links, precision, n_uppers)
        schedule, cdfs = np.arange(moves.scale.size), bottom_cdfs(forecasts, row, n_uppers)
        self.sampler = Sampler(forecasts, row, target, moves, schedule, cdfs)
        self.slope = _FIRST_SLOPE

        # Each chain starts at its own draw from the bottoms' base forecasts.
        starts = np.empty((self.nesting.n_bottoms, CHAINS))
        fill_uniform(self._next_key(), starts.reshape(-1))
        for bottom, levels in enumerate(starts):
            first, cdf = take(self.sampler.cdfs, bottom)
            levels[:] = first + cdf.searchsorted(levels * cdf[-1])
        self.counts = self.nesting.hierarchy.aggregate(starts.T).astype(np.int64, order="C")

    def warm_up(self) -> bool:
        """Whether the chains found states that every forecast allows."""
        for finished in range(1, _MOST_ROUNDS + 1):
            soften(self.sampler.target, self.nesting.n_uppers, self.slope)
            kept = self._tune(_WARM_UP_SWEEPS) / (CHAINS * _WARM_UP_SWEEPS)
            if finished == _MOST_ROUNDS or (kept >= _KEPT_SHARE and finished >= _FEWEST_ROUNDS):
                break
            if kept < _KEPT_SHARE:
                self.slope *= 1.3 if kept > 0.1 else 2.0
        return kept > 0

    def sample(self, draws: int) -> tuple[np.ndarray, float]:
        """Series × draw, and the smallest ESS.

        If that is low the chains run again, with more proposals for the series that mixed slowly.
        """
        moves, n_uppers = self.sampler.moves, self.nesting.n_uppers
        length, n_moves = 2 * math.ceil(draws / (2 * CHAINS)), max(moves.scale.size, 1)
        thin = min(math.ceil(_FEWEST_STEPS / n_moves), 10)
        longest = min(max(_MOST_STEPS, 4 * n_moves), _MOST_STEPS_A_MOVE * n_moves) / thin
        wanted = max(_WANTED_ESS_SHARE * draws, min(_LEAST_WANTED_ESS, draws / 3))
        repeats = np.ones(moves.scale.size)
        leads = moves.series[moves.pointer[:-1]] - n_uppers
        for run in range(1, _MOST_RUNS + 1):
            self._tune(length * thin // 20)
            values, complete = self._run(length, thin)
            if not complete:
                return values, 1.0
            ess = np.array([effective_size(series, CHAINS) for series in values])
            if ess.min() >= wanted or repeats.sum() > 0.7 * longest or run == _MOST_RUNS:
                break
            repeats *= self._extra_effort(values, np.clip(_MARGIN * wanted / ess, 1, 12))[leads]
            repeats = np.maximum(repeats * min(longest / repeats.sum(), 1), 1)
            self.sampler = self.sampler._replace(schedule=_interleaved(np.rint(repeats)))
        return values, float(ess.min())

    def _extra_effort(self, values: np.ndarray, shortfall: np.ndarray) -> np.ndarray:
        """Each bottom's own shortfall in ESS, or that of an upper which it drives."""
        n_uppers = self.nesting.n_uppers
        effort, variance = shortfall[n_uppers:].copy(), values[n_uppers:].var(axis=1)
        for upper in np.flatnonzero(shortfall[:n_uppers] > 1).tolist():
            below = self.nesting.bottoms_of(upper) - n_uppers
            main = below[variance[below] >= _MAIN_BOTTOM * variance[below].max()]
            effort[main] = np.maximum(effort[main], shortfall[upper])
        return effort

    def _tune(self, sweeps: int) -> int:
        return sum(
            advance(self.sampler, self.slope, self._next_key(), counts, sweeps, 0, _NO_DRAWS)
            for counts in self.counts
        )

    def _run(self, length: int, thin: int) -> tuple[np.ndarray, bool]:
        """Series × draw from the chains that found enough allowed states, and whether all did."""
        chains, sweeps = [np.empty((self.nesting.n_bottoms, 0))], _PATIENCE * length * thin
        for counts in self.counts:
            out = np.empty((length, self.nesting.n_bottoms))
            kept = advance(self.sampler, self.slope, self._next_key(), counts, sweeps, thin, out)
            if kept == length * thin:
                chains.append(out.T)
        bottoms = np.ascontiguousarray(np.hstack(chains))
        return np.vstack([self.nesting.matrix @ bottoms, bottoms]), len(chains) > CHAINS

    def _next_key(self) -> Key:
        self.calls += 1
        return child_key(self.key, self.calls)


def _interleaved(repeats: np.ndarray) -> np.ndarray:
    """A schedule that holds each move `repeats` times, spread evenly over the sweep."""
    moves = np.repeat(np.arange(repeats.size), repeats.astype(np.int64))
    turn = np.arange(moves.size) - moves.searchsorted(moves)
    return moves[np.argsort((turn + moves / repeats.size) / repeats[moves], kind="stable")]

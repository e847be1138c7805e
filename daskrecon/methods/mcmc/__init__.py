"""Conditioning on counts by Markov chains, for any hierarchy (Corani, Azzimonti and Rubattu 2024).

The chains sample reconciled(b) ∝ Π base(bottom) · Π base(upper = the sum of its bottoms).
"""

import math

import numpy as np
from pydantic import Field
from scipy import sparse

from daskrecon.core.flags import Status
from daskrecon.core.options import Whole
from daskrecon.distributions.counts import take
from daskrecon.distributions.forecasts import MISSING, pick, support
from daskrecon.distributions.random import Key, child_key, fill_uniform, shuffle
from daskrecon.methods.batch import Batch, MethodContext
from daskrecon.methods.importance import is_impossible
from daskrecon.methods.importance.weighting import LEAST_ESS
from daskrecon.methods.mcmc.chain import (
    ChainSetup,
    Membership,
    Target,
    advance,
    bottom_cdfs,
    find_moves,
    soften,
    tabulate,
)
from daskrecon.methods.method import CountConditioning, WarmUp
from daskrecon.runtime.jit import vector_kernel
from daskrecon.scores.marginals import record_sample
from daskrecon.scores.record import ESS, STATUS, Record
from daskrecon.scores.sink import add_draws

_LEAST_ESS_SHARE = 0.25  # of the draws, where they are too few to reach LEAST_ESS


class Mcmc(CountConditioning):
    draws: Whole = Field(default=4000, ge=100, le=10_000_000)

    flag_advice = {  # noqa: RUF012
        "low_ess": "the chains have not mixed, so the result is unreliable. Give mcmc more `draws`"
    }
    estimates = "exact"
    colour = "#6a3d9a"
    warm_ups = (WarmUp("gaussian", "poisson"),)

    def check(self, context: MethodContext) -> None:
        super().check(context)
        # Each chain's draws are held, and so is the copy that joins them.
        context.refuse_many_draws(self, self.draws, 2 * context.nesting.n_series)

    def seconds(self, context: MethodContext) -> float:
        nesting = context.nesting
        a_draw = 2.2e-7 * nesting.n_bottoms + 4e-9 * nesting.matrix.nnz
        return 3e-3 + self.draws * max(a_draw, 5e-6) + 1e-8 * context.usual_span

    def run(self, batch: Batch, keys: np.ndarray, record: Record) -> None:
        matrix = batch.nesting.matrix
        both_ways = sparse.block_array([[None, matrix], [matrix.T, None]], format="csr")
        links = Membership(both_ways.indptr.astype(np.int64), both_ways.indices.astype(np.int64))
        # Draws that the user is given are all new. The energy score may use some twice.
        draws = max(self.draws, record.sink.kept.shape[2])
        for row in batch.rows.tolist():
            target = tabulate(batch.nesting, batch.smoothed_uppers, row)
            values, ess = np.empty(0), 0.0
            if np.isfinite(target.peak).all():
                chains = Ensemble(batch, links, target, row, child_key(keys[row], 0))
                if chains.warm_up():
                    values, ess = chains.sample(draws)
            if values.size:
                _record(values, row, child_key(keys[row], 1), record)
            record.diagnostics[row, ESS] = ess if values.size else 0.0
            if not values.size and (is_impossible(batch, row) or _ranges_conflict(batch, row)):
                record.diagnostics[row, STATUS] = Status.incompatible
            elif ess < min(LEAST_ESS, _LEAST_ESS_SHARE * draws):
                record.diagnostics[row, STATUS] = Status.low_ess


def _record(values: np.ndarray, row: int, key: Key, record: Record) -> None:
    for series, draws in enumerate(values):
        record_sample(record.marginals, row, series, draws, True)
    sink = record.sink
    if sink.wanted[row]:
        order = np.arange(values.shape[1], dtype=np.int32)
        shuffle(key, order)  # the energy score pairs neighbours, which must be independent
        add_draws(sink, row, 0, values.take(np.resize(order, sink.n_draws), axis=1))


def _ranges_conflict(batch: Batch, row: int) -> bool:
    """Whether no bottoms, even fractional ones, put every series within its forecast's range."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    nesting, forecasts = batch.nesting, batch.smoothed_uppers
    low, high = np.full(nesting.n_series, -np.inf), np.full(nesting.n_series, np.inf)
    for series in np.flatnonzero(forecasts.kind[row] != MISSING).tolist():
        low[series], high[series] = support(pick(forecasts, row, series))
    low, high, n_uppers = np.ceil(low), np.floor(high), nesting.n_uppers
    if (low > high).any():
        return True
    sums = LinearConstraint(nesting.matrix, low[:n_uppers], high[:n_uppers])
    bounds = Bounds(low[n_uppers:], high[n_uppers:])
    infeasible = 2
    return milp(np.zeros(nesting.n_bottoms), constraints=sums, bounds=bounds).status == infeasible


# ---
# The chains of one reconciliation: warmed up, then run for as long as they need to mix.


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
        n_uppers, forecasts = self.nesting.n_uppers, batch.smoothed_uppers
        variance = batch.moments[1][row].copy()
        # An upper with a few likely values is as tight as a Gaussian with the same peak.
        of_peak = np.exp(np.minimum(-2 * target.peak[:n_uppers], 700)) / (2 * np.pi)
        variance[:n_uppers] = np.maximum(np.fmin(variance[:n_uppers], of_peak), _LEAST_VARIANCE)
        with np.errstate(divide="ignore", over="ignore"):
            precision = np.where(forecasts.kind[row] == MISSING, 0.0, 1 / variance)
        moves = find_moves(self._next_key(), links, precision, n_uppers)
        schedule, cdfs = np.arange(moves.scale.size), bottom_cdfs(forecasts, row, n_uppers)
        self.setup = ChainSetup(forecasts, row, target, moves, schedule, cdfs)
        self.slope = _FIRST_SLOPE

        # Each chain starts at its own draw from the bottoms' base forecasts.
        starts = np.empty((self.nesting.n_bottoms, CHAINS))
        fill_uniform(self._next_key(), starts.reshape(-1))
        for bottom, levels in enumerate(starts):
            first, cdf = take(self.setup.cdfs, bottom)
            levels[:] = first + cdf.searchsorted(levels * cdf[-1])
        self.counts = self.nesting.hierarchy.aggregate(starts.T).astype(np.int64, order="C")

    def warm_up(self) -> bool:
        """Whether the chains found states that every forecast allows."""
        for finished in range(1, _MOST_ROUNDS + 1):
            soften(self.setup.target, self.nesting.n_uppers, self.slope)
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
        moves, n_uppers = self.setup.moves, self.nesting.n_uppers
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
            self.setup = self.setup._replace(schedule=_interleaved(np.rint(repeats)))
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
            advance(self.setup, self.slope, self._next_key(), counts, sweeps, 0, _NO_DRAWS)
            for counts in self.counts
        )

    def _run(self, length: int, thin: int) -> tuple[np.ndarray, bool]:
        """Series × draw from the chains that found enough allowed states, and whether all did."""
        chains, sweeps = [np.empty((self.nesting.n_bottoms, 0))], _PATIENCE * length * thin
        for counts in self.counts:
            out = np.empty((length, self.nesting.n_bottoms))
            kept = advance(self.setup, self.slope, self._next_key(), counts, sweeps, thin, out)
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


# ---
# The effective sample size of several chains (Gelman et al. 2013, section 11.5).


_HOPELESS = 4  # an ESS so small is not worth the longer lags that would make it precise


@vector_kernel
def effective_size(draws: np.ndarray, n_chains: int) -> float:
    """Of one series, from its chains laid end to end. It is at most the number of draws.

    Each chain counts as two halves. Differences between the halves' means count as
    autocorrelation at every lag, so chains that drift or disagree have a small ESS.
    """
    pieces = 2 * n_chains
    length = draws.size // pieces
    centred, means = np.empty((pieces, length)), np.zeros(pieces)
    grand = between = 0.0
    for piece in range(pieces):
        part, mean = draws[piece * length : (piece + 1) * length], 0.0
        for index in range(length):
            mean += part[index] - draws[0]
        means[piece] = mean / length
        grand += means[piece] / pieces
        for index in range(length):
            centred[piece, index] = part[index] - draws[0] - means[piece]
    for piece in range(pieces):
        between += (means[piece] - grand) ** 2 / (pieces - 1)
    within = _autocovariance(centred, 0)
    variance = within + between
    if variance == 0:
        return float(draws.size)

    # Geyer's (1992) initial monotone sequence: pairs of lags, for as long as their sum is positive.
    time, pair = -1.0, np.inf
    for lag in range(0, length - 1, 2):
        both = _autocovariance(centred, lag) + _autocovariance(centred, lag + 1)
        pair = min(pair, (both + 2 * (between - within / (length - 1))) / variance)
        if pair <= 0 or time * _HOPELESS > draws.size:
            break
        time += 2 * pair
    return draws.size / max(time, 1.0)


@vector_kernel
def _autocovariance(centred: np.ndarray, lag: int) -> float:
    result = 0.0
    for piece in range(centred.shape[0]):
        early, late = centred[piece], centred[piece, lag:]
        for index in range(late.size):
            result += early[index] * late[index]
    return result / centred.size

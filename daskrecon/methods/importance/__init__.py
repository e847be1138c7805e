"""Draw the bottoms, weight each draw by the uppers' forecasts at its sums, and resample."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np
from pydantic import model_validator
from scipy import sparse

from daskrecon.core.errors import InputError
from daskrecon.core.flags import Status
from daskrecon.core.limits import MAX_EXACT_COUNT
from daskrecon.distributions.continuous import LOG_ROOT_TWO_PI
from daskrecon.distributions.forecasts import (
    GAUSSIAN,
    MISSING,
    Forecasts,
    fill_draws,
    is_count,
    pick,
)
from daskrecon.distributions.random import Key, child_key, fill_counts
from daskrecon.distributions.transforms import floor_at_zero
from daskrecon.hierarchy.nesting import Nesting, tree_of_sum
from daskrecon.linalg.conditioning import ADDS_UP, Conditioned, Constraints, whiten
from daskrecon.methods.batch import Batch, MethodContext
from daskrecon.methods.counts.messages import on_nodes, ranges_meet, record_pmfs, solve
from daskrecon.methods.counts.subtotal import ANY_COUNT, Shares, Subtotal
from daskrecon.methods.gaussian import record_conditioned
from daskrecon.methods.importance.weighting import (
    MOST_BOTTOMS,
    is_low,
    make_room,
    pick_particles,
    reconcile,
    scale_logs,
    weigh,
)
from daskrecon.methods.method import (
    CONDITIONING_IS_TOO_SURE,
    CONDITIONING_SHIFTS,
    CovarianceMethod,
    WarmUp,
)
from daskrecon.methods.unreconciled import choose
from daskrecon.scores.marginals import Marginals, histogram, record_sample
from daskrecon.scores.record import ESS, LOG_COHERENCE, N_RESIDUALS, STATUS, Record
from daskrecon.scores.sink import PilotTiles, Tile, add_bottom_draws, key_of, own_draws


class Importance(CovarianceMethod):
    why_too_narrow = CONDITIONING_IS_TOO_SURE
    why_shift = CONDITIONING_SHIFTS
    flag_advice = {  # noqa: RUF012
        "low_ess": "a few draws carried nearly all the weight, so the result is noisy. "
        "Take more `samples`"
    }
    estimates = "exact"
    fallbacks = ("mcmc",)
    colour = "#56b4e9"
    warm_ups = (
        WarmUp("quantiles", "poisson"),
        WarmUp("gaussian", "poisson"),
        WarmUp("gaussian", "gaussian"),
        WarmUp("quantiles", "quantiles"),
    )
    takes_nonnegative = floor_raises_means = True

    @model_validator(mode="after")
    def _refuse_a_projection(self) -> "Importance":
        if self.covariance in ("ols", "structural"):
            raise ValueError(
                f"covariance {self.covariance} is a projection, and gives importance no density "
                "to weight by. Use it with gaussian."
            )
        return self

    def assumes_independence(self, context: MethodContext) -> bool:
        return not (context.settings.joint or self.uses_given_covariance)

    def check(self, context: MethodContext) -> None:
        self.check_covariance(context)
        nesting = context.nesting
        bare = context.counts & ~nesting.sums_of_counts(~context.continuous)
        if bare.any():
            mix, upper = np.argwhere(bare)[0]
            below = nesting.bottoms_of(upper)
            bottom = below[context.continuous[mix, below]][0]
            raise InputError(
                f"{context.name(upper)!r} is a count, but its bottom {context.name(bottom)!r} is "
                "continuous, so their sum is never a count. Give the upper a continuous forecast "
                "(`counts: false` does so for samples and quantiles)."
            )
        _check_pins(context)
        context.refuse_many_samples(self, 2 * (nesting.n_uppers + nesting.n_atoms))

    def seconds(self, context: MethodContext) -> float:
        nesting, samples = context.nesting, context.settings.samples
        continuous = context.continuous[:, nesting.n_uppers :].sum(axis=1).max()
        if _is_one_small_sum(nesting) and not continuous:
            distinct = np.log(np.maximum(context.span[1:] / 40, 2)).sum()
            return 3e-8 * nesting.n_bottoms * min(samples, 0.2 * np.exp(distinct))
        normal = (context.families[:, nesting.n_uppers :] == "gaussian").sum(axis=1).max()
        sums = nesting.n_uppers + nesting.n_atoms + 2 * continuous - 1.5 * normal
        return 1e-3 + 2e-8 * samples * sums + 1.5e-7 * context.usual_span

    def run(self, batch: Batch, keys: np.ndarray, record: Record) -> None:
        if batch.nonnegative:  # the uppers only weight sums, which are then never negative
            bottoms_floored = floor_at_zero(batch.forecasts, batch.nesting.n_uppers)
            batch = replace(batch.floored_at_zero, forecasts=bottoms_floored)
        nesting, solved = batch.nesting, _pinned_gaussians(batch)
        for row in batch.rows[solved]:
            _condition(batch, self, row, keys[row], record)
        rows = batch.rows[~solved]
        few = _is_one_small_sum(nesting)
        quick = is_count(batch.forecasts.kind[rows, 1:]).all(axis=1) & few & (not batch.joint_draws)
        if self.scale == "residuals" or self.covariance == "given":
            quick &= batch.forecasts.kind[rows, 0] != GAUSSIAN  # its sigma is then not its own
        if quick.any():
            room = make_room(nesting.n_bottoms, batch.samples)
            reconcile(batch.smoothed_uppers, rows[quick], keys, room, record)
        for row in rows[~quick]:
            Particles(batch, self, row, keys[row]).reconcile(record)
        for row in np.flatnonzero(record.diagnostics[:, ESS] == 0).tolist():
            impossible = is_impossible(batch, row)
            record.diagnostics[row, STATUS] = Status.incompatible if impossible else Status.low_ess


def is_impossible(batch: Batch, row: int) -> bool:
    """No draw had any weight. Tell forecasts that rule each other out from too few draws."""
    nesting, (mean, variance) = batch.nesting, batch.moments
    counts = is_count(batch.forecasts.kind[row, nesting.n_uppers :]).all()
    small = counts and np.nanmax(mean[row] + 10 * np.sqrt(variance[row])) <= MAX_EXACT_COUNT
    for tree in nesting.trees:
        nodes = on_nodes(tree, batch.smoothed_uppers, row, True)
        if not (solve(tree, nodes, ANY_COUNT)[0] if small else ranges_meet(tree, nodes)):
            return True
    return not variance[row, nesting.n_uppers :].any()  # every draw is the same


def _is_one_small_sum(nesting: Nesting) -> bool:
    """Whether there are few bottoms, and the only upper is the sum of them all."""
    return nesting.n_uppers == 1 and nesting.sizes[0] == nesting.n_bottoms <= MOST_BOTTOMS


def _check_pins(context: MethodContext) -> None:
    """A continuous sum never lands on a pin. Only among Gaussians is there a closed form."""
    n_uppers = context.nesting.n_uppers
    normal = np.isin(context.families, ("gaussian", "")).all(axis=1, keepdims=True)
    over_continuous = ~context.nesting.sums_of_counts(~context.continuous)
    unmet = context.pinned & over_continuous & (~normal | context.settings.nonnegative)
    if unmet[:, :n_uppers].any():
        upper = context.name(int(unmet[:, :n_uppers].any(axis=0).argmax()))
        raise InputError(
            f"importance cannot honour the pin of {upper!r} (sigma 0), since no draw of its "
            "continuous bottoms adds up to exactly that."
        )


def _pinned_gaussians(batch: Batch) -> np.ndarray:
    """For each of `batch.rows`, whether all are Gaussian and some upper is certain."""
    kind, n_uppers = batch.forecasts.kind[batch.rows], batch.nesting.n_uppers
    normal = ((kind == GAUSSIAN) | (kind == MISSING)).all(axis=1) & (not batch.nonnegative)
    return normal & batch.has_zero_sigma[batch.rows, :n_uppers].any(axis=1)


def _condition(batch: Batch, method: Importance, row: int, key: Key, record: Record) -> None:
    """The distribution that the weights aim at, in closed form."""
    mean, variance = (moment[row] for moment in batch.moments)
    uppers = np.flatnonzero(~np.isnan(mean[: batch.nesting.n_uppers]))
    among, n_residuals = batch.history.errors(row).covariance(
        method.covariance, method.scale, variance[uppers], uppers
    )
    found = Conditioned(Constraints(batch.nesting.matrix), mean, among.within(uppers, variance))
    record.diagnostics[row, N_RESIDUALS] = n_residuals
    record_conditioned(found, row, key, record)


class Atom:
    """Bottoms under the same uppers. Weights depend only on their sum, so particles hold that.

    Several counts are drawn as one total, from their exact convolution, and shared out later.
    Other bottoms are drawn one by one. To save memory their draws are not kept, but are made
    again from the same random key when they are recorded.
    """

    def __init__(
        self, nesting: Nesting, index: int, forecasts: Forecasts, row: int, key: Key, samples: int
    ) -> None:
        self.forecasts, self.row, self.key = forecasts, row, key
        bottoms = np.array(nesting.atoms[index][0])
        counts = is_count(forecasts.kind[row, bottoms])
        self.counts: Subtotal | None = None
        self.shared: tuple[Shares, np.ndarray] | None = None  # with the totals to draw for
        self.alone = bottoms
        self.sums = np.zeros(samples)
        if counts.sum() > 1:
            tree = (
                nesting.atom_trees[index] if counts.all() else tree_of_sum(bottoms[counts].tolist())
            )
            self.counts, self.alone = Subtotal(tree, forecasts, row), bottoms[~counts]
            self.sums += self._count_totals(self.counts)
        for _, draws in self._draws_alone():
            self.sums += draws

    def _count_totals(self, counts: Subtotal) -> np.ndarray:
        totals = np.empty(self.sums.size)
        fill_counts(child_key(self.key, 0), *counts.pmf(), totals)
        return totals

    def _draws_alone(self) -> Iterator[tuple[int, np.ndarray]]:
        draws = np.empty(self.sums.size)
        for bottom in self.alone.tolist():
            fill_draws(
                pick(self.forecasts, self.row, bottom), child_key(self.key, 1 + bottom), draws
            )
            yield bottom, draws

    def record(
        self, picks: np.ndarray, marginals: Marginals, chosen: np.ndarray, tiles: PilotTiles
    ) -> None:
        """Record the bottoms in the particles `picks`, and hand over the `chosen` of those.

        The counts that share a total are left for `draw_shares`.
        """
        just_one = self.counts is None and self.alone.size == 1
        for bottom, draws in [(self.alone[0], self.sums)] if just_one else self._draws_alone():
            kept = draws[picks]
            whole = bool(is_count(self.forecasts.kind[self.row, bottom]))
            record_sample(marginals, self.row, bottom, kept, whole)
            tiles.add(bottom, kept[chosen])
        if self.counts is None:
            return
        totals = (self._count_totals(self.counts) if self.alone.size else self.sums).take(picks)
        shares = self.counts.share(histogram(totals))
        assert shares is not None, "these totals were drawn from the sum itself"
        record_pmfs(marginals, self.row, shares.tree.series, shares.pmfs)
        self.shared = shares, totals[chosen]

    def draw_shares(self, tile: Tile) -> None:
        if self.shared:
            shares, totals = self.shared
            shares.draw(totals[own_draws(tile)], key_of(tile, child_key(self.key, 1)), tile)


# ---
# Importance sampling on any hierarchy (BUIS; Zambon, Azzimonti and Corani 2024).
#
# From the lowest uppers of a nested subset to its top, each weights and resamples only what is
# below it. The other uppers, and correlated Gaussian ones, then give one joint weight.


_CELLS_IN_CACHE = 2**15


class Collapsed(Exception):
    """Every particle has the weight 0."""


class Particles:
    """One reconciliation."""

    def __init__(self, batch: Batch, method: CovarianceMethod, row: int, key: Key) -> None:
        self.batch, self.nesting, self.row, self.key = batch, batch.nesting, row, key
        self.forecasts = batch.smoothed_uppers
        self.whole = self.nesting.sums_of_counts(is_count(self.forecasts.kind[row]))
        self.ess, self.log_coherence, self.low = np.inf, 0.0, False

        uppers = slice(self.nesting.n_uppers)
        self.informed = self.forecasts.kind[row, uppers] != MISSING
        self.sigma = self.forecasts.b[row, uppers].copy()
        self.correlated, self.covariance = np.empty(0, np.int64), np.empty((0, 0))
        self.n_residuals = np.nan
        gaussian = np.flatnonzero(batch.forecasts.kind[row, uppers] == GAUSSIAN)
        if gaussian.size:
            found = batch.history.errors(row).covariance(
                method.covariance, method.scale, self.sigma[gaussian] ** 2, gaussian
            )
            covariance, self.n_residuals = found
            self.sigma[gaussian] = np.sqrt(covariance.variance)
            linked = (covariance.scale > 0) & covariance.factors.any(axis=1)
            if linked.sum() > 1:
                self.correlated = gaussian[linked]
                self.covariance = covariance.dense()[np.ix_(linked, linked)]

    def reconcile(self, record: Record) -> None:
        diagnostics = record.diagnostics[self.row]
        diagnostics[N_RESIDUALS] = self.n_residuals
        try:
            if self.batch.joint_draws is None:
                self._from_marginals(record)
            else:
                self._from_joint_draws(self.batch.joint_draws(self.row), record)
        except Collapsed:
            diagnostics[ESS] = 0.0
            return
        diagnostics[ESS], diagnostics[LOG_COHERENCE] = self.ess, self.log_coherence
        if self.low:
            diagnostics[STATUS] = Status.low_ess

    def _from_marginals(self, record: Record) -> None:
        nesting, row, samples = self.nesting, self.row, self.batch.samples
        atoms = [
            Atom(nesting, index, self.forecasts, row, self._key(0, index), samples)
            for index in range(len(nesting.atoms))
        ]
        picks, waiting = self._resample_nested(atoms)
        leaders = [bottoms[0] - nesting.n_uppers for bottoms, _ in nesting.atoms]
        matrix, values = nesting.matrix[:, leaders], self._of_atoms(atoms, picks)
        if waiting.size:
            final = self._weigh_jointly(waiting, matrix, values).astype(np.intp)
            picks = [earlier.take(final) for earlier in picks]
            for own in values:
                own[:] = own.take(final)
        self.ess = min(self.ess, samples)

        n_shared = nesting.n_bottoms - sum(atom.alone.size for atom in atoms)
        tiles = PilotTiles(record.sink, row, n_shared)
        chosen = choose(self._key(2, 0), samples, record.sink.n_draws)
        for upper in range(nesting.n_uppers):
            sums = _sum_of(upper, matrix, values)
            record_sample(record.marginals, row, upper, sums, self.whole[upper])
            tiles.add(upper, sums[chosen])
        for atom, picked in zip(atoms, picks, strict=True):
            atom.record(picked, record.marginals, chosen, tiles)

        def draw_shares(tile: Tile) -> None:
            for atom in atoms:
                atom.draw_shares(tile)

        tiles.finish(draw_shares)

    def _resample_nested(self, atoms: list[Atom]) -> tuple[list[np.ndarray], np.ndarray]:
        """Resample by the nested uppers. Return each atom's particles, and the other uppers."""
        forest = max(self.nesting.forests, key=lambda forest: len(forest.children))
        waiting = self.informed.copy()
        leaders = [bottoms[0] for bottoms, _ in self.nesting.atoms]
        sums = {leader: atom.sums for leader, atom in zip(leaders, atoms, strict=True)}
        steps = {}
        for upper, children in forest.children.items():
            sums[upper] = reduce(np.add, (sums.pop(child) for child in children if child in sums))
            if waiting[upper] and upper not in self.correlated:
                waiting[upper] = False
                steps[upper] = self._resample(*self._weigh(upper, sums[upper], False), upper)
                sums[upper] = sums[upper][steps[upper]]

        # The resampling steps are combined from the top down, so each atom is reordered only once.
        picks = dict.fromkeys(forest.roots, np.arange(self.batch.samples, dtype=np.int32))
        for upper, children in reversed(forest.children.items()):
            above = picks.pop(upper)
            picks |= dict.fromkeys(children, steps.pop(upper)[above] if upper in steps else above)
        return [picks[leader] for leader in leaders], np.flatnonzero(waiting)

    def _of_atoms(self, atoms: list[Atom], picks: list[np.ndarray]) -> np.ndarray:
        """Atom × particle."""
        values = np.empty((len(atoms), self.batch.samples))
        for atom, picked, out in zip(atoms, picks, values, strict=True):
            atom.sums.take(picked, out=out, mode="clip")  # the default mode works on a copy
        return values

    def _from_joint_draws(self, draws: np.ndarray, record: Record) -> None:
        """Resampling a part would break the dependence, so all the uppers give one weight."""
        sums, uppers = self.nesting.matrix @ draws, np.flatnonzero(self.informed)
        picks = self._weigh_jointly(uppers, self.nesting.matrix, draws)
        for series, values in enumerate([*sums, *draws]):
            record_sample(record.marginals, self.row, series, values[picks], self.whole[series])
        if record.sink.wanted[self.row]:
            chosen = picks[choose(self._key(2, 0), picks.size, record.sink.n_draws)]
            add_bottom_draws(record.sink, self.row, 0, draws.take(chosen, axis=1))

    def _weigh(self, upper: int, sums: np.ndarray, logs: bool) -> tuple[np.ndarray, float]:
        forecast = pick(self.forecasts, self.row, upper)._replace(b=self.sigma[upper])
        return weigh(forecast, sums, self.whole[upper], logs)

    def _weigh_jointly(
        self, uppers: np.ndarray, matrix: sparse.csr_array, values: np.ndarray
    ) -> np.ndarray:
        """Resample by the product of these uppers' weights. Their sums are matrix @ values."""
        weights, log_scale = np.zeros(values.shape[1]), 0.0
        correlated = np.isin(uppers, self.correlated)
        for upper in uppers[~correlated]:
            logs, top = self._weigh(upper, _sum_of(upper, matrix, values), True)
            weights, log_scale = weights + logs, log_scale + top
        if correlated.any():
            whitener, fixed, log_det = whiten(self.covariance, self.covariance.diagonal())
            rows, means = matrix[self.correlated], self.forecasts.a[self.row, self.correlated, None]
            step = max(_CELLS_IN_CACHE // len(means), 1024)
            for start in range(0, weights.size, step):
                gaps = rows @ values[:, start : start + step] - means
                part = weights[start : start + step]
                distance = whitener.T @ gaps
                part -= np.einsum("ij,ij->j", distance, distance) / 2
                part[(np.abs(fixed.T @ gaps) > ADDS_UP).any(axis=0)] = -np.inf
            self.log_coherence -= log_det / 2 + len(means) * LOG_ROOT_TWO_PI
        log_scale += scale_logs(weights, False)
        return self._resample(weights, log_scale, self.nesting.n_uppers)

    def _resample(self, weights: np.ndarray, log_scale: float, step: int) -> np.ndarray:
        if log_scale == -np.inf:
            raise Collapsed
        mass = weights.sum()
        ess = mass**2 / (weights @ weights)
        self.ess, self.low = min(self.ess, ess), self.low or is_low(ess, weights.size)
        self.log_coherence += log_scale + np.log(mass / weights.size)
        return pick_particles(self._key(1, step), weights, self.batch.samples)

    def _key(self, purpose: int, index: int) -> Key:
        return child_key(child_key(self.key, purpose), index)


def _sum_of(upper: int, matrix: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """One row of matrix @ values, so that the sums of all the uppers are never held at once."""
    entries, sums = slice(*matrix.indptr[upper : upper + 2]), np.zeros(values.shape[1])
    for column, weight in zip(matrix.indices[entries], matrix.data[entries], strict=True):
        sums += values[column] if weight == 1 else weight * values[column]
    return sums

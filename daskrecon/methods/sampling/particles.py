"""Importance sampling on any hierarchy (BUIS; Zambon, Azzimonti and Corani 2024).

From the lowest uppers of a nested subset to its top, each weights and resamples only what is
below it. The other uppers, and correlated Gaussian ones, then give one joint weight.
"""

from functools import reduce

import numpy as np
from scipy import sparse

from daskrecon.distributions.forecasts import GAUSSIAN, MISSING, is_count, pick
from daskrecon.distributions.gaussian import LOG_ROOT_TWO_PI
from daskrecon.distributions.random import Key, child_key
from daskrecon.flags import Status
from daskrecon.methods.method import CovarianceMethod
from daskrecon.methods.mint.conditioning import ADDS_UP, whiten
from daskrecon.methods.protocol import Batch
from daskrecon.methods.sampling.atoms import Atom
from daskrecon.methods.sampling.weights import is_low, pick_particles, scale_logs, weigh
from daskrecon.methods.unreconciled import choose
from daskrecon.scores.energy import Tally, record_bottom_draws
from daskrecon.scores.marginals import record_sample
from daskrecon.scores.pilot import Tallies
from daskrecon.scores.record import ESS, LOG_COHERENCE, N_RESIDUALS, STATUS, Record

_CELLS_IN_CACHE = 2**15


class Collapsed(Exception):
    """Every particle has the weight 0."""


class Particles:
    """One reconciliation."""

    def __init__(self, batch: Batch, method: CovarianceMethod, row: int, key: Key) -> None:
        self.batch, self.nesting, self.row, self.key = batch, batch.nesting, row, key
        self.forecasts = batch.weighing
        self.whole = self.nesting.sums_of_counts(is_count(self.forecasts.kind[row]))
        self.ess, self.log_coherence, self.low = np.inf, 0.0, False

        uppers = slice(self.nesting.n_uppers)
        self.informed = self.forecasts.kind[row, uppers] != MISSING
        self.sigma = self.forecasts.b[row, uppers].copy()
        self.correlated, self.covariance = np.empty(0, np.int64), np.empty((0, 0))
        self.n_residuals = np.nan
        gaussian = np.flatnonzero(batch.forecasts.kind[row, uppers] == GAUSSIAN)
        if gaussian.size:
            found = batch.covariance_source(row).covariance(
                method, self.sigma[gaussian] ** 2, gaussian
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
        tallies = Tallies(record.joint, row, n_shared)
        chosen = choose(self._key(2, 0), samples, record.joint.n_draws)
        for upper in range(nesting.n_uppers):
            sums = _sum_of(upper, matrix, values)
            record_sample(record.marginals, row, upper, sums, self.whole[upper])
            tallies.add(upper, sums[chosen])
        for atom, picked in zip(atoms, picks, strict=True):
            atom.record(picked, record.marginals, chosen, tallies)

        def draw_shares(tally: Tally) -> None:
            for atom in atoms:
                atom.draw_shares(tally)

        tallies.finish(draw_shares)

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
        if record.joint.wanted[self.row]:
            chosen = picks[choose(self._key(2, 0), picks.size, record.joint.n_draws)]
            record_bottom_draws(record.joint, self.row, 0, draws.take(chosen, axis=1))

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
                gaps, part = (
                    rows @ values[:, start : start + step] - means,
                    weights[start : start + step],
                )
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

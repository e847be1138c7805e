"""An atom is a group of bottoms that lie under the same uppers.

The weights depend only on an atom's sum, so a particle holds that sum and not each bottom.
"""

from collections.abc import Iterator

import numpy as np

from daskrecon.distributions.forecasts import Forecasts, fill_draws, is_count, pick
from daskrecon.distributions.random import Key, child_key, fill_counts
from daskrecon.hierarchy.nesting import Nesting, tree_of_sum
from daskrecon.methods.counts.messages import record_pmfs
from daskrecon.methods.counts.subtotal import Shares, Subtotal
from daskrecon.scores.energy import Tally
from daskrecon.scores.marginals import Marginals, histogram, record_sample
from daskrecon.scores.pilot import Tallies, key_of, own_draws


class Atom:
    """Several counts are drawn as one total, from their exact convolution, and shared out later.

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
        self, picks: np.ndarray, marginals: Marginals, chosen: np.ndarray, tallies: Tallies
    ) -> None:
        """Record the bottoms in the particles `picks`, and tally the `chosen` ones of those.

        The counts that share a total are left for `draw_shares` to tally.
        """
        just_one = self.counts is None and self.alone.size == 1
        for bottom, draws in [(self.alone[0], self.sums)] if just_one else self._draws_alone():
            kept = draws[picks]
            whole = bool(is_count(self.forecasts.kind[self.row, bottom]))
            record_sample(marginals, self.row, bottom, kept, whole)
            tallies.add(bottom, kept[chosen])
        if self.counts is None:
            return
        totals = (self._count_totals(self.counts) if self.alone.size else self.sums).take(picks)
        shares = self.counts.share(histogram(totals))
        assert shares is not None, "these totals were drawn from the sum itself"
        record_pmfs(marginals, self.row, shares.tree.series, shares.pmfs)
        self.shared = shares, totals[chosen]

    def draw_shares(self, tally: Tally) -> None:
        if self.shared:
            shares, totals = self.shared
            shares.draw(totals[own_draws(tally)], key_of(tally, child_key(self.key, 1)), tally)

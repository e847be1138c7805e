"""Reducing tiles of draws to each series' summary. Small counts are kept only as histograms."""

import numpy as np

from daskrecon.distributions.truncated_pmf import PackedPmfs, TruncatedPmf, take
from daskrecon.runtime.jit import kernel
from daskrecon.scores.energy import EnergyAccumulator, finish_tally, start_tally, tally_series
from daskrecon.scores.marginals import Marginals, record_pmf, record_sample


class MarginalDraws:
    """The draws of every series so far. `reach` is a count that few of a series' draws exceed."""

    def __init__(self, whole: np.ndarray, reach: np.ndarray, n_draws: int) -> None:
        binned = whole & (reach < n_draws)
        self.whole, self.binned, self.others = (
            whole,
            np.flatnonzero(binned),
            np.flatnonzero(~binned),
        )
        pointer = np.append(0, np.cumsum(reach[binned].astype(np.int64) + 1))
        first = np.zeros(self.binned.size, np.int64)
        self.histograms = PackedPmfs(first, pointer, np.zeros(pointer[-1], np.int32))
        self.outliers: list[tuple[np.ndarray, np.ndarray]] = []  # places in `binned`, and values
        self.draws = np.empty((self.others.size, n_draws))
        self.n_added = 0

    def add(self, values: np.ndarray) -> None:
        """Take a tile of series × draw."""
        self.draws[:, self.n_added : self.n_added + values.shape[1]] = values[self.others]
        self.n_added += values.shape[1]
        places = np.flatnonzero(_count(self.histograms, self.binned, values))
        if places.size:
            rows, widths = values[self.binned[places]], np.diff(self.histograms.pointer)[places]
            outside = (rows < 0) | (rows >= widths[:, None])
            self.outliers.append((places[outside.nonzero()[0]], rows[outside]))

    def record(self, marginals: Marginals, row: int) -> None:
        _record_histograms(marginals, row, self.binned, self.histograms)
        if self.outliers:
            places, values = map(np.concatenate, zip(*self.outliers, strict=True))
            order = np.argsort(places, kind="stable")
            distinct, starts = np.unique(places[order], return_index=True)
            for place, extra in zip(distinct, np.split(values[order], starts[1:]), strict=True):
                counts = self.histograms.values[slice(*self.histograms.pointer[place : place + 2])]
                draws = np.append(np.repeat(np.arange(counts.size), counts), extra)
                record_sample(marginals, row, int(self.binned[place]), draws, True)
        # Sorting gives the same summary as a histogram, and is quicker for widely spread counts.
        needs_pmf = self.whole & (marginals.pmf.size > 0)
        for series, draws in zip(self.others.tolist(), self.draws, strict=True):
            record_sample(marginals, row, series, draws, needs_pmf[series])


@kernel
def _count(histograms: PackedPmfs, binned: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Add the draws to their histograms, and say which series had some that did not fit."""
    overflows, counts = np.zeros(binned.size, np.bool_), histograms.values
    for place in range(binned.size):
        series, start = np.uint64(binned[place]), np.uint64(histograms.pointer[place])
        width = np.uint64(histograms.pointer[place + 1]) - start
        for draw in range(values.shape[1]):
            count = np.uint64(np.int64(values[series, draw]))  # a negative one becomes huge
            if count < width:
                counts[start + count] += 1
            else:
                overflows[place] = True
    return overflows


@kernel
def _record_histograms(
    marginals: Marginals, row: int, binned: np.ndarray, histograms: PackedPmfs
) -> None:
    for place in range(binned.size):
        counts = take(histograms, place).values
        size = counts.size
        while size > 1 and counts[size - 1] == 0:
            size -= 1
        record_pmf(marginals, row, binned[place], TruncatedPmf(0, counts[:size].astype(np.float64)))


@kernel
def record_joint(
    joint: EnergyAccumulator, row: int, first: int, values: np.ndarray, size: int
) -> None:
    """Add the first `size` draws of a tile to the energy score, as the draws from `first` on."""
    tally = start_tally(joint, row, first, size)
    for series in range(len(values)):
        tally_series(tally, series, values[series][:size])
    finish_tally(joint, tally)

"""Whole numbers that add up, from values that add up."""

import numpy as np

from daskrecon.hierarchy.nesting import Nesting


def round_coherently(nesting: Nesting, values: np.ndarray) -> np.ndarray:
    """Round rows × series so that each upper is still the plain sum of its bottoms.

    From the top of the tree down, each series' whole number is shared among its children by largest
    remainder. So every series in the tree moves by less than 1. A NaN counts as 0, and stays NaN.
    """
    n_uppers, forest = nesting.n_uppers, nesting.forests[0]
    sums = nesting.hierarchy.aggregate(np.nan_to_num(values[:, n_uppers:]))
    whole = np.floor(sums)
    claim = sums - whole
    if len(nesting.forests) > 1:
        # Largest remainders would give each item's spare unit to the same store. Pareto sampling
        # (Rosén 1997) gives it about as often as the remainder says, so crossed sums stay close.
        luck = np.random.default_rng(0).random(nesting.n_series)
        claim *= (1 - luck) / np.maximum((1 - claim) * luck, np.finfo(float).eps)
    whole[:, forest.roots] = np.round(sums[:, forest.roots])

    parents = forest.roots
    while parents := [series for series in parents if series in forest.children]:
        sizes = [len(forest.children[parent]) for parent in parents]
        children = [child for parent in parents for child in forest.children[parent]]
        family, first = np.repeat(np.arange(len(parents)), sizes), np.cumsum(sizes) - sizes
        spare = whole[:, parents] - np.add.reduceat(whole[:, children], first, axis=1)
        order = np.lexsort((-claim[:, children], np.broadcast_to(family, (len(sums), family.size))))
        whole[:, children] += np.argsort(order) - first[family] < spare[:, family]
        parents = children
    # An upper exceeds its bottoms by the part of its period that is already observed.
    return nesting.hierarchy.aggregate(whole[:, n_uppers:]) + np.round(values - sums)

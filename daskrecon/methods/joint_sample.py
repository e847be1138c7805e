"""Recording a reconciliation from independent draws of all its bottoms."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from daskrecon.distributions.random import Key, child_key
from daskrecon.hierarchy.nesting import Nesting
from daskrecon.scores.energy import draw_batches, record_bottom_draws
from daskrecon.scores.marginals import record_sample
from daskrecon.scores.record import Record

Draw = Callable[[Key, int], np.ndarray]  # from a key and a number of draws, to bottom × draw

_CELLS = 2**19  # series × draws
_FEWEST_DRAWS = 4000


def sample_size(samples: int, n_series: int) -> int:
    """The setting `samples`, cut down where the series are many."""
    return min(samples, max(_CELLS // n_series, _FEWEST_DRAWS))


def record_joint_sample(
    record: Record, row: int, nesting: Nesting, draw: Draw, key: Key, size: int, whole: np.ndarray
) -> None:
    """Record every series from `size` draws. `whole` says which series are counts."""
    bottoms = draw(child_key(key, 0), size)
    for series, values in enumerate([*(nesting.matrix @ bottoms), *bottoms]):
        record_sample(record.marginals, row, series, values, whole[series])
    for first, stop in pairwise(draw_batches(record.joint, row)):
        record_bottom_draws(record.joint, row, first, draw(child_key(key, 1 + first), stop - first))

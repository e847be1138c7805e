"""Which series are fitted together, on which observations, and what each fit forecasts."""

import hashlib
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from daskrecon.hierarchy import Hierarchy
from daskrecon.models.options import ModelOptions

LARGEST_GROUP = 10  # a full matrix has this many entries squared, all to be estimated


class Period(NamedTuple):
    """One round of fits, by position among the observations."""

    fitted: slice
    forecast: slice  # the last one ends with the step after the last observation


def periods(observations: int, options: ModelOptions) -> list[Period]:
    """The rounds of fits. They count from the first observation, so new days do not move them."""
    end = observations + 1
    if options.first_origin is None:
        return [Period(slice(0, observations), slice(0, end))]
    step = options.refit_every or end
    return [
        Period(
            slice(max(0, origin - (options.window or origin)), origin),
            slice(origin, min(origin + step, end)),
        )
        for origin in range(options.first_origin, end, step)
    ]


def groups(hierarchy: Hierarchy, options: ModelOptions) -> list[np.ndarray]:
    """Positions in `hierarchy.series` of the series that are fitted together.

    The data has no say, and members are in order of name, so that no file's order decides a bit.
    """
    uppers = len(hierarchy.uppers)
    bottoms = sorted(range(uppers, len(hierarchy.series)), key=hierarchy.series.__getitem__)
    if options.scaling == "per_series" and options.persistence == options.response == "diagonal":
        joint = [[bottom] for bottom in bottoms]  # nothing links them
    elif len(bottoms) <= LARGEST_GROUP:
        joint = [bottoms]
    else:
        above = hierarchy.matrix.tocsc()
        siblings = defaultdict(list)
        for bottom in bottoms:
            first, last = above.indptr[bottom - uppers : bottom - uppers + 2]
            siblings[frozenset(above.indices[first:last].tolist())].append(bottom)
        joint = []
        for family in siblings.values():
            joint += [family] if len(family) <= LARGEST_GROUP else [[one] for one in family]
    return [np.array(group) for group in [[upper] for upper in range(uppers)] + joint]


def fingerprint(counts: np.ndarray, options: ModelOptions) -> str:
    """A hash of the counts and options that a fit depends on."""
    form = (options.name, options.scaling, options.persistence, options.response, counts.shape)
    digest = hashlib.blake2b(repr(form).encode(), digest_size=16)
    # NaN and zero each have several bit patterns.
    digest.update(np.where(np.isnan(counts), -1.0, counts + 0.0).tobytes())
    return digest.hexdigest()

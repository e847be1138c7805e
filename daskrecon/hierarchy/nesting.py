"""The trees inside a hierarchy. Series go by index here: the uppers, then the bottoms."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from daskrecon.hierarchy.structure import Hierarchy

NONE = -1


class Tree(NamedTuple):
    """A binary forest, for kernels. Leaves come first, and every node after its children."""

    left: np.ndarray  # NONE at a leaf
    right: np.ndarray  # NONE at a leaf, and under an upper with one child
    series: np.ndarray  # NONE at a node that only joins two siblings
    roots: np.ndarray


@dataclass(frozen=True)
class Forest:
    """Uppers of which any two are nested or apart, over all the bottoms."""

    children: dict[int, list[int]]  # each upper comes after those below it
    roots: list[int]

    def tree(self, roots: Sequence[int] | None = None, leaves: Collection[int] = ()) -> Tree:
        """The binary form of what lies below `roots`, going no further down than `leaves`."""
        roots = self.roots if roots is None else roots
        reached = list(roots)
        for series in reached:
            if series not in leaves:
                reached.extend(self.children.get(series, ()))
        is_leaf = [series in leaves or series not in self.children for series in reached]

        series_of = [series for series, leaf in zip(reached, is_leaf, strict=True) if leaf]
        node_of = {series: node for node, series in enumerate(series_of)}
        left, right = [NONE] * len(node_of), [NONE] * len(node_of)

        def join(firsts: list[int], seconds: list[int]) -> list[int]:
            left.extend(firsts)
            right.extend(seconds)
            series_of.extend([NONE] * len(firsts))
            return list(range(len(left) - len(firsts), len(left)))

        for upper in reversed(reached):
            if upper in node_of:
                continue
            nodes = [node_of[child] for child in self.children[upper]]
            while len(nodes) > 2:
                odd = nodes[-1:] if len(nodes) % 2 else []
                nodes = join(nodes[:-1:2], nodes[1::2]) + odd
            (node_of[upper],) = join(nodes[:1], nodes[1:] or [NONE])
            series_of[-1] = upper
        columns = (left, right, series_of, [node_of[root] for root in roots])
        return Tree(*(np.array(column, dtype=np.int64) for column in columns))


def tree_of_sum(bottoms: list[int]) -> Tree:
    """The tree of a sum that is no series itself."""
    return Forest({NONE: bottoms}, [NONE]).tree()


def _hash_weights(size: int) -> np.ndarray:
    """Fixed random numbers, whose weighted sums tell rows of a matrix apart."""
    return np.random.default_rng(0).random(size)


class Nesting:
    """What the methods need to know of a hierarchy's shape, each part worked out once."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy = hierarchy
        self.matrix = hierarchy.matrix
        self.n_uppers, self.n_bottoms = self.matrix.shape
        self.n_series = self.n_uppers + self.n_bottoms
        self.derived: dict[str, Any] = {}  # what methods work out from it, under their own keys

    def bottoms_of(self, upper: int) -> np.ndarray:
        start, stop = self.matrix.indptr[upper : upper + 2]
        return self.matrix.indices[start:stop].astype(np.int64) + self.n_uppers

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of bottoms in each series."""
        return self.hierarchy._count_members(np.ones(self.n_bottoms))

    def sums_of_counts(self, is_count: np.ndarray) -> np.ndarray:
        """Along the last axis, whether each series is a plain sum of counts."""
        return (self.hierarchy._count_members(~is_count[..., self.n_uppers :]) == 0) & self.plain

    @cached_property
    def plain(self) -> np.ndarray:
        """Whether each series is a sum with no weights, as every bottom is."""
        plain = np.ones(self.n_series, bool)
        weighted = np.flatnonzero(self.matrix.data != 1)
        plain[self.matrix.indptr.searchsorted(weighted, side="right") - 1] = False
        return plain

    @cached_property
    def forests(self) -> list[Forest]:
        """Forests that hold every upper once between them. A nested hierarchy needs one."""
        size = np.diff(self.matrix.indptr)
        waiting = np.lexsort((-self.hierarchy.level[: self.n_uppers], size)).tolist()
        forests = []
        while waiting:
            forests.append(self._grow(waiting))
            waiting = [upper for upper in waiting if upper not in forests[-1].children]
        return forests

    def _grow(self, smallest_first: list[int]) -> Forest:
        """Build a forest from the bottom up, adding each upper that is a union of its roots."""
        size = np.concatenate([np.diff(self.matrix.indptr), np.ones(self.n_bottoms, np.int64)])
        top = np.arange(self.n_series)
        children = {}
        for upper in smallest_first:
            bottoms = self.bottoms_of(upper)
            tops = np.unique(top[bottoms])
            if size[tops].sum() == bottoms.size:
                children[upper] = tops.tolist()
                top[bottoms] = upper
        return Forest(children, np.unique(top[self.n_uppers :]).tolist())

    @cached_property
    def trees(self) -> list[Tree]:
        return [forest.tree() for forest in self.forests]

    @cached_property
    def overlap(self) -> tuple[str, str] | None:
        """Two uppers that share some bottoms while neither holds the other, if there are any."""
        # If all are nested, each upper's bottoms agree on which is the next larger above them.
        size = np.diff(self.matrix.indptr)
        smallest_first = np.lexsort((-self.hierarchy.level[: self.n_uppers], size))
        above = self.matrix[smallest_first].tocsc()
        following = np.append(above.indices[1:], NONE)
        following[above.indptr[1:][np.diff(above.indptr) > 0] - 1] = NONE
        one_of_them = np.empty(self.n_uppers, np.int64)
        one_of_them[above.indices] = following
        split = above.indices[following != one_of_them[above.indices]]
        if not split.size:
            return None
        upper, members = smallest_first[split.min()], self.matrix.astype(bool).astype(np.int64)
        shared = (members @ members[[upper]].T).toarray().ravel()
        other = np.flatnonzero((shared > 0) & (shared < np.minimum(size, size[upper])))[0]
        return self.hierarchy.uppers[upper], self.hierarchy.uppers[other]

    @cached_property
    def n_atoms(self) -> int:
        """The length of `atoms`, from a hash of each bottom's uppers, which is far quicker."""
        return np.unique(_hash_weights(self.n_uppers) @ self.matrix).size

    @cached_property
    def atoms(self) -> list[tuple[list[int], tuple[int, ...]]]:
        """Bottoms that lie under just the same uppers by the same weights, with those uppers."""
        by_bottom = self.matrix.tocsc()
        entries = np.column_stack([by_bottom.indices, by_bottom.data]).astype(np.float64)
        raw, edges = entries.tobytes(), by_bottom.indptr.astype(np.int64) * 2 * entries.itemsize
        groups: dict[bytes, list[int]] = {}
        for bottom, (start, stop) in enumerate(pairwise(edges.tolist()), self.n_uppers):
            groups.setdefault(raw[start:stop], []).append(bottom)
        return [
            (bottoms, tuple(map(int, np.frombuffer(key)[::2]))) for key, bottoms in groups.items()
        ]

    @cached_property
    def atom_trees(self) -> list[Tree]:
        return [tree_of_sum(bottoms) for bottoms, _ in self.atoms]

    def twins(self) -> list[tuple[int, int]]:
        """Pairs of series that are the same sum."""
        first: dict[bytes, int] = {}
        pairs = []
        hashes = self.matrix @ _hash_weights(self.n_bottoms)
        _, group, members = np.unique(hashes, return_inverse=True, return_counts=True)
        possible = (members[group] > 1) | (np.diff(self.matrix.indptr) == 1)
        for upper in np.flatnonzero(possible).tolist():
            bottoms = self.bottoms_of(upper)
            weights = self.matrix.data[self.matrix.indptr[upper] : self.matrix.indptr[upper + 1]]
            twin = first.setdefault(bottoms.tobytes() + weights.tobytes(), upper)
            if twin != upper:
                pairs.append((twin, upper))
            elif bottoms.size == 1 and weights[0] == 1:
                pairs.append((upper, int(bottoms[0])))
        return pairs

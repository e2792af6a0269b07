"""Ordering locations from coarse to fine, and finding their neighbours, in O(n log n)."""

from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from jaxspec.space.locations import diameter

# Each location is at least this fraction as far from the earlier ones as the farthest could be.
MAXMIN_SLACK = 0.8
_SAME_SITE = 1e-12
_QUERIES_AT_ONCE = 2**15


def search_tree(x: np.ndarray) -> KDTree:
    return KDTree(x, balanced_tree=False, compact_nodes=False)


def maxmin_order(x: np.ndarray) -> np.ndarray:
    """Rows of `x`, each nearly as far as possible from those before it. Repeats come last.

    Taking at once all that are within `MAXMIN_SLACK` of the farthest lets NumPy do the work.
    """
    # Queries are several times faster when consecutive ones are close together.
    rows = search_tree(x).indices
    x, tiny = x[rows] - x.min(0), _SAME_SITE * diameter(x)
    chosen = [np.square(x - x.mean(0)).sum(1).argmin(keepdims=True)]
    # An upper bound on the distance to the chosen, made exact only when it might matter.
    gap = np.linalg.norm(x - x[chosen[0]], axis=1)
    while (radius := MAXMIN_SLACK * gap.max()) > tiny:
        waiting, latest = np.flatnonzero(gap >= radius), np.concatenate(chosen)
        while True:
            distances = search_tree(x[latest]).query(x[waiting], distance_upper_bound=2 * radius)[0]
            gap[waiting] = np.minimum(gap[waiting], distances)
            waiting = waiting[gap[waiting] >= radius]
            if not len(waiting):
                break
            latest = waiting[_far_apart(x[waiting], gap[waiting], radius)]
            chosen.append(latest)
    distinct = np.concatenate(chosen)
    return rows[np.concatenate([distinct, np.setdiff1d(np.arange(len(x)), distinct)])]


def _far_apart(x: np.ndarray, priority: np.ndarray, radius: float) -> np.ndarray:
    """Some rows that are more than `radius` apart, preferring those of high priority."""
    cells = np.floor(x / radius)
    by_cell = np.lexsort([-priority, *cells.T])
    best = by_cell[np.r_[True, np.diff(cells[by_cell], axis=0).any(1)]]
    # On a grid, priorities tie; settling ties by position would admit one row at a time.
    best = np.random.default_rng(0).permutation(best)
    best = best[np.argsort(-priority[best].astype(np.float32) / radius, kind="stable")]
    clashes = search_tree(x[best]).query_pairs(radius, output_type="ndarray")
    return np.delete(best, clashes.max(1))


def earlier_neighbors(x: np.ndarray, count: int) -> np.ndarray:
    """For each row, the `count` nearest rows before it, padded with −1: shape `(n, count)`."""
    neighbors = np.full((len(x), count), -1, dtype=np.int32)
    edges = [0, min(len(x), 4 * count)]
    while edges[-1] < len(x):
        edges.append(min(len(x), edges[-1] * 5 // 4))
    for start, stop in pairwise(edges):
        tree = search_tree(x[:stop])
        rows = tree.indices[tree.indices >= start]
        for part in np.array_split(rows, -(-len(rows) // _QUERIES_AT_ONCE)):
            size = count + count // 2 + 1
            while len(part):
                size = min(size, stop)
                near = nearest(tree, x[part], size)
                earlier = near < part[:, None]
                taken = first_where(near, earlier, count)
                neighbors[part, : taken.shape[1]] = taken
                part, size = part[earlier.sum(1) < np.minimum(part, count)], 2 * size
    return neighbors


def in_turn(lists: list[np.ndarray]) -> np.ndarray:
    """As many neighbours as one list has: the first of each list, then the second, and so on."""
    if len(lists) == 1:
        return lists[0]
    merged = np.stack(lists, 2).reshape(len(lists[0]), -1)
    order = np.argsort(merged, axis=1, kind="stable")
    is_new = np.empty(merged.shape, bool)
    np.put_along_axis(is_new, order, np.diff(np.sort(merged), prepend=-1) > 0, axis=1)
    return first_where(merged, is_new, lists[0].shape[1])


def nearest(tree: KDTree, points: np.ndarray, count: int) -> np.ndarray:
    """The rows of the `count` nearest locations to each point, nearest first."""
    return tree.query(points, count)[1].reshape(len(points), count)


def first_where(values: np.ndarray, wanted: np.ndarray, count: int) -> np.ndarray:
    """The first `count` wanted values of each row, padded with −1."""
    columns = np.argsort(~wanted, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(np.where(wanted, values, -1), columns, axis=1)


def nearest_others(x: np.ndarray, count: int) -> np.ndarray:
    """For each row: its `count` nearest other rows, padded with −1, and then itself."""
    tree, sites = search_tree(x), np.empty((len(x), count + 1), np.int32)
    for own in np.array_split(np.arange(len(x))[:, None], -(-len(x) // _QUERIES_AT_ONCE)):
        near = nearest(tree, x[own[:, 0]], min(count + 1, len(x)))
        sites[own[:, 0]] = np.hstack([first_where(near, near != own, count), own])
    return sites

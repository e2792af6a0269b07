"""Tiles of space whose targets can share one set of neighbours. The data alone fix them."""

from itertools import cycle, pairwise

import numpy as np
import pandas as pd

from jaxspec.space.locations import diameter
from jaxspec.space.neighbors import search_tree

# A tile's corners are at most this share of the way through its nearest data. Most of the way to
# the first does not count, since in a gap they lie on one side, which a large tile would favour.
_FILLED, _GAP = 0.7, 0.9
# As a share of the data's diameter. Where many rows share a place, no tile is small enough.
_SMALLEST = 1e-9
# A datum that is twice as far from those before it counts from this much farther away.
_FAVOUR = 2**0.5
_QUERIES_AT_ONCE = 2**11


def tiles(x: np.ndarray, x_new: np.ndarray, num_near: int) -> tuple[np.ndarray, np.ndarray]:
    """The centres of the tiles that hold targets, and each target's tile.

    Space is halved along each axis in turn, until a tile lies well within its `num_near` nearest
    data. So tiles are small where the data are dense, and large in gaps.
    """
    tree, unit = search_tree(x), diameter(x) or 1.0
    # The odd factor keeps the nodes of a regular grid off the edges of tiles.
    origin = x.min(0) - unit / np.pi * (varies := np.ptp(x, axis=0) > 0)
    points = (x_new - origin) / unit
    # So large a box is always halved, so the tiles do not depend on how much larger it is.
    halves = varies * 2 ** np.ceil(np.log2(max(np.abs(points).max(), 8)))
    centres, owners = np.zeros((1, len(halves))), np.zeros(len(points), int)
    waiting, tile, found = np.arange(len(points)), owners.copy(), centres[:0]
    for axis in cycle(np.flatnonzero(varies).tolist() or [0]):
        halves[axis] /= 2
        owners, codes = pd.factorize(2 * owners + (points[waiting, axis] >= centres[owners, axis]))
        centres = centres[codes // 2]
        centres[:, axis] += halves[axis] * (2 * (codes % 2) - 1)
        first, last = tree.query(origin + unit * centres, [1, num_near])[0].T / unit
        is_small = np.linalg.norm(halves) <= np.maximum(_FILLED * (last - _GAP * first), _SMALLEST)
        tile[waiting] = (len(found) + is_small.cumsum() - 1)[owners]
        found, is_left = np.vstack([found, centres[is_small]]), ~is_small[owners]
        waiting, owners = waiting[is_left], owners[is_left]
        if not len(waiting):
            break
    return origin + unit * found, tile


def surrounding(x: np.ndarray, centres: np.ndarray, num_near: int, num_far: int) -> np.ndarray:
    """For each centre, the nearest rows of `x`, and then others, ever sparser with distance.

    The rows are in max-min order, so each level of it has about twice the spacing of the next.
    Beside dense data most of the far rows come from fine levels, and in a gap from coarse ones.
    """
    whole, ends = search_tree(x), [len(x)]
    while ends[-1]:
        ends.append(ends[-1] // 2 ** min(max(x.shape[1], 2), 3))
    levels = [(start, search_tree(x[start:stop])) for stop, start in pairwise(ends[1:])]

    def around(points: np.ndarray) -> np.ndarray:
        reach, near = whole.query(points, 1 + np.arange(num_near))
        # A repeat of the nearest stands for no neighbour.
        scores, rows = [np.full((len(points), num_far), np.inf)], [near[:, [0] * num_far]]
        for rank, (start, tree) in enumerate(levels):
            gaps, found = tree.query(points, 1 + np.arange(min(tree.n, num_far + num_near // 5)))
            scores.append(np.where(is_new := gaps > reach[:, -1:], gaps / _FAVOUR**rank, np.inf))
            rows.append(np.where(is_new, start + found, near[:, :1]))
        best = np.argpartition(np.hstack(scores), num_far - 1)[:, :num_far]
        return np.hstack([near, np.take_along_axis(np.hstack(rows), best, 1)])

    parts = np.array_split(centres, -(-len(centres) // _QUERIES_AT_ONCE))
    return np.vstack([around(points) for points in parts])

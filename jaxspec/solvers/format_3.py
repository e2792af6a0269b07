"""The approximations that files up to format 3 were made with, so that they predict as they did."""

import jax
import numpy as np

from jaxspec.space.locations import diameter
from jaxspec.space.neighbors import first_where, nearest, search_tree

# It is true while the model of such a file is read, or its targets are placed.
in_force = jax.make_user_context(False)

_QUERIES_AT_ONCE = 2**12


def neighborhoods(x: np.ndarray, x_new: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's rows of `x`, which is in max-min order, and each target's cell."""
    near, far = min(5 * count, len(x)), 2 * count
    if near == len(x):
        return np.arange(near)[None], np.zeros(len(x_new), int)
    trees, size, unit, dim = [search_tree(x)], len(x), diameter(x) or 1.0, max(x.shape[1], 2)
    while size > 2 * far:
        size //= 2 ** min(dim, 3)
        trees.append(search_tree(x[: max(size, 1)]))
    reach = trees[0].query(x_new, [near // 2])[0] * np.sqrt(2 / dim)
    origin = x.min(0) - unit / np.pi
    side = unit * 2 ** np.floor(np.log2(np.maximum(reach / unit, 1e-12)))
    labels = np.hstack([side, np.floor((x_new - origin) / side)])
    cells, cell = np.unique(labels, axis=0, return_inverse=True)

    def around(points: np.ndarray) -> np.ndarray:
        taken = nearest(trees[0], points, near)
        offsets = len(x) * np.arange(len(points))[:, None]
        for tree in trees[1:]:
            found = nearest(tree, points, min(tree.n, near + far))
            is_new = ~np.isin(found + offsets, np.where(taken < 0, -1, taken + offsets))
            taken = np.hstack([taken, first_where(found, is_new, far)])
        # A repeat stands for no neighbour.
        return np.where(taken < 0, taken[:, :1], taken)

    centres = origin + cells[:, :1] * (cells[:, 1:] + 0.5)
    parts = np.array_split(centres, -(-len(centres) // _QUERIES_AT_ONCE))
    return np.vstack([around(points) for points in parts]), cell.ravel()

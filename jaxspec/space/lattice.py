"""Regular grids, recognised from the locations on them."""

from typing import NamedTuple

import numpy as np

# How far a location may be from its node, in steps: files round their coordinates.
_TOLERANCE = 1e-3
# With more nodes than this for each location, a grid is mostly gaps.
_MAX_NODES_PER_SITE = 16


class Lattice(NamedTuple):
    """The nodes origin + step × (whole numbers), along the coordinate axes."""

    origin: np.ndarray
    step: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray) -> "Lattice | None":
        """The grid that locations `(n, d)` lie on and fill a fair part of, if there is one."""
        lattice = cls(x.min(0), np.array([_step(axis) for axis in x.T]))
        nodes, fits = lattice.locate(x)
        is_full = np.prod(nodes.max(0) + 1.0) <= _MAX_NODES_PER_SITE * len(x)
        return lattice if fits.all() and is_full else None

    def locate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest node to each location, `(n, d)`, and whether it lies there."""
        position = (x - self.origin) / self.step
        nodes = position.round()
        return nodes.astype(np.int64), (np.abs(position - nodes) <= _TOLERANCE).all(1)


def _step(coordinates: np.ndarray) -> float:
    jumps = np.diff(np.unique(coordinates))
    if not len(jumps):
        return 1.0
    least = jumps[jumps > 1e-7 * jumps.max()].min()
    return jumps.sum() / (jumps / least).round().sum()

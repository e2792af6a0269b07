"""Locations and the distances between them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from jaxspec.arrays.checks import as_floats, check_finite
from jaxspec.arrays.types import Floats, Given

# One location may appear in up to this many differently rounded copies.
_COPIES = 4
# Locations closer than this share of the usual spacing are one site: no survey is so fine.
_SAME_SITE = 1e-4


def as_locations(x: Given, name: str = "x") -> Any:
    """Finite locations of shape `(n, d)`, from shape `(n, d)` or `(n,)`."""
    x = as_floats(name, x)
    if x.ndim not in (1, 2) or 0 in x.shape:
        raise ValueError(
            f"{name} must have shape (n, d), or (n,) on a line, but has shape {x.shape}. "
            "For mesh arrays, use np.column_stack([xx.ravel(), yy.ravel()])."
        )
    check_finite(name, x)
    return x.reshape(len(x), -1)


def as_unit_vector(direction: Given, dim: int) -> np.ndarray:
    """From a vector or, in the plane, an angle in radians anticlockwise from the first axis."""
    axis = as_floats("direction", direction)
    if axis.ndim == 0 and abs(axis) <= 2 * np.pi:
        axis = np.array([np.cos(axis), np.sin(axis)])
    if axis.shape != (dim,) or not 0 < np.linalg.norm(axis) < np.inf:
        raise ValueError(
            f"direction must be a non-zero vector of length {dim} or, in the plane, an angle in "
            f"radians between −2π and 2π, but got {direction}."
        )
    return axis / np.linalg.norm(axis)


def check_same_space(dim: int, other: Any, name: str) -> None:
    if other.shape[-1] != dim:
        raise ValueError(
            f"{name} must have shape (m, {dim}), like the other locations, "
            f"but its points have {other.shape[-1]} coordinate(s)."
        )


def squared_distance(x1: Array, x2: Array) -> Array:
    # Unrolled, because XLA vectorises a short reduction badly.
    return jnp.asarray(sum(jnp.square(x1[..., k] - x2[..., k]) for k in range(x1.shape[-1])), float)


def root(squared: Array) -> Array:
    """With gradient zero at zero."""
    return jnp.where(squared == 0, 0.0, jnp.sqrt(jnp.where(squared == 0, 1.0, squared)))


def distance(x1: Array, x2: Array) -> Array:
    """Euclidean distance along the last axis."""
    return root(squared_distance(x1, x2))


def deformed(x: Floats, matrix: Floats) -> Array:
    """x @ matrix, unrolled because XLA vectorises a short contraction badly."""
    return jnp.asarray(sum(x[..., k, None] * row for k, row in enumerate(matrix)))


def diameter(x: np.ndarray) -> float:
    """The diagonal of the bounding box."""
    return float(np.linalg.norm(np.ptp(x, axis=0)))


def check_apart(x: np.ndarray) -> None:
    if not np.ptp(x, axis=0).any():
        raise ValueError("All locations in x are the same site, so there is no distance to model.")


def median_spacing(x: np.ndarray) -> float:
    """The median distance from a site to the nearest other site, ignoring repeats."""
    check_apart(sites := np.unique(x, axis=0))
    nearest, _ = KDTree(sites).query(sites, k=[2])
    return float(np.median(nearest))


def first_at_same_site(x: np.ndarray) -> np.ndarray:
    """For each row, the first row with the same location."""
    _, first, site = np.unique(x, axis=0, return_index=True, return_inverse=True)
    return first[site.ravel()]


def merged_by_rounding(x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`x`, with one location for each set that differ only by the rounding of their coordinates.

    Those are far closer than sites are apart. Or they have the same values, `(n, k)`, and one
    location is the other cut to fewer digits.
    """
    sites, firsts, site = np.unique(x, axis=0, return_index=True, return_inverse=True)
    if len(sites) <= _COPIES + 1:
        return x
    gaps, near = KDTree(sites).query(sites, k=_COPIES + 1)
    spacing = np.median(gaps[:, -1])
    i, k = np.nonzero((gaps > 0) & (gaps < spacing / 4))
    j, gap = near[i, k], gaps[i, k]
    is_same = gap < _SAME_SITE * spacing
    ties = np.flatnonzero((values[firsts[i]] == values[firsts[j]]).all(1))
    fine, coarse = sites[i[ties]], sites[j[ties]]
    is_same[ties] |= (fine.astype(np.float32) == coarse.astype(np.float32)).all(1)
    for step in 10.0 ** (np.floor(np.log10(spacing / 4)) - np.arange(5)):
        is_round = np.abs(coarse / step - np.round(coarse / step)) < 1e-4
        is_same[ties] |= (is_round & (np.abs(fine - coarse) < 0.999 * step)).all(1)
    links = sparse.coo_array((is_same, (i, j)), (len(sites),) * 2).tocsr()
    links.eliminate_zeros()
    group = csgraph.connected_components(links, directed=False)[1][site.ravel()]
    return x[first_at_same_site(group[:, None])]

"""Empirical variograms: the cloud of pairs, and its averages in bins of distance."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from jaxspec.arrays.checks import as_floats, check_choice, check_count, check_parameter
from jaxspec.arrays.types import Given, Indices, Locations, Vector
from jaxspec.estimation.sites import Sites
from jaxspec.numerics.drift import Drift
from jaxspec.space.locations import as_unit_vector, check_apart, diameter
from jaxspec.space.sphere import chordal_coordinates, unwrapped

_MAX_CLOUD_PAIRS = 20_000_000
# Pairs are taken in tiles of this many locations a side, whose distances stay in cache.
_TILE = 256


class Cone(NamedTuple):
    """The lags within `tolerance` radians of the line along the unit vector `axis`."""

    axis: np.ndarray
    tolerance: float


@dataclass(frozen=True, eq=False)
class Variogram:
    """An empirical variogram, with one entry for each bin between `edges`.

    `distance` is the mean distance of a bin's pairs, and `counts` their number. An empty bin has
    count 0, its midpoint as distance, and NaN as semivariance. `direction` is a unit vector, or
    None if pairs in all directions count, and `dim` is the number of coordinates.

    Distances are in the units of the coordinates, and semivariances in those of y, squared.

    >>> variogram([0.0, 1.0, 2.0], [0.0, 2.0, 4.0], bins=[0.5, 1.5, 2.5]).semivariance.tolist()
    [2.0, 8.0]
    """

    distance: np.ndarray
    semivariance: np.ndarray
    counts: np.ndarray
    edges: np.ndarray
    direction: np.ndarray | None
    dim: int
    # Kriging will recognise these locations as degrees too, so the fitted kernel must be chordal.
    _is_chordal: bool = False

    def to_frame(self) -> pd.DataFrame:
        """A row for each bin: `lower`, `upper`, `distance`, `semivariance` and `counts`."""
        columns = {name: getattr(self, name) for name in ("distance", "semivariance", "counts")}
        return pd.DataFrame({"lower": self.edges[:-1], "upper": self.edges[1:]} | columns)


@dataclass(frozen=True, eq=False)
class VariogramCloud:
    """The `distance` and `semivariance` of each pair, and its two `rows`, of shape `(pairs, 2)`."""

    distance: np.ndarray
    semivariance: np.ndarray
    rows: np.ndarray


def variogram(
    x: Given,
    y: Given,
    bins: Given = 15,
    *,
    max_distance: float | None = None,
    estimator: str = "matheron",
    direction: Given = None,
    tolerance: float = math.pi / 8,
    covariates: Given = None,
    trend: int = 0,
    lonlat: bool | None = None,
) -> Variogram:
    """γ(h) = Σ (yᵢ − yⱼ)² / 2N, over the N pairs in each bin of distance, in bounded memory.

    An empty bin has semivariance NaN, and fits and plots leave it out.

    Args:
        x: Locations, of shape `(n, d)` or `(n,)`.
        y: Values, of shape `(n,)`.
        bins: Increasing edges, or a number of equal bins. A bin holds the distances in
            (lower, upper]; one that starts at 0 also holds the pairs at the same site.
        max_distance: Where equal bins end. The default is a third of the bounding box's diagonal.
        estimator: "matheron" is the formula above. "cressie" resists outliers:
            (Σ |yᵢ − yⱼ|^½ / N)⁴ / (0.914 + 0.988/N).
        direction: Count only the pairs that lie along this vector or, in the plane, at this angle
            in radians anticlockwise from the first axis.
        tolerance: How far from `direction` a pair may lie, in radians.
        covariates: Of shape `(n, p)` or `(n,)`. Use the residuals of least squares on these.
        trend: Likewise for a polynomial of this degree in the coordinates.
        lonlat: `x` holds longitude and latitude in degrees. Distances are then chords, in km.
            By default it does if its columns are so named, or its CRS is geographic.

    >>> empirical = variogram([0, 1, 2, 3], [1.0, 3.0, 2.0, 6.0], bins=[0, 1, 2])
    >>> empirical.semivariance, empirical.counts
    (array([3.5, 2.5]), array([3, 2]))
    """
    check_choice("estimator", estimator, ("matheron", "cressie"))
    x, y = _residuals(sites := Sites.of(x, lonlat), y, covariates, trend)
    cone = _as_cone(direction, tolerance, sites)
    binned = _binned(x, y, None if estimator == "cressie" else y, bins, max_distance, cone)
    return replace(binned, _is_chordal=sites.lonlat and not lonlat)


def cross_variogram(
    x: Given,
    y: Given,
    other: Given,
    bins: Given = 15,
    *,
    max_distance: float | None = None,
    direction: Given = None,
    tolerance: float = math.pi / 8,
    lonlat: bool | None = None,
) -> Variogram:
    """γ(h) = Σ (yᵢ − yⱼ)(otherᵢ − otherⱼ) / 2N, from the rows where neither is NaN.

    The other arguments are those of `variogram`.

    >>> cross_variogram([0, 1, 2], [1.0, 3.0, 2.0], [4.0, 0.0, 1.0], bins=[0, 1]).semivariance
    array([-2.25])
    """
    sites = Sites.of(x, lonlat)
    x, (y, other) = sites.x, sites.by_row(y=y, other=other)
    both = as_floats("y", y).ravel(), as_floats("other", other).ravel()
    if {len(values) for values in both} != {len(x)}:
        raise ValueError(f"y and other must each have a value, or NaN, for all {len(x)} locations.")
    if (rows := ~np.isnan(both[0] + both[1])).sum() < 2:
        raise ValueError("A cross-variogram needs locations where both variables were measured.")
    sites = Sites.of(x[rows], sites.lonlat)
    (x, y), (_, other) = (_residuals(sites, values[rows], None, 0) for values in both)
    return _binned(x, y, other, bins, max_distance, _as_cone(direction, tolerance, sites))


def _binned(
    x: Locations,
    y: Vector,
    other: Vector | None,
    bins: Given,
    max_distance: Given,
    cone: Cone | None,
) -> Variogram:
    """Of the products with the differences in `other` or, without one, by Cressie's estimator."""
    edges = _as_edges(bins, max_distance, x)
    counts, distances, powers = _sums_in_bins(x, y, other, edges, cone)
    if np.ndim(bins) == 0 and not counts.any():
        raise ValueError(
            f"No pair of the {len(x)} locations falls in the bins, which end at {edges[-1]:.4g}. "
            "Use more locations, or raise max_distance."
        )
    number = np.where(counts > 0, counts, np.nan)
    mean = powers / number
    return Variogram(
        distance=np.where(counts > 0, distances / number, (edges[:-1] + edges[1:]) / 2),
        semivariance=mean**4 / (0.914 + 0.988 / number) if other is None else mean / 2,
        counts=counts.astype(np.int64),
        edges=edges,
        direction=None if cone is None else cone.axis,
        dim=x.shape[1],
    )


def variogram_cloud(
    x: Given,
    y: Given,
    *,
    max_distance: float | None = None,
    direction: Given = None,
    tolerance: float = math.pi / 8,
    covariates: Given = None,
    trend: int = 0,
    lonlat: bool | None = None,
) -> VariogramCloud:
    """(yᵢ − yⱼ)²/2 for each pair i < j, up to `max_distance` if it is given.

    The other arguments are those of `variogram`.

    >>> cloud = variogram_cloud([0, 1, 3], [1.0, 3.0, 2.0])
    >>> cloud.distance, cloud.semivariance
    (array([1., 3., 2.]), array([2. , 0.5, 0.5]))
    """
    x, y = _residuals(sites := Sites.of(x, lonlat), y, covariates, trend)
    reach = diameter(x) if max_distance is None else max_distance
    check_parameter("max_distance", reach)
    cone, tree = _as_cone(direction, tolerance, sites), KDTree(x)
    if (count := (tree.count_neighbors(tree, reach) - len(x)) // 2) > _MAX_CLOUD_PAIRS:
        raise MemoryError(
            f"The cloud would have up to {count:,} pairs, and the limit is {_MAX_CLOUD_PAIRS:,}. "
            "Lower max_distance, or use variogram, which bins any number."
        )
    *ends, distance = map(np.concatenate, zip(*_pairs_within(x, reach, cone), strict=True))
    rows = np.sort(np.column_stack(ends), axis=1)
    order = np.lexsort(rows.T[::-1])
    rows = rows[order]
    return VariogramCloud(distance[order], (y[rows[:, 0]] - y[rows[:, 1]]) ** 2 / 2, rows)


def _sums_in_bins(
    x: np.ndarray, y: np.ndarray, other: np.ndarray | None, edges: np.ndarray, cone: Cone | None
) -> np.ndarray:
    """For each bin, the sums of 1, of distance, and of the estimator's power of |yᵢ − yⱼ|."""
    limits = np.where(edges > 0, edges + _rounding(x), -1.0)
    # Slot 0 takes the pairs that are closer than the first edge.
    sums = np.zeros((3, len(edges)))
    for first, second, distance in _pairs_within(x, edges[-1], cone):
        slot, difference = limits.searchsorted(distance), y[first] - y[second]
        if other is None:
            power = np.sqrt(np.abs(difference))
        else:
            power = difference * (difference if other is y else other[first] - other[second])
        sums += [np.bincount(slot, weights, len(edges)) for weights in (None, distance, power)]
    return sums[:, 1:]


def _residuals(sites: Sites, y: Given, covariates: Given, trend: int) -> tuple[Locations, Vector]:
    """The points that distances are taken between, and y less its mean by least squares."""
    check_count("trend", trend, minimum=0)
    x, y = sites.x, sites.values(y)
    covariates = sites.covariates(covariates).terms().to_numpy(float)
    x, on_map = (chordal_coordinates(x), unwrapped(x, x)) if sites.lonlat else (x, x)
    check_apart(x)
    if np.ptp(y) == 0:
        raise ValueError("y is constant, so it has no variogram to model.")
    design = Drift.of(on_map, covariates, trend)(on_map, covariates)
    if design.shape[1] == 1:  # A constant cancels in every difference.
        return x, y
    y = y - y.mean()
    residuals = y - design @ np.linalg.lstsq(design, y)[0]
    if np.ptp(residuals) < 1e-12 * np.ptp(y):
        raise ValueError("The trend and covariates fit y exactly, so its residuals are constant.")
    return x, residuals


def _as_edges(bins: Given, max_distance: float | None, x: np.ndarray) -> np.ndarray:
    if np.ndim(bins) == 0:
        check_count("bins", bins)
        max_distance = diameter(x) / 3 if max_distance is None else max_distance
        check_parameter("max_distance", max_distance)
        return np.linspace(0, max_distance, bins + 1)
    if max_distance is not None:
        raise ValueError("bins gives the edges, so it already sets max_distance. Leave one out.")
    edges = as_floats("bins", bins).copy()
    usable = edges.ndim == 1 and len(edges) > 1 and np.isfinite(edges).all()
    if not usable or edges[0] < 0 or (np.diff(edges) <= 0).any():
        raise ValueError(
            f"bins must be a count, or two or more increasing edges from 0 up, but got {edges}."
        )
    return edges


def _as_cone(direction: Given, tolerance: float, sites: Sites) -> Cone | None:
    if direction is None:
        return None
    if sites.lonlat:
        raise ValueError(
            "A direction needs projected coordinates, not longitude and latitude. To take degrees "
            "for a plane, give --no-lonlat (in Python, lonlat=False)."
        )
    if not 0 < tolerance <= math.pi / 2:
        raise ValueError(f"tolerance must be in radians, above 0 and up to π/2, not {tolerance}.")
    return Cone(as_unit_vector(direction, sites.x.shape[1]), tolerance)


def _rounding(x: np.ndarray) -> float:
    """A bound on the error in a distance that comes from storing these coordinates.

    On a grid, many distances equal a bin edge. Allowing for this error keeps them in one bin,
    whatever the origin and the unit.
    """
    return 8 * np.finfo(float).eps * float(np.linalg.norm(np.abs(x).max(0)))


def _pairs_within(
    x: np.ndarray, max_distance: float, cone: Cone | None
) -> Iterator[tuple[Indices, Indices, Vector]]:
    """The rows and the distance of each pair, in memory that does not grow with their number."""
    slack = _rounding(x)
    reach = max_distance + slack
    # In the order of a tree's leaves, a run of locations is compact, so far tiles can be skipped.
    order = KDTree(x).indices
    groups = np.split(order, range(_TILE, len(x), _TILE))
    points = [x[group] - x[0] for group in groups]
    low, high = (np.array([bound(p, axis=0) for p in points]) for bound in (np.min, np.max))
    for i in range(len(groups)):
        gap = np.maximum(low[i:] - high[i], low[i] - high[i:]).clip(0)
        for j in i + np.flatnonzero(np.linalg.norm(gap, axis=1) <= reach):
            distance = cdist(points[i], points[j])
            keep = distance <= reach
            if cone is not None:
                along = np.subtract.outer(points[i] @ cone.axis, points[j] @ cone.axis)
                keep &= np.abs(along) >= distance * np.cos(cone.tolerance) - slack
            if i == j:
                keep = np.triu(keep, 1)
            first, second = np.broadcast_arrays(groups[i][:, None], groups[j])
            yield first[keep], second[keep], distance[keep]

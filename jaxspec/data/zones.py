"""Polygons: as masks, and as weighted points to average over.

In degrees a polygon may be cut by the date line or hold a pole, so points move there and it stays.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxspec.arrays.checks import check_count, refuse_rows
from jaxspec.arrays.types import Given, Locations, Mask, Vector
from jaxspec.data.crs import check_comparable, crs_of, full_turn, parsed, reprojected
from jaxspec.data.frames import is_geopandas
from jaxspec.data.names import east_first_names
from jaxspec.data.rasters import cell_edges
from jaxspec.data.table import Data
from jaxspec.io.options import geo_library
from jaxspec.runtime.device import check_memory

# One polygon gets at most this many nodes, however thin or scattered it is.
_MOST_NODES = 1_000_000
# An edge shorter than this share of its polygon's size is straight in any CRS.
_STRAIGHT = 0.003


def _valid_shapes(polygons: Given) -> Any:
    """Shapely's polygons, each as the ground that its outline encloses."""
    if not is_geopandas(polygons):
        raise TypeError(f"polygons must be a GeoDataFrame, not {type(polygons).__name__}.")
    shapely = geo_library("shapely", "A polygon")
    shapes = shapely.make_valid(
        np.asarray(polygons.geometry), method="structure", keep_collapsed=False
    )
    refuse_rows(~(shapely.area(shapes) > 0), "There is no polygon with an area", "Drop those rows.")
    return shapes


def touching(polygons: Given) -> pd.Series:
    """For each polygon, by its label in the index, the labels of those that it touches."""
    shapes, labels = _valid_shapes(polygons), polygons.index.tolist()
    tree, lists = geo_library("shapely", "A polygon").STRtree(shapes), [[] for _ in labels]
    for own, other in tree.query(shapes, "intersects").T.tolist():
        lists[own] += [labels[other]] * (own != other)
    return pd.Series(lists, labels)


def _own_crs(polygons: Given, crs: str | None) -> str | None:
    check_comparable(crs_of(polygons), crs)
    return crs and (crs_of(polygons) or crs)


def is_inside(polygons: Given, x: Locations, crs: str | None) -> Mask:
    shapely = geo_library("shapely", "A polygon")
    whole, own = shapely.union_all(_valid_shapes(polygons)), _own_crs(polygons, crs)
    east, north = reprojected(x, crs, own, strictly=False).T
    turns = {k * (full_turn(own) or 0) for k in (-1, 0, 1)}
    return np.any([shapely.intersects_xy(whole, east + turn, north) for turn in turns], axis=0)


class Zones(NamedTuple):
    """Points in each polygon in turn, with weights that sum to one within each."""

    points: pd.DataFrame
    weights: Vector
    starts: np.ndarray
    areas: pd.Series

    @classmethod
    def of(cls, polygons: Given, data: Data, num_points: int, covariates: Given) -> "Zones":
        """With a point for each piece into which the cells of any rasters cut a polygon."""
        check_count("num_points", num_points)
        if data.x.shape[1] != 2:
            raise ValueError(f"Polygons need a fit in two coordinates, not {data.x.shape[1]}.")
        shapes, own = _valid_shapes(polygons), _own_crs(polygons, data.known_crs)
        if not data.lonlat:
            shapes, own = [_moved(shape, own, data.known_crs) for shape in shapes], data.known_crs
        crs, edges = cell_edges(covariates, data.coordinate_names, data.known_crs) or (own, None)

        def moved(x: Locations) -> Locations:
            return reprojected(x, crs, data.known_crs)

        each, weights, areas = [], [], []
        for shape in shapes:
            areas.append(_area(shape, own, data))
            shape = shape if crs == own else _moved(shape, own, crs)
            nodes, sizes = _pieces(shape, num_points, edges, full_turn(crs))
            each.append(moved(nodes))
            # A unit of the grid's area covers more ground in some places than in others.
            step = _STRAIGHT * shape.area**0.5
            ends = np.stack([data.place(moved(nodes + side)) for side in step * np.eye(2)], 1)
            sides = ends - data.place(each[-1])[:, None]
            ground = sizes * np.sqrt(np.linalg.det(sides @ sides.mT))
            weights.append(ground / ground.sum())
        return cls(
            pd.DataFrame(np.vstack(each), columns=east_first_names(data.coordinate_names)),
            np.hstack(weights),
            np.cumsum([0, *map(len, each[:-1])]),
            pd.Series(areas, polygons.index),
        )

    @property
    def members(self) -> np.ndarray:
        """The polygon of each point."""
        return np.searchsorted(self.starts, np.arange(len(self.weights)), "right") - 1

    def summary(self, mean: Vector, spread: pd.DataFrame) -> pd.DataFrame:
        """From the mean at the points, and the sd and interval of each polygon's average."""
        summaries = {"": (mean := np.add.reduceat(mean * self.weights, self.starts))}
        for name in "sd", "lower", "upper":
            summaries[f"_{name}"] = np.where(np.isnan(mean), np.nan, spread[name])
        return pd.DataFrame(
            {"area": self.areas}
            | {f"mean{name}": values for name, values in summaries.items()}
            | {f"total{name}": values * self.areas for name, values in summaries.items()}
        )


def _pieces(
    shape: Any, count: int, edges: list[Vector] | None, turn: float | None
) -> tuple[Locations, Vector]:
    """The middle and the area of each part of a polygon, cut along `edges` into `count` or more."""
    shapely = geo_library("shapely", "A polygon")
    low, high = np.reshape(shape.bounds, (2, 2))
    side, cuts = np.sqrt(max(shape.area / count, np.prod(high - low) / _MOST_NODES)), []
    for axis, own in enumerate(edges or [np.zeros(0)] * 2):
        own = low[0] + (own - low[0]) % turn if turn and not axis else own
        own = np.unique(np.r_[low[axis], own.clip(low[axis], high[axis]), high[axis]])
        steps = np.r_[0, np.maximum(np.round(np.diff(own) / side), 1).cumsum()]
        cuts.append(np.interp(np.arange(steps[-1] + 1), steps, own))
    check_memory("This total", 64 * len(cuts[0]) * len(cuts[1]), "Use coarser rasters.")
    (west, east), (south, north) = ((v[:-1], v[1:]) for v in cuts)
    parts = shapely.box(west, south[:, None], east, north[:, None]).ravel()
    shapely.prepare(shape)
    parts = parts[shapely.intersects(shape, parts)]
    is_cut = ~shapely.contains(shape, parts)
    parts[is_cut] = shapely.intersection(parts[is_cut], shape)
    parts = parts[shapely.area(parts) > 1e-9 * shapely.area(parts).max()]
    return shapely.get_coordinates(shapely.centroid(parts)), shapely.area(parts)


def _moved(shape: Any, source: str | None, target: str | None) -> Any:
    shapely = geo_library("shapely", "A polygon")
    dense = shapely.orient_polygons(shape.segmentize(_STRAIGHT * shape.length))
    return shapely.transform(dense, lambda x: reprojected(x, source, target))


def _area(shape: Any, own: str | None, data: Data) -> float:
    if not data.lonlat:
        return shape.area
    outline = _moved(shape, own, data.known_crs)
    return abs(parsed(data.known_crs).get_geod().geometry_area_perimeter(outline)[0]) / 1e6

"""Polygons: as masks, and as weighted points to average over."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxspec.data.crs import crs_of, is_geographic, parsed, reprojected
from jaxspec.data.frames import is_geopandas
from jaxspec.data.table import Data
from jaxspec.io.extras import geo_library
from jaxspec.numerics.checks import check_count, refuse_rows
from jaxspec.numerics.types import Given, Locations, Mask, Matrix, Vector

# For one polygon, however thin or scattered it is.
_MOST_NODES = 1_000_000


def shapes_in(polygons: Given, crs: str | None) -> Any:
    """Shapely's polygons, in this CRS."""
    if not is_geopandas(polygons):
        raise TypeError(f"polygons must be a GeoDataFrame, not {type(polygons).__name__}.")
    shapely = geo_library("shapely", "A polygon")
    shapes, own = np.asarray(polygons.geometry), crs_of(polygons)
    refuse_rows(~(shapely.area(shapes) > 0), "There is no polygon with an area", "Drop those rows.")
    return shapely.make_valid(shapely.transform(shapes, lambda x: reprojected(x, own, crs)))


def is_inside(polygons: Given, x: Locations, crs: str | None) -> Mask:
    shapely = geo_library("shapely", "A polygon")
    whole = shapely.union_all(shapes_in(polygons, crs))
    turns = (-360, 0, 360) if crs and is_geographic(crs) else (0,)
    return np.any([shapely.intersects_xy(whole, x[:, 0] + turn, x[:, 1]) for turn in turns], axis=0)


class Zones(NamedTuple):
    """Points in each polygon in turn, with weights that sum to one within each."""

    points: Locations
    weights: Vector
    starts: np.ndarray
    areas: pd.Series

    @classmethod
    def of(cls, polygons: Given, data: Data, num_points: int) -> "Zones":
        check_count("num_points", num_points)
        if data.x.shape[1] != 2:
            raise ValueError(f"Polygons need a fit in two coordinates, not {data.x.shape[1]}.")
        shapes = shapes_in(polygons, data.known_crs)
        each = [_grid_in(shape, num_points) for shape in shapes]
        weights = [np.cos(np.radians(data.lonlat * points[:, 1])) for points in each]
        areas = [_area(shape, data) for shape in shapes]
        return cls(
            np.vstack(each),
            np.hstack([own / own.sum() for own in weights]),
            np.cumsum([0, *map(len, each[:-1])]),
            pd.Series(areas, polygons.index),
        )

    def summary(self, mean: Vector, draws: Matrix, level: float) -> pd.DataFrame:
        """From the mean at the points, and joint draws there."""
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95, but got {level}.")
        mean, draws = (np.add.reduceat(v * self.weights, self.starts, -1) for v in (mean, draws))
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        found = {"": mean, "_sd": draws.std(0, ddof=1), "_lower": lower, "_upper": upper}
        return pd.DataFrame(
            {"area": self.areas}
            | {f"mean{name}": values for name, values in found.items()}
            | {f"total{name}": values * self.areas for name, values in found.items()}
        )


def _grid_in(shape: Any, count: int) -> Locations:
    low, high = np.reshape(shape.bounds, (2, 2))
    side = np.sqrt(max(shape.area / count, np.prod(high - low) / _MOST_NODES))
    counts = np.maximum(np.round((high - low) / side), 1)
    axes = [
        a + (b - a) * (np.arange(n) + 0.5) / n for a, b, n in zip(low, high, counts, strict=True)
    ]
    nodes = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
    inside = nodes[geo_library("shapely", "A polygon").intersects_xy(shape, *nodes.T)]
    return inside if len(inside) else np.array(shape.representative_point().coords)


def _area(shape: Any, data: Data) -> float:
    if not data.lonlat:
        return shape.area
    # Edges are straight in degrees, as the grid takes them.
    dense = geo_library("shapely", "A polygon").orient_polygons(shape.segmentize(0.1))
    return parsed(data.known_crs).get_geod().geometry_area_perimeter(dense)[0] / 1e6

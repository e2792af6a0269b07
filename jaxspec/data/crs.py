"""Coordinate reference systems, which are held as text."""

from functools import lru_cache
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxspec.arrays.checks import as_floats, refuse_rows
from jaxspec.arrays.types import Given, Locations
from jaxspec.data import cf
from jaxspec.data.frames import is_geopandas
from jaxspec.data.labels import east_first
from jaxspec.data.names import are_degrees
from jaxspec.io.options import geo_library, tell

DEGREES = "EPSG:4326"
_PLANAR = "--no-lonlat (in Python, lonlat=False)"


def parsed(crs: Any) -> Any:
    pyproj = geo_library("pyproj", "A coordinate reference system")
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise ValueError(f"{crs!r} is not a CRS. Give one such as 'EPSG:28992'.") from None


def as_text(crs: Any) -> str:
    """Its authority's code if it has one, and otherwise WKT."""
    return _as_text(parsed(crs))


@lru_cache(16)
def _as_text(crs: Any) -> str:
    code = crs.to_authority(min_confidence=100)
    return ":".join(code) if code else crs.to_wkt()


def as_output_crs(crs: str | None) -> str | None:
    """A CRS that may only be written to a file, which needs no check if none can be made."""
    return as_text(crs) if crs and find_spec("pyproj") else crs


def full_turn(crs: str | None) -> float | None:
    """For a geographic CRS, the circle of longitudes in its unit."""
    if crs == DEGREES:
        return 360.0
    if not crs or find_spec("pyproj") is None or not (system := parsed(crs)).is_geographic:
        return None
    return round(2 * np.pi / system.axis_info[0].unit_conversion_factor, 6)


def is_geographic(crs: str | None) -> bool:
    return full_turn(crs) is not None


def crs_of(values: Given) -> str | None:
    """What GeoPandas, rioxarray, the CF conventions or `read_table` recorded."""
    crs = None
    if is_geopandas(values):
        crs = values.crs
    elif isinstance(values, pd.DataFrame):
        has_geometry = set(values.attrs.get("geometry", ())) <= set(values.columns)
        crs = values.attrs.get("crs") if has_geometry else None
    elif isinstance(values, xr.DataArray | xr.Dataset | xr.Coordinates):
        parts = values.coords if isinstance(values, xr.DataArray) else values
        for part in parts.variables.values():
            if {"crs_wkt", "spatial_ref", "grid_mapping_name"} & set(part.attrs):
                crs = geo_library("pyproj", "A grid mapping").CRS.from_cf(part.attrs)
        mapping = getattr(values, "attrs", {}).get("grid_mapping")
        if crs is None and mapping and not are_degrees(list(values.dims)):
            raise ValueError(
                f"This grid has lost {mapping!r}, which held its CRS. Open its file with "
                "decode_coords='all'."
            )
    return None if crs is None else as_text(crs)


def in_crs_units(grid: Given) -> Any:
    """A projected grid with its axes in the unit of its CRS. Anything else is left alone."""
    if not isinstance(grid, cf.Grid) or not (axes := cf.horizontal_axes(grid)):
        return grid
    if (metres := cf.metres_per_unit(grid[axes[0]])) is None or (crs := crs_of(grid)) is None:
        return grid
    factor = metres / parsed(crs).axis_info[0].unit_conversion_factor
    scaled = {
        axis: (axis, factor * grid[axis].values, {"axis": way})
        for axis, way in zip(axes, "XY", strict=True)
    }
    return grid.assign_coords(scaled)


def settled(
    x: Given, own: str | None, crs: Any = None, lonlat: bool | None = None
) -> tuple[str | None, bool]:
    """The CRS of locations that have their `own` or are given one, and whether they are degrees.

    This is the one place that decides. Without a CRS or `lonlat`, the names of the columns do.
    """
    given = None if crs is None else as_text(crs)
    if own and given and not parsed(own).equals(given, ignore_axis_order=True):
        raise ValueError(f"crs is {given}, but the locations are in {own}. Leave crs out.")
    known, turn = own or given, full_turn(own or given)
    if turn not in (None, 360):
        raise ValueError(f"{known} is not in degrees. Reproject the locations, as to EPSG:4326.")
    if lonlat is None and not turn and _are_named_degrees(x, is_projected=bool(known)):
        if known:
            raise ValueError(
                f"The columns {list(x)} hold degrees, but {known} is projected. Leave the CRS out "
                f"or, if they are not degrees, give {_PLANAR}."
            )
        lonlat = True
    if lonlat and known and not turn:
        raise ValueError(f"lonlat means degrees, but {known} is projected. Leave lonlat out.")
    if (lonlat or turn) and isinstance(x, pd.DataFrame) and x.shape[1] > 2:
        raise ValueError(
            f"Longitude and latitude are two dimensions, but the locations are {list(x)}. Give the "
            f"others as a time or as covariates, or project them. For a plane, give {_PLANAR}."
        )
    return known, bool(lonlat or turn)


def _are_named_degrees(x: Given, is_projected: bool) -> bool:
    if not isinstance(x, pd.DataFrame) or not are_degrees(list(x)):
        return False
    largest = np.abs(as_floats("x", east_first(x).iloc[:, :2])).max(axis=1)
    if (is_beyond := 2 * (largest > 360).sum() > len(largest)) and not is_projected:
        tell(f"The columns {list(x)} are too large for degrees, so they were taken as a plane.")
    return not is_beyond


def check_comparable(source: str | None, target: str | None) -> None:
    """Refuse locations in degrees, if the data are not known to be anywhere."""
    if source and not target and is_geographic(source):
        raise ValueError(
            f"These locations are in degrees ({source}), but the data were not known to be. Give "
            "the data their crs, or lonlat."
        )


def reprojected(
    x: Locations, source: str | None, target: str | None, strictly: bool = True
) -> Locations:
    """With its first two columns, east and north, in another CRS. An unknown one is the same.

    A place that the `target` cannot hold is an error or, if not `strictly`, infinite.
    """
    check_comparable(source, target)
    if not source or not target or source == target:
        return x
    moved = np.column_stack([*_transformer(source, target).transform(*x.T[:2]), x[:, 2:]])
    is_lost = strictly & ~np.isfinite(moved).all(1)
    refuse_rows(is_lost, f"{target} cannot hold the locations", "Check the CRS.")
    return moved


@lru_cache(16)
def _transformer(source: str, target: str) -> Any:
    return geo_library("pyproj", "Reprojecting").Transformer.from_crs(
        source, target, always_xy=True
    )

"""Coordinate reference systems, which are held as text."""

from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxspec.data.frames import is_geopandas
from jaxspec.io.extras import geo_library
from jaxspec.numerics.checks import refuse_rows
from jaxspec.numerics.types import Given, Locations

DEGREES = "EPSG:4326"


def parsed(crs: Any) -> Any:
    pyproj = geo_library("pyproj", "A coordinate reference system")
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise ValueError(f"{crs!r} is not a CRS. Give one such as 'EPSG:28992'.") from None


def as_text(crs: Any) -> str:
    """Its authority's code if it has one, and otherwise WKT."""
    code = (found := parsed(crs)).to_authority(min_confidence=100)
    return ":".join(code) if code else found.to_wkt()


def as_label(crs: str | None) -> str | None:
    """A CRS that may only be written to a file, which needs no check if none can be made."""
    return as_text(crs) if crs and find_spec("pyproj") else crs


def is_geographic(crs: str) -> bool:
    return crs == DEGREES or (find_spec("pyproj") is not None and parsed(crs).is_geographic)


def crs_of(values: Given) -> str | None:
    """What GeoPandas, rioxarray, the CF conventions or `read_table` recorded."""
    found = None
    if is_geopandas(values):
        found = values.crs
    elif isinstance(values, pd.DataFrame):
        crs, columns = values.attrs.get("crs"), values.attrs.get("geometry", ())
        found = crs if set(columns) <= set(values.columns) else None
    elif isinstance(values, xr.DataArray | xr.Dataset | xr.Coordinates):
        parts = values.coords if isinstance(values, xr.DataArray) else values
        found = next(
            filter(None, (part.attrs.get("crs_wkt") for part in parts.variables.values())), None
        )
    return None if found is None else as_text(found)


def settled(own: str | None, crs: Any, lonlat: bool) -> tuple[str | None, bool]:
    """The CRS of data that have their `own` or are given one, and whether they are on a sphere."""
    given = None if crs is None else as_text(crs)
    if own and given and not parsed(own).equals(given, ignore_axis_order=True):
        raise ValueError(f"crs is {given}, but the locations are in {own}. Leave crs out.")
    if (found := own or given) is None:
        return None, lonlat
    if lonlat and not is_geographic(found):
        raise ValueError(f"lonlat means degrees, but {found} is projected. Leave lonlat out.")
    return found, is_geographic(found)


def reprojected(x: Locations, source: str | None, target: str | None) -> Locations:
    """With its first two columns, east and north, in another CRS. An unknown one is the same."""
    if source and not target and is_geographic(source):
        raise ValueError(
            f"These locations are in degrees ({source}), but the data were not known to be. Give "
            "the data their crs, or lonlat."
        )
    if not source or not target or source == target:
        return x
    move = geo_library("pyproj", "Reprojecting").Transformer.from_crs(
        source, target, always_xy=True
    )
    moved = np.column_stack([*move.transform(x[:, 0], x[:, 1]), x[:, 2:]])
    refuse_rows(~np.isfinite(moved).all(1), f"{target} cannot hold the locations", "Check the CRS.")
    return moved

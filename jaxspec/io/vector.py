"""Points and polygons in GIS files, through GeoPandas and GDAL."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxspec.io.atomic import replacing
from jaxspec.io.extras import geo_library
from jaxspec.io.options import MAX_BYTES, MAX_CELLS, check_size, tell

DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON", ".shp": "ESRI Shapefile"}
# GDAL opens much else, some of which points to other files or hosts.
_BEGINNINGS = re.compile(rb"SQLite format 3|\x00\x00\x27\x0a|(\xef\xbb\xbf)?\s*\{")
_PURPOSE = "A GeoPackage, GeoJSON or shapefile, unless you save it as CSV,"


def is_vector(path: Path) -> bool:
    with path.open("rb") as file:
        return bool(_BEGINNINGS.match(file.read(200)))


def read_shapes(path: Path) -> Any:
    """The one layer of the file, as a GeoDataFrame."""
    check_size(path, path.stat().st_size, MAX_BYTES, "bytes")
    pyogrio, geopandas = (geo_library(name, _PURPOSE) for name in ("pyogrio", "geopandas"))
    try:
        if not is_vector(path):
            raise ValueError(f"{path} is not a GeoPackage, GeoJSON or shapefile.")
        layers = [name for name, kind in pyogrio.list_layers(path) if kind]
        if len(layers) != 1:
            raise ValueError(f"{path} must have one layer of shapes, but has {layers}.")
        about = pyogrio.read_info(path, layers[0], force_feature_count=True)
        check_size(path, about["features"] * (len(about["fields"]) + 2), MAX_CELLS, "cells")
        return geopandas.read_file(path, layer=layers[0], engine="pyogrio")
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise ValueError(
            f"{path} is not a whole GeoPackage, GeoJSON or shapefile: {error}"
        ) from None


def read_points(path: Path) -> pd.DataFrame:
    """The attributes, and the coordinates as `x` and `y`, or else `geometry_x` and `geometry_y`."""
    shapes = read_shapes(path)
    if kinds := set(shapes.geom_type.dropna()) - {"Point"}:
        raise ValueError(f"{path} has a {kinds.pop()}, where a table needs points.")
    table = pd.DataFrame(shapes.drop(columns=shapes.geometry.name))
    axes = {name: getattr(shapes.geometry, name) for name in "xyz"[: 2 + shapes.has_z.all()]}
    is_free = all(
        name not in table or np.allclose(pd.to_numeric(table[name], errors="coerce"), values, 1e-9)
        for name, values in axes.items()
    )
    table = table.assign(**{name if is_free else f"geometry_{name}": v for name, v in axes.items()})
    geometry = ("x", "y") if is_free else ("geometry_x", "geometry_y")
    table.attrs = {"geometry": geometry, "crs": shapes.crs and shapes.crs.to_wkt()}
    return table


def check_output(path: Path, crs: str | None) -> None:
    geo_library("geopandas", f"Writing {path}")
    if crs is None and path.suffix.lower() == ".geojson":
        raise ValueError("GeoJSON is in degrees, so it needs --crs. Or write CSV or a GeoPackage.")


def as_points(table: pd.DataFrame, east: pd.Series, north: pd.Series, crs: str | None) -> Any:
    geopandas = geo_library("geopandas", _PURPOSE)
    points = geopandas.GeoSeries.from_xy(east, north, crs=crs)
    return geopandas.GeoDataFrame(
        table.rename(columns={"geometry": "input_geometry"}), geometry=points
    )


def write_shapes(shapes: Any, path: Path) -> None:
    driver = DRIVERS[path.suffix.lower()]
    shapes = shapes.to_crs("EPSG:4326") if driver == "GeoJSON" else shapes
    # A GeoPackage takes a column of this name for its own key.
    shapes = shapes.rename(
        columns=lambda name: f"input_{name}" if str(name).lower() in ("fid", "") else name
    )
    if shapes.crs is None:
        tell(f"{path} has no CRS, so a GIS cannot place it. Give --crs.")
    with tempfile.TemporaryDirectory() as folder:
        shapes.to_file(Path(folder, path.name), driver=driver, engine="pyogrio", index=False)
        # A shapefile is several files, which replace the old ones only once all are whole.
        for part in Path(folder).iterdir():
            with replacing(path.with_name(part.name)) as scratch:
                scratch.write_bytes(part.read_bytes())

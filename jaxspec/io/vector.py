"""Points and polygons in GIS files, through GeoPandas and GDAL."""

import re
import shutil
import sqlite3
import warnings
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from jaxspec.io.atomic import MAKER, SHAPEFILE_PARTS, not_ours, replacing
from jaxspec.io.labels import free_names
from jaxspec.io.options import check_size, geo_library, option, reading, tell

DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON", ".shp": "ESRI Shapefile"}
# How our three formats begin. GDAL opens many others, some of which point to other files or hosts.
GIS_FILE = rb"SQLite format 3|\x00\x00\x27\x0a|(\xef\xbb\xbf)?\s*\{"
PARQUET = b"PAR1"
_MARK = {"maker": MAKER}
_PURPOSE = "A GeoPackage, GeoJSON, GeoParquet or shapefile, unless you save it as CSV,"


def begins_with(path: Path, pattern: bytes) -> bool:
    with path.open("rb") as file:
        return bool(re.match(pattern, file.read(200)))


def _for_gdal(path: Path) -> str:
    """pyogrio takes a bare path for a URL, and cuts it at "!" or ";". A prefix prevents that."""
    if not _is_package(path):
        return f"/vsisubfile/0,{path}"
    # Only under its own prefix does a GeoPackage show edits that are still in its journal.
    return 'GPKG:"{}"'.format(re.sub(r'["\\]', r"\\\g<0>", str(path)))


def read_shapes(path: Path, layer: str | None = None) -> Any:
    """The one layer of the file, or the one that is named, as a GeoDataFrame."""
    check_size(path, path.stat().st_size, "bytes")
    pyogrio, geopandas = (geo_library(name, _PURPOSE) for name in ("pyogrio", "geopandas"))
    if begins_with(path, PARQUET):
        exact = {"integer_object_nulls": True}
        shapes = geopandas.read_parquet(path.absolute(), to_pandas_kwargs=exact)
        return shapes if "geometry" in shapes else shapes.rename_geometry("geometry")
    if not begins_with(path, GIS_FILE):
        raise ValueError(f"{path} is not a GeoPackage, GeoJSON, GeoParquet or shapefile.")
    source, errors = _for_gdal(path), pyogrio.errors
    with reading(path, "a GIS file", errors.DataSourceError, errors.DataLayerError):
        layers = [name for name, kind in pyogrio.list_layers(source) if kind]
        if len(layers := [layer] if layer in layers else layers) != 1:
            raise ValueError(
                f"{path} must have one layer of shapes, but has {layers}. For a table, name one "
                f"with {option('sheet')}."
            )
        about = pyogrio.read_info(source, layers[0], force_feature_count=True)
        check_size(path, about["features"] * (len(about["fields"]) + 2), "cells")
        shapes = pyogrio.read_dataframe(source, layers[0])
        # Integers with blanks among them come as floats, which round long ids. Arrow keeps them.
        for name in about["fields"][about["dtypes"] == "int64"]:
            if shapes[name].hasnans:
                _, exact = pyogrio.read_arrow(source, layers[0], columns=[name])
                shapes[name] = pd.array(exact[name].to_pylist(), "Int64")
    return shapes


def read_points(path: Path, layer: str | None = None) -> pd.DataFrame:
    """The attributes, and the coordinates as `x` and `y`, or else `geometry_x` and `geometry_y`."""
    shapes = read_shapes(path, layer)
    if kinds := set(shapes.geom_type.dropna()) - {"Point"}:
        raise ValueError(f"{path} has a {kinds.pop()}, where a table needs points.")
    table = pd.DataFrame(shapes.drop(columns=shapes.geometry.name))
    axes = {name: getattr(shapes.geometry, name) for name in "xyz"[: 2 + shapes.has_z.all()]}
    # A column with an axis's name may be replaced only if it holds the same numbers.
    given = {name: pd.to_numeric(table[name], errors="coerce") for name in axes if name in table}
    is_free = all(np.allclose(v, axes[name], 1e-9, equal_nan=True) for name, v in given.items())
    table = table.assign(**{name if is_free else f"geometry_{name}": v for name, v in axes.items()})
    geometry = ("x", "y") if is_free else ("geometry_x", "geometry_y")
    table.attrs = {"geometry": geometry, "crs": shapes.crs and shapes.crs.to_wkt()}
    return table


def check_output(path: Path, crs: str | None) -> None:
    """Refuse now what `write_shapes` could not write, or could not without a loss."""
    pyogrio, driver = geo_library("pyogrio", f"Writing {path}"), DRIVERS[path.suffix.lower()]
    if crs is None and driver == "GeoJSON":
        raise ValueError("GeoJSON is in degrees, so it needs --crs. Or write CSV or a GeoPackage.")
    if driver == "ESRI Shapefile" and path.suffix != ".shp":
        raise ValueError(f"GDAL writes a shapefile's suffixes in lower case. Use {path.stem}.shp.")
    if driver == "ESRI Shapefile" and not path.exists():
        for part in filter(Path.exists, map(path.with_suffix, SHAPEFILE_PARTS)):
            raise not_ours(part)
    if not _is_package(path):
        return
    if Path(f"{path}-wal").exists():
        raise OSError(f"{path} is open in another program. Close it there first.")
    with closing(sqlite3.connect(path)) as package:
        layers = package.execute("SELECT table_name, data_type FROM gpkg_contents").fetchall()
    for name, kind in (each for each in layers if each[0].casefold() == _layer(path).casefold()):
        mark = kind == "features" and pyogrio.read_info(_for_gdal(path), name)["layer_metadata"]
        if kind != "features" or (len(layers) > 1 and mark != _MARK):
            raise not_ours(f"The layer {name!r} of {path}")


def _layer(path: Path) -> str:
    """Our layer has the file's name, with a prefix if a GeoPackage forbids how that begins."""
    return re.sub(r"^(?=[^\w ]|gpkg|sqlite_)", "layer_", path.stem)


def _is_package(path: Path) -> bool:
    return path.suffix.lower() == ".gpkg" and path.is_file() and begins_with(path, GIS_FILE)


def write_shapes(shapes: Any, path: Path) -> None:
    """In a GeoPackage they are the layer of the file's name, and any others stay."""
    check_output(path, shapes.crs)
    driver = DRIVERS[path.suffix.lower()]
    shapes = shapes.to_crs("EPSG:4326") if driver == "GeoJSON" else shapes
    # GDAL ignores the case of names, and a GeoPackage keeps some for itself.
    table = shapes.drop(columns="geometry")
    table.columns = free_names(table.columns, ["fid", "geom", "geometry"])
    shapes = type(shapes)(table, geometry=shapes.geometry.array)
    if shapes.crs is None:
        tell(f"{path} has no CRS, so a GIS cannot place it. Give --crs.")
    options = {"layer": _layer(path)} | ({"layer_metadata": _MARK} if driver == "GPKG" else {})
    # pyogrio would cut a path at "!" or ";", so it works under a plain name elsewhere.
    with replacing(path) as scratch, TemporaryDirectory() as folder:
        draft = Path(folder, f"draft{path.suffix}")
        if _is_package(path):
            shutil.copyfile(path, draft)
        # On a full disk GDAL warns of every value, which would bury the error.
        with warnings.catch_warnings(record=True) as held:
            shapes.to_file(draft, driver, engine="pyogrio", index=False, **options)
        _check_whole(draft, shapes, _layer(path) if driver == "GPKG" else None)
        for part in Path(folder).iterdir():
            shutil.move(part, scratch.with_suffix(part.suffix))
    for warning in held:
        warnings.warn(warning.message, stacklevel=2)


def _check_whole(draft: Path, shapes: Any, layer: str | None) -> None:
    """GDAL may report success when the disk is full, so what it wrote is read back."""
    pyogrio = geo_library("pyogrio", _PURPOSE)
    written = pyogrio.read_dataframe(draft, layer)
    # A cut shapefile opens, but lacks places, columns or its CRS. A GeoPackage lacks its index.
    if (
        len(written.bounds.dropna()) < len(shapes.bounds.dropna())
        or written.size < shapes.size
        or (shapes.crs and not written.crs)
        or (layer and not pyogrio.read_info(draft, layer)["capabilities"]["fast_spatial_filter"])
    ):
        raise OSError("the file came out incomplete")

"""A path is a path, whatever it would mean in a URL, a pattern or a shell."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxspec as js
from jaxspec.io import raster, vector
from jaxspec.io.delimited import write_csv

TABLE = pd.DataFrame({"z": [1.5, 2.5, 4.5], "x": [1.0, 2, 3], "y": [4.0, 5, 7]})
POINTS = gpd.GeoDataFrame(TABLE[["z"]], geometry=gpd.points_from_xy(TABLE.x, TABLE.y), crs=4326)
NAMES = ["!a;b", "gpkg.zip!b", "~", "é #%20[*]?,'$HOME", 'zip:a:"b']


@pytest.fixture(params=NAMES if os.name == "posix" else NAMES[:3])
def stem(request, tmp_path, monkeypatch):
    """A relative path, with the odd name for both its folder and its file."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    Path(request.param).mkdir()
    return Path(request.param, request.param)


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp"])
def test_points(stem, suffix):
    for _ in range(2):
        vector.write_shapes(POINTS, path := Path(f"{stem}.{suffix}"))
    pd.testing.assert_frame_equal(table := js.read_table(path), TABLE)
    assert "WGS 84" in table.attrs["crs"]


@pytest.mark.parametrize(
    "write",
    [
        lambda path: write_csv(TABLE, path),
        lambda path: path.write_bytes(TABLE.to_parquet()),
        lambda path: TABLE.to_excel(path.absolute(), index=False),
    ],
)
def test_tables(stem, write):
    write(path := Path(f"{stem}.xlsx"))
    pd.testing.assert_frame_equal(js.read_table(path), TABLE)


@pytest.mark.parametrize(
    ("suffix", "write"), [("tif", raster.write_geotiff), ("nc", raster.write_netcdf)]
)
def test_rasters(stem, suffix, write):
    grid = xr.Dataset({"mean": (("y", "x"), [[1.0, 2], [3, 4]])}, {k: [5.0, 7] for k in "xy"})
    write(grid, ("x", "y"), "EPSG:28992", path := Path(f"{stem}.{suffix}"))
    np.testing.assert_array_equal(raster.read_raster(path).sortby("y"), grid["mean"])


def test_a_geopackage_that_is_open_shows_its_edits(tmp_path):
    POINTS.to_file(path := tmp_path / "a.gpkg")
    with closing(sqlite3.connect(path, isolation_level=None)) as package:
        package.execute("PRAGMA journal_mode=wal")
        package.execute("DELETE FROM a WHERE fid = 1")
        assert js.read_table(path)["z"].tolist() == [2.5, 4.5]

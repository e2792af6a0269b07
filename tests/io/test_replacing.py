"""What was there before survives, unless the user named it or jaxspec wrote it."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
import xarray as xr

from jaxspec.io.atomic import replacing, together
from jaxspec.io.delimited import write_csv
from jaxspec.io.raster import write_geotiff
from jaxspec.io.vector import write_shapes


def points(east, crs=28992):
    return gpd.GeoDataFrame(geometry=gpd.GeoSeries.from_xy([east], [2], crs=crs))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def write_all(folder):
    with together():
        for name in "abc":
            with replacing(folder / name) as scratch:
                scratch.write_text("new")


def test_files_are_replaced_together_or_not_at_all(tmp_path, monkeypatch):
    for name in ("a", "a.aux.xml", "c"):
        (tmp_path / name).write_text("old")
    before, replace, calls = contents(tmp_path), Path.replace, []

    def fail_once(path, target):
        calls.append(target)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", fail_once)
    with pytest.raises(KeyboardInterrupt):
        write_all(tmp_path)
    assert contents(tmp_path) == before
    write_all(tmp_path)
    assert contents(tmp_path) == dict.fromkeys("abc", b"new")


def test_a_mode_and_a_link_survive(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "map.csv").symlink_to("real")
    write_csv(pd.DataFrame({"mean": [1]}), tmp_path / "map.csv")
    assert (tmp_path / "real").read_text() == "mean\n1\n"
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600


def test_only_an_ordinary_file_is_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="not an ordinary file"):
        write_csv(pd.DataFrame({"mean": [1]}), tmp_path / "pipe")


def test_stale_sidecars_go(tmp_path):
    old = xr.Dataset({"mean": (("y", "x"), np.ones((16, 16)))}, {k: np.arange(16.0) for k in "xy"})
    write_geotiff(old, ("x", "y"), "EPSG:28992", tif := tmp_path / "map.tif")
    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open(tif, "r+") as file:
        file.build_overviews([4])
    with rasterio.open(tif) as file:
        file.stats()
    write_geotiff(2 * old, ("x", "y"), "EPSG:28992", tif)
    assert list(contents(tmp_path)) == ["map.tif"]

    write_shapes(points(1), tmp_path / "map.shp")
    with pytest.warns(UserWarning, match="(?i)crs"):
        write_shapes(points(1, None), tmp_path / "map.shp")
    assert gpd.read_file(tmp_path / "map.shp").crs is None


def test_a_new_shapefile_takes_over_no_file(tmp_path):
    (tmp_path / "map.dbf").write_text("my table")
    with pytest.raises(FileExistsError, match=r"map\.dbf"):
        write_shapes(points(1), tmp_path / "map.shp")


def test_other_layers_of_a_geopackage_survive(tmp_path):
    path, transform = tmp_path / "project.gpkg", rasterio.Affine(1, 0, 5, 0, -1, 9)
    with rasterio.open(
        path, "w", "GPKG", 4, 4, 1, 28992, transform, "uint8", RASTER_TABLE="air"
    ) as file:
        file.write(np.ones((1, 4, 4), "uint8"))
    write_shapes(points(1), path)
    points(7).to_file(path, layer="roads")
    write_shapes(points(3), path)
    found = {
        name: gpd.read_file(path, layer=name).geometry.x[0] for name, _ in pyogrio.list_layers(path)
    }
    assert found == {"roads": 7, "project": 3}
    with closing(sqlite3.connect(path)) as package:
        assert package.execute("SELECT count(*) FROM air").fetchone() == (1,)

    points(9).to_file(path, layer="project")
    with pytest.raises(FileExistsError, match="layer 'project'"):
        write_shapes(points(3), path)


def test_a_geotiff_keeps_a_crs_that_needs_a_sidecar(tmp_path):
    grid = xr.Dataset({"mean": (("y", "x"), np.eye(2))}, {k: [0.0, 1.0] for k in "xy"})
    write_geotiff(grid, ("x", "y"), "+proj=healpix", tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        assert "healpix" in file.crs.to_proj4()


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp"])
def test_a_row_without_a_place_is_no_sign_of_a_cut_file(suffix, tmp_path):
    write_shapes(points(1).reindex([0, 1]), tmp_path / f"map.{suffix}")
    assert len(gpd.read_file(tmp_path / f"map.{suffix}")) == 2

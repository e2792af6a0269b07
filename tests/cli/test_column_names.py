"""Every format holds the results under their own names, whatever the input's columns are called."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

from jaxspec.cli.layout import writer
from jaxspec.cli.places import Places

pytestmark = pytest.mark.filterwarnings("ignore:.*(launder|truncated)")

NAMES = [
    ("mean", "input_mean", "Mean"),
    ("geometry", "input_geometry", "fid"),
    ("target", "spatial_ref", "band"),
    ("variable", "b", "x"),
    ("a/b", "a_b", "."),
    ("", "a\0b", 'two\n"lines"'),
    ("ééééééééééé", "éééééééééééé", "geom"),
]
PLACES = np.array([[0.0, 1, 2, 0, 1, 2], [5, 5, 5, 7, 7, 7], [3] * 6]).T
RESULTS = pd.DataFrame({"mean": np.arange(6.0), "sd": 0.5})


def write(names, path, shift=0):
    table = pd.DataFrame(PLACES + shift, columns=names)
    given = pd.concat([table, table.iloc[:, :1]], axis=1)
    writer(Places(given, table.iloc[:, :2], "EPSG:28992", table.iloc[:, 2]), path)(RESULTS)


@pytest.mark.parametrize("suffix", ["csv", "gpkg", "geojson", "shp"])
@pytest.mark.parametrize("names", NAMES)
def test_tables_and_points(names, suffix, tmp_path):
    write(names, path := tmp_path / f"map.{suffix}")
    table = pd.read_csv(path) if suffix == "csv" else gpd.read_file(path, ignore_geometry=True)
    pd.testing.assert_frame_equal(table.iloc[:, 4:], RESULTS)
    np.testing.assert_array_equal(table.iloc[:, :3], PLACES)


@pytest.mark.parametrize("names", NAMES)
def test_grids(names, tmp_path):
    write(names, tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        assert next(file.sample([(1, 7)])).tolist() == [4, 0.5]
    scatter = np.random.default_rng(0).random(PLACES.shape)
    for shift, shape in [(0, (1, 2, 3)), (scatter, (6,))]:
        write(names, tmp_path / "map.nc", shift)
        with xr.open_dataset(tmp_path / "map.nc") as file:
            np.testing.assert_array_equal(file["mean"], np.arange(6).reshape(shape))
            assert len(file.coords) == 4

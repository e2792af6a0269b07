"""CRSs, rasters and polygons follow their conventions, with pyproj and GDAL as the judges."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from jaxspec.data.crs import crs_of
from jaxspec.data.rasters import at_places
from jaxspec.data.table import Data
from jaxspec.data.targets import locations
from jaxspec.data.zones import Zones, is_inside
from jaxspec.io.raster import read_raster

RNG, UTM = np.random.default_rng(0), "EPSG:32631"
METRES = pd.DataFrame({"x": RNG.uniform(4e5, 5e5, 9), "y": RNG.uniform(5.5e6, 5.6e6, 9)})
POINTS, Z = gpd.GeoSeries.from_xy(METRES.x, METRES.y, crs=UTM), RNG.normal(size=9)
DEGREES = POINTS.to_crs(4326).get_coordinates().set_axis(["lon", "lat"], axis=1)


def cf_grid(unit="m"):
    mapping = pyproj.CRS(UTM).to_cf()
    del mapping["crs_wkt"]
    size = {"m": 1, "km": 1000}[unit]
    coords = {
        "row": ("row", np.array([5.525e6, 5.575e6]) / size, {"axis": "Y", "units": unit}),
        "col": ("col", np.array([4.25e5, 4.75e5]) / size, {"axis": "X", "units": unit}),
        "crs": ((), 0, mapping),
    }
    return xr.DataArray([[1.0, 2.0], [3.0, 4.0]], coords, ("row", "col"), name="a")


@pytest.mark.parametrize("unit", ["m", "km"])
def test_a_cf_grid_brings_its_crs_axes_and_units(unit):
    grid = cf_grid(unit)
    expected = 1 + (METRES.x > 4.5e5) + 2 * (METRES.y > 5.55e6)
    for covariates in (grid, grid.to_dataset().reset_coords("crs")):
        assert_array_equal(Data.of(DEGREES, Z, covariates).covariates[:, 0], expected)
    assert_allclose(locations(Data.of(POINTS, Z), grid)[1], [4.75e5, 5.525e6], atol=1e-3)
    assert_allclose(Data.of(grid.coords, grid).x[1], [4.75e5, 5.525e6])
    assert pyproj.CRS(crs_of(grid)).utm_zone == "31N"


def test_targets_named_as_degrees_are_reprojected():
    assert_allclose(locations(Data.of(METRES, Z, crs=UTM), DEGREES[["lat", "lon"]]), METRES)


def test_points_keep_east_and_north_without_a_crs():
    data = Data.of(METRES.set_axis(["easting", "northing"], axis=1).iloc[:, ::-1], Z)
    assert_allclose(locations(data, POINTS), data.x)
    box = gpd.GeoSeries([shapely.box(4e5, 5.5e6, 4.2e5, 5.6e6)])
    assert_allclose(locations(data, Zones.of(box, data, 50, None).points).mean(0), [5.55e6, 4.1e5])


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (POINTS.to_crs(4807), {}, "not in degrees"),
        (DEGREES, {"crs": UTM}, "hold degrees"),
        (DEGREES.assign(depth=Z), {}, "lonlat=False"),
        (METRES, {"crs": "EPSG:4326"}, "not a longitude"),
        (
            METRES,
            {"covariates": xr.DataArray(np.eye(2), {"lat": [0, 1], "lon": [0, 1]})},
            "in degrees",
        ),
    ],
)
def test_degrees_and_metres_are_never_mixed(x, options, message):
    with pytest.raises(ValueError, match=message):
        Data.of(x, Z, **options)


@pytest.mark.parametrize("turn", [90, 30])
def test_a_rotated_raster_is_refused(turn, tmp_path):
    transform = rasterio.Affine(10, 0, 4e5, 0, -10, 5.5e6) @ rasterio.Affine.rotation(turn)
    with rasterio.open(
        tmp_path / "a.tif", "w", "GTiff", 4, 3, 1, UTM, transform, "float64"
    ) as file:
        file.write(np.ones((1, 3, 4)))
    with pytest.raises(ValueError, match="rotated"):
        read_raster(tmp_path / "a.tif")
    with pytest.raises(ValueError, match="rotated"):
        Data.of(POINTS, Z, rioxarray.open_rasterio(tmp_path / "a.tif"))


@pytest.mark.parametrize(
    "cells", [[358.5, 359.5, 0.5, 1.5], [0.5, 1.5, 358.5, 359.5], [-1.5, -0.5, 0.5, 1.5]]
)
def test_a_raster_across_the_cut_ends_at_its_cells(cells):
    grid = xr.DataArray([np.mod(cells, 360)] * 2, {"lat": [0.5, 1.5], "lon": cells}, name="a")
    places = pd.DataFrame({"lon": [-1.9, 359.9, 0.1, 361.9, 2.1, 180, -2.1], "lat": 1.0})
    found = at_places(grid, places, "EPSG:4326")["a"]
    assert_array_equal(found, [358.5, 359.5, 0.5, 1.5, np.nan, np.nan, np.nan])


def test_cells_are_those_that_gdal_reads(tmp_path):
    axes = {"y": np.arange(95.0, 0, -10), "x": np.arange(5.0, 100, 10)}
    xr.DataArray(RNG.random((10, 10)), axes).rio.write_crs(UTM).rio.to_raster(tmp_path / "a.tif")
    places = pd.DataFrame(RNG.integers(1, 20, (50, 2)) * 5.0, columns=["x", "y"])
    with rasterio.open(tmp_path / "a.tif") as file:
        expected = np.ravel(list(file.sample(places.to_numpy())))
    assert_array_equal(
        at_places({"a": read_raster(tmp_path / "a.tif")}, places, UTM)["a"], expected
    )


@pytest.mark.parametrize(
    ("outline", "area"),
    [
        (shapely.Polygon([(0, 0), (4, 2), (4, 0), (0, 2)]), 4),
        (shapely.Polygon([(0, 0), (4, 0), (4, 2), (9, 9), (4, 2), (0, 2)]), 8),
        (shapely.MultiPolygon([shapely.box(0, 0, 2, 2), shapely.box(1, 0, 3, 2)]), 6),
    ],
    ids=["crossed", "spiked", "overlapping"],
)
def test_an_invalid_outline_has_the_area_that_it_encloses(outline, area):
    assert Zones.of(gpd.GeoSeries([outline]), Data.of(METRES, Z), 20, None).areas[
        0
    ] == pytest.approx(area)


@pytest.mark.parametrize(
    ("crs", "centre"), [("+proj=laea +lon_0=180 +lat_0=-17", (180, -17)), ("EPSG:6931", (0, 90))]
)
def test_a_projected_polygon_may_hold_the_date_line_or_a_pole(crs, centre):
    square = gpd.GeoSeries([shapely.box(-1e5, -1e5, 1e5, 1e5)], crs=crs)
    zones = Zones.of(square, Data.of(DEGREES, Z), 100, None)
    assert zones.areas[0] == pytest.approx(40_000, rel=1e-4)
    assert_allclose(zones.weights, 0.01, rtol=1e-3)
    assert is_inside(square, np.array([centre, (0, -17)]), "EPSG:4326").tolist() == [True, False]

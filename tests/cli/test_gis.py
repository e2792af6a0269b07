"""Places in and out of GIS files, with GDAL as the judge."""

import sys
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray  # noqa: F401 (adds .rio)
import shapely
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose

import jaxspec as js
from jaxspec.cli.layout import writer
from jaxspec.cli.main import main
from jaxspec.cli.places import Places
from jaxspec.data.zones import Zones
from jaxspec.model.options import Options
from jaxspec.workflow.fitting import read

pytestmark = pytest.mark.filterwarnings("ignore::jaxspec.ConvergenceWarning")

RNG, GRID = np.random.default_rng(0), "EPSG:28992"
EAST, NORTH = (np.array([180_000, 330_000]) + 1000 * RNG.random((40, 2))).T
Z = np.sin(EAST / 200) + (NORTH - 330_000) / 300 + 0.1 * RNG.normal(size=40)
POINTS = gpd.GeoDataFrame({"z": Z}, geometry=gpd.points_from_xy(EAST, NORTH), crs=GRID)
BOX = gpd.GeoDataFrame(
    {"name": ["=field"]}, geometry=[shapely.box(180_150, 330_150, 180_650, 330_450)], crs=GRID
)
CELLS = "--spacing 100 --bounds 180000 181000 330000 330500"
QUICK = "--kernel exponential --method laplace --max-draws 20 -q"


def run(command, status=0):
    result = CliRunner().invoke(main, command.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.stderr


@pytest.fixture(scope="module")
def fitted():
    return js.fit(
        POINTS, POINTS["z"], kernel="exponential", method="laplace", max_draws=20, progress=False
    )


@pytest.fixture(autouse=True)
def fit(fitted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted.save("fit.nc")
    return js.load("fit.nc")


def test_every_spatial_output_has_its_place(fit):
    expected = fit.predict([[180_300, 330_100]]).mean
    for name, layer in [("map.tif", "map.tif"), ("map.nc", "netcdf:map.nc:mean")]:
        run(f"predict fit.nc {CELLS} -o {name}")
        with rasterio.open(layer) as raster:
            assert raster.crs.to_epsg() == 28992
            assert_allclose(raster.bounds, [179_950, 329_950, 181_050, 330_550])
            assert_allclose(next(raster.sample([(180_300, 330_100)]))[0], expected)
    for name in ("map.gpkg", "map.geojson", "map.shp"):
        run(f"predict fit.nc {CELLS} -o {name}")
        written = gpd.read_file(name).to_crs(GRID)
        assert_allclose(
            written["mean"][written.distance(shapely.Point(180_300, 330_100)) < 0.1], expected
        )


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.geojson", "a.parquet"])
def test_points_are_read_with_their_crs_and_targets_are_reprojected(name, fit):
    points = POINTS.to_crs(4326) if name == "a.geojson" else POINTS
    (points.to_parquet if name == "a.parquet" else points.to_file)(name)
    table = js.read_table(name)
    data = read(Options(), table[["x", "y"]], table["z"])[1]
    assert (data.crs, data.lonlat) == (points.crs.to_string(), name == "a.geojson")
    run(f"predict fit.nc {name} -o map.csv")
    expected = fit.predict(np.column_stack([EAST, NORTH])).mean
    assert_allclose(pd.read_csv("map.csv")["mean"], expected, atol=1e-4)
    assert_allclose(fit.predict(points).mean, expected, atol=1e-4)


def test_a_template_in_degrees_and_a_mask(fit):
    west, south, east, north = POINTS.to_crs(4326).total_bounds
    axes = {"y": np.linspace(north, south, 12), "x": np.linspace(west, east, 9)}
    xr.DataArray(np.ones((12, 9)), axes).rio.write_crs(4326).rio.to_raster("like.tif")
    BOX.to_file("box.gpkg")
    run("predict fit.nc --like like.tif --mask box.gpkg -o map.tif")
    with rasterio.open("map.tif") as ours, rasterio.open("like.tif") as theirs:
        assert (ours.crs, ours.shape) == (theirs.crs, theirs.shape)
        assert ours.transform.almost_equals(theirs.transform, 1e-9)
        found = ours.read(1).ravel()
    cells = gpd.GeoSeries.from_xy(
        *(v.ravel() for v in np.meshgrid(axes["x"], axes["y"])), crs=4326
    ).to_crs(GRID)
    expected = np.where(
        cells.within(BOX.geometry[0]), fit.predict(cells.get_coordinates()).mean, np.nan
    )
    assert_allclose(found, expected, atol=1e-4)
    assert np.isfinite(found).sum() > 5


def test_a_raster_is_a_covariate_at_the_sites_and_the_targets():
    axes = {"y": np.arange(331_100, 329_900, -10.0), "x": np.arange(179_900, 181_100, 10.0)}
    height = xr.DataArray(axes["y"][:, None] - 330_000 + 0 * axes["x"], axes).rio.write_crs(GRID)
    height.rio.reproject(4326).rio.to_raster("height.tif")
    POINTS.to_file("a.gpkg")
    run(f"fit a.gpkg --value z --rasters height.tif {QUICK} -o hilly.nc")
    hilly = js.load("hilly.nc")
    assert_allclose(hilly.data.covariates[:, 0], NORTH - 330_000, atol=15)
    run(f"predict hilly.nc {CELLS} --rasters height=height.tif -o map.csv")
    table = pd.read_csv("map.csv")
    assert_allclose(
        table["mean"], hilly.predict(table, table["y"].to_numpy() - 330_000).mean, atol=0.1
    )
    assert "--rasters" in run("predict hilly.nc -o map.csv", 1)


def test_polygon_means_are_block_kriging(fit):
    for values in fit.draws.values():
        values[:] = values[0, 0]
    draw = {name: values[0, 0] for name, values in fit.draws.items()}
    kernel, points = (
        js.Exponential(draw["length_scale"], draw["variance"]),
        Zones.of(BOX, fit.data, 100, None).points.to_numpy(),
    )
    centre = np.array([[180_400, 330_300]])
    assert_allclose(points.mean(0), centre[0])
    block = js.krige(
        kernel, fit.data.x, Z, centre, draw["noise"], mean=draw["intercept"], block=points - centre
    )
    found = fit.aggregate(BOX.to_crs(4326), num_draws=4000).iloc[0]
    assert found["mean"] == pytest.approx(block.mean[0], abs=1e-4)
    assert found["mean_sd"] == pytest.approx(block.sd[0], rel=0.05)
    assert found["total"] == pytest.approx(150_000 * block.mean[0], rel=1e-3)
    BOX.to_file("box.gpkg")
    run("predict fit.nc --zones box.gpkg -o zones.csv")
    assert pd.read_csv("zones.csv").loc[0, "name"] == "'=field"


def test_a_grid_across_the_date_line_with_latitude_first():
    places = Places(
        *[pd.DataFrame({"lat": [1.0] * 3 + [2.0] * 3, "lon": [179.0, 180, -179] * 2})] * 2,
        "EPSG:4326",
    )
    writer(places, Path("map.tif"))(pd.DataFrame({"mean": np.arange(6.0)}))
    with rasterio.open("map.tif") as raster:
        assert tuple(raster.bounds) == (178.5, 0.5, 181.5, 2.5)
        assert raster.read(1).tolist() == [[3, 4, 5], [0, 1, 2]]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("predict fit.nc -o map.asc", "not .asc"),
        ("report fit.nc -o page.pdf", "can be HTML"),
        ("predict fit.nc --crs EPSG:99 -o map.tif", "not a CRS"),
        ("predict fit.nc --crs EPSG:4326 -o map.tif", "--like"),
    ],
)
def test_mistakes_get_a_message(command, message):
    assert message in run(command, 1)


def test_without_the_extra_the_error_names_it(monkeypatch):
    POINTS.to_file("a.gpkg")
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(ValueError, match=r"\.\[geo\]"):
        js.read_table("a.gpkg")


@pytest.mark.parametrize("dims", [("lon", "lat"), ("lat", "lon")])
def test_a_netcdf_template_in_degrees_keeps_its_axes(dims, fit):
    west, south, east, north = POINTS.to_crs(4326).total_bounds
    axes = {"lon": np.linspace(west, east, 4), "lat": np.linspace(south, north, 3)}
    template = xr.DataArray(np.ones((4, 3)), axes, name="t").transpose(*dims)
    template.to_netcdf("like.nc", engine="h5netcdf")
    run("predict fit.nc --like like.nc -o map.csv")
    found = pd.read_csv("map.csv")
    points = gpd.GeoSeries.from_xy(found["lon"], found["lat"], crs=4326)
    assert_allclose(found["mean"], fit.predict(points).mean)


def test_names_that_differ_only_in_case_share_a_geopackage():
    BOX.assign(Area=1.0, Mean=2.0, geom="a").to_file("zones.geojson")
    run("predict fit.nc --zones zones.geojson -o out.gpkg")
    found = gpd.read_file("out.gpkg").iloc[0]
    assert (found["input_Area"], found["input_Mean"], found["input_geom"]) == (1, 2, "a")


def test_an_output_that_gdal_would_mangle_is_refused():
    assert "lower case" in run(f"predict fit.nc {CELLS} -o MAP.SHP", 1)
    layer = xr.DataArray(np.ones((2, 2), "float32"), {"y": [1.0, 0], "x": [0.0, 1]})
    layer.rio.write_crs(GRID).rio.to_raster("dem.gpkg", driver="GPKG")
    assert "would be replaced" in run(f"predict fit.nc {CELLS} -o dem.gpkg", 1)


def test_zones_may_be_geoparquet(fit):
    BOX.rename_geometry("outline").to_parquet("box.parquet")
    run("predict fit.nc --zones box.parquet -o zones.csv")
    assert_allclose(pd.read_csv("zones.csv")["mean"], fit.aggregate(BOX)["mean"])

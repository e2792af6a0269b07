"""The same data mean the same, whichever way they come in."""

import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose

import jaxspec as js
from jaxspec.cli.main import main
from jaxspec.data.table import Data
from jaxspec.data.targets import NewData, locations
from jaxspec.interop.sklearn import SpectralRegressor
from jaxspec.model.specification import Specification

pytestmark = pytest.mark.filterwarnings("ignore::jaxspec.ConvergenceWarning")

RNG = np.random.default_rng(0)
EAST, NORTH, Z = RNG.uniform(8, 10, 24), RNG.uniform(58, 60, 24), RNG.normal(size=24)
PLACES, IS_WET = np.column_stack([EAST, NORTH]), Z > 0
# The clocks go forward on the last day of March, so the offsets differ.
NOONS = pd.date_range("2024-03-20 12:00", periods=24, tz="Europe/Paris")
DAYS = np.arange(19_802, 19_826) + np.where(np.arange(24) < 11, 11, 10) / 24
AXES = {"y": [59.5, 58.5], "x": [8.5, 9.5]}
CELL = (NORTH < 59).astype(int), (EAST >= 9).astype(int)
GREEN, COVER = np.array([[0.125, -0.25], [0.5, 0.75]]), np.array([[11, 41], [82, 11]], "uint8")
LON_LAT = {"lon": EAST, "lat": NORTH}


@dataclass
class Case:
    coords: dict
    expected: dict
    columns: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    flags: str = ""


CASES = {
    "degrees": Case(LON_LAT, {"lonlat": True, "x": PLACES}),
    "latitude first": Case(
        {"decimalLatitude": NORTH, "Longitude_(°E)": EAST}, {"lonlat": True, "x": PLACES}
    ),
    "not degrees": Case(LON_LAT, {"lonlat": False}, {}, {"lonlat": False}, "--no-lonlat"),
    "northing first": Case(
        {"northing": 1e5 * NORTH, "easting": 5e4 * EAST},
        {"lonlat": False, "x": PLACES * [5e4, 1e5]},
        options={"crs": "EPSG:32632"},
        flags="--crs EPSG:32632",
    ),
    "a zone": Case(
        LON_LAT,
        {"time": DAYS, "time_kind": "dates with a time zone"},
        {"day": NOONS.astype(str)},
        {"time": "day"},
        "--time day",
    ),
    "a zone as the coordinate": Case({"day": NOONS}, {"x": DAYS[:, None], "zoned_axes": (0,)}),
    "a true-or-false value": Case(LON_LAT, {"y": 1.0 * IS_WET}, {"z": IS_WET}),
    "a yes-or-no value": Case(LON_LAT, {"y": 1.0 * IS_WET}, {"z": np.where(IS_WET, "Yes", "no")}),
    "a true-or-false covariate": Case(
        LON_LAT,
        {"covariates": 1.0 * IS_WET[::-1, None], "levels": (None,)},
        {"wet": np.where(IS_WET[::-1], "TRUE", "FALSE")},
        {"covariates": "wet"},
        "--covariates wet",
    ),
    "true where censored": Case(
        LON_LAT, {"censored": 1.0 * IS_WET}, {"low": IS_WET}, {"censored": "low"}, "--censored low"
    ),
    "accents": Case(
        LON_LAT,
        {"levels": (("argilé", "sand"),)},
        {"soil": ["argil\u00e9", "sand", "argile\u0301"] * 8},
        {"covariates": "soil"},
        "--covariates soil",
    ),
    "a packed raster": Case(
        LON_LAT,
        {"covariates": GREEN[CELL][:, None]},
        options={"covariates": "green.tif"},
        flags="--rasters green.tif",
    ),
    "a categorical raster": Case(
        LON_LAT,
        {"levels": (("11", "41", "82"),), "covariates": np.array([[0, 1], [2, 0]])[CELL][:, None]},
        options={"covariates": "cover.tif", "categorical": ["cover"]},
        flags="--rasters cover.tif --categorical cover",
    ),
}


class ReachedError(Exception):
    """The data have been read, and the model is about to be chosen."""


def run(words, status=0):
    result = CliRunner().invoke(main, words.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def in_python(call):
    def door(table, case):
        def given(value):
            if value in ("green.tif", "cover.tif"):
                return rioxarray.open_rasterio(value, masked=True).rename(Path(value).stem)
            return table[value] if isinstance(value, str) and value in table else value

        options = {name: given(value) for name, value in case.options.items()}
        call(table[list(case.coords)], table["z"], **options)

    return door


def by_command(name, more):
    def door(table, case):
        table.to_csv("a.csv", index=False)
        times = " --times 2024-03-21T12:00Z" * (name == "map" and "time" in case.options)
        run(f"{name} a.csv --coords {' '.join(case.coords)} --value z {case.flags} {more}{times}")

    return door


DOORS = {
    "fit": in_python(js.fit),
    "auto_fit": in_python(js.auto_fit),
    "regressor": in_python(lambda x, y, **options: SpectralRegressor(options=options).fit(x, y)),
    "jaxspec fit": by_command("fit", "-o fit.nc"),
    "jaxspec map": by_command("map", "-o map.csv"),
    "jaxspec compare": by_command("compare", "-q"),
}


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    green = xr.DataArray(GREEN, AXES).rio.write_crs(4326)
    green.encoding |= {"scale_factor": 0.001, "dtype": "int16", "_FillValue": -32768}
    green.rio.to_raster("green.tif")
    xr.DataArray(COVER, AXES).rio.write_crs(4326).rio.to_raster("cover.tif")


# A map has its covariates from rasters alone.
PAIRS = [
    (k, door)
    for k in CASES
    for door in DOORS
    if "map" not in door or "--covariates" not in CASES[k].flags
]


@pytest.mark.parametrize(("name", "door"), PAIRS)
def test_every_case_through_every_door(name, door, monkeypatch):
    def stop(options, data, **_):
        raise ReachedError(data)

    monkeypatch.setattr(Specification, "choose", stop)
    case = CASES[name]
    with pytest.raises(ReachedError) as reached:
        DOORS[door](pd.DataFrame(case.coords | {"z": Z} | case.columns), case)
    for attribute, expected in case.expected.items():
        found = getattr(reached.value.args[0], attribute)
        if isinstance(expected, np.ndarray):
            assert_allclose(found, expected, rtol=1e-7 if attribute == "covariates" else 1e-12)
        else:
            assert found == expected


def test_variograms_are_in_km_and_their_model_kriges_in_km():
    x, y = pd.DataFrame(LON_LAT), np.sin(2 * EAST) + np.cos(2 * NORTH)
    empirical = js.variogram(js.chordal_coordinates(PLACES), y, 6)
    assert_allclose(js.variogram(x[["lat", "lon"]], y, 6).distance, empirical.distance)
    x.assign(z=y).to_csv("a.csv", index=False)
    run("variogram a.csv --coords lat lon --value z --bins 6 -o v.csv")
    assert_allclose(pd.read_csv("v.csv")["distance"], empirical.distance)

    ours, plain = (
        js.fit_variogram(js.Exponential(1.0), v) for v in (js.variogram(x, y, 6), empirical)
    )
    sites = js.chordal_coordinates(PLACES)
    assert_allclose(
        js.krige(ours.kernel, x[2:], y[2:], x[:2], ours.noise).mean,
        js.krige(plain.kernel, sites[2:], y[2:], sites[:2], plain.noise).mean,
        rtol=1e-5,
    )
    with pytest.warns(js.DataWarning, match="Chordal"):
        js.krige(plain.kernel, x, y, x)


def test_targets_without_names_may_come_in_either_order():
    data = Data.of(pd.DataFrame({"lat": NORTH, "lon": EAST}), Z)
    assert_allclose(locations(data, PLACES[:, ::-1]), PLACES)
    assert_allclose(locations(data, PLACES), PLACES)
    with pytest.raises(ValueError, match="order of x_new is in doubt"):
        locations(Data.of(pd.DataFrame({"lat": NORTH - 50, "lon": EAST}), Z), [[8.5, 9.5]])


def test_a_time_needs_a_zone_just_if_the_data_had_one():
    zoned, naive = (Data.of(pd.Series(t), Z) for t in (NOONS, NOONS.tz_localize(None)))
    assert_allclose(locations(zoned, pd.Series(NOONS.tz_convert("Asia/Tokyo")))[:, 0], DAYS)
    for data, targets in [(zoned, NOONS.tz_localize(None)), (naive, NOONS)]:
        with pytest.raises(ValueError, match="time zone to both"):
            locations(data, pd.Series(targets))


def test_a_raster_that_was_unpacked_by_hand_is_not_unpacked_again():
    green = rioxarray.open_rasterio("green.tif", masked=True)
    by_hand = green.copy(data=0.001 * green.values)
    assert_allclose(Data.of(pd.DataFrame(LON_LAT), Z, by_hand).covariates[:, 0], GREEN[CELL])


def test_an_older_fit_takes_a_packed_raster_as_it_did():
    green = rioxarray.open_rasterio("green.tif", masked=True).rename("green")
    data = Data.of(pd.DataFrame(LON_LAT), Z, pd.DataFrame({"green": 1000 * GREEN[CELL]}))
    older = Data(**vars(data) | {"is_literal": True})
    assert_allclose(NewData.of(older, PLACES, green).covariates, data.covariates)


def test_the_targets_own_exposure_is_used():
    table = pd.DataFrame(LON_LAT | {"hours": RNG.uniform(1, 9, 24)})
    quick = {"kernel": "exponential", "method": "laplace", "max_draws": 20, "progress": False}
    counts = RNG.poisson(3 * table["hours"])
    fit = js.fit(
        table[["lon", "lat"]], counts, likelihood="poisson", exposure=table["hours"], **quick
    )
    expected = fit.predict(PLACES).mean * table["hours"]
    assert_allclose(fit.predict(table).mean, expected)
    assert_allclose(fit.predict(table, new_exposure=1).mean * table["hours"], expected)
    fit.save("fit.nc")
    table.to_csv("a.csv", index=False)
    run("predict fit.nc a.csv -o out.csv")
    assert_allclose(pd.read_csv("out.csv")["mean"], expected)
    assert "EPSG:32632" in run("predict fit.nc --crs EPSG:32632 -o out.tif", 1).stderr
    assert "hold degrees" in run("predict fit.nc a.csv --crs EPSG:32632 -o out.gpkg", 1).stderr


def test_the_regressor_draws_its_seed_from_a_generator(monkeypatch):
    seeds = []
    monkeypatch.setattr(
        "jaxspec.interop.sklearn.auto_fit", lambda *_, seed, **__: seeds.append(seed)
    )
    for state in (np.random.RandomState(4), np.random.RandomState(4), np.random.RandomState(5), 7):
        SpectralRegressor(random_state=state).fit(PLACES, Z)
    assert seeds[0] == seeds[1] != seeds[2] and seeds[3] == 7


def test_the_module_is_the_command():
    done = subprocess.run(
        [sys.executable, "-m", "jaxspec", "--version"], capture_output=True, text=True
    )
    assert done.stdout == f"jaxspec, version {js.__version__}\n"


def test_packing_is_judged_on_the_whole_raster_and_in_a_dataset_of_targets():
    places, attrs = pd.DataFrame({"x": EAST, "y": NORTH}), {"scale_factor": 0.125}
    packed = xr.DataArray((8 * GREEN).astype("int16"), AXES, name="green", attrs=attrs)
    data = Data.of(places, Z, packed)
    assert_allclose(NewData.of(data, packed.to_dataset()).covariates[:, 0], GREEN.ravel())
    by_hand = packed.copy(data=[[1.0, 0.5], [0.25, 0.75]])
    corner = pd.DataFrame({"x": [8.5], "y": [59.5]})
    assert NewData.of(data, corner, by_hand).covariates[0, 0] == 1


def test_a_raster_whose_place_is_unknown_is_refused():
    places, cells = pd.DataFrame({"x": EAST, "y": NORTH}), {"y": [0, 1], "x": [0, 1]}
    with pytest.raises(ValueError, match="has lost 'crs'"):
        Data.of(places, Z, xr.DataArray(GREEN, AXES, attrs={"grid_mapping": "crs"}))
    curved = xr.DataArray(GREEN, cells).assign_coords(lon=(("y", "x"), GREEN + 8))
    with pytest.raises(ValueError, match="curvilinear"):
        Data.of(places, Z, curved)

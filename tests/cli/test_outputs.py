"""Grids, rasters, simulations and the report, from the fit kept from format 1."""

import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from click.testing import CliRunner
from scipy import stats

import jaxspec as js
from jaxspec.cli.main import main
from jaxspec.report.page import departure_from_matern

SAVED = Path(__file__).parents[1] / "fixtures/format_1.nc"
GRID = "predict fit.nc --spacing 2 1 --bounds -2 6 1 4"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(SAVED, "fit.nc")


def run(command):
    return CliRunner().invoke(main, command.split(), catch_exceptions=False)


def test_every_format_holds_the_same_map():
    for suffix in ("csv", "nc", "tif"):
        assert run(f"{GRID} --exceed 500 --crs EPSG:32617 -o map.{suffix}").exit_code == 0
    fit, table = js.load("fit.nc"), pd.read_csv("map.csv")
    expected = fit.predict(table[["x", "y"]])
    assert len(table) == 5 * 4
    np.testing.assert_allclose(table["mean"], expected.mean)
    # The fit is of log y.
    tails = stats.norm.sf(np.log(500), expected.component_means, expected.component_variances**0.5)
    np.testing.assert_allclose(table["above_500"], tails.mean(0))

    grid = fit.grid([2, 1], [[-2, 6], [1, 4]])
    with xr.open_dataset("map.nc") as written:
        xr.testing.assert_allclose(
            written.drop_vars(["above_500", "spatial_ref"]), fit.predict(grid).to_xarray(grid)
        )
        np.testing.assert_allclose(
            written["sd"].sel(x=table["x"][7], y=table["y"][7]), table["sd"][7]
        )
    with rasterio.open("map.tif") as raster:
        assert raster.crs.to_epsg() == 32617 and raster.descriptions == tuple(table)[2:]
        np.testing.assert_allclose(
            list(raster.sample(table[["x", "y"]].to_numpy())), table.iloc[:, 2:]
        )


def test_simulations_have_the_predictive_distribution_and_are_joint():
    Path("targets.csv").write_text("x,y\n3,3\n3.01,3\n7,1\n")
    assert run("predict fit.nc targets.csv --simulations 2000 --no-noise -o map.csv").exit_code == 0
    table = pd.read_csv("map.csv")
    draws = table.filter(like="simulation_").to_numpy().T
    assert np.all(np.abs(draws.mean(0) - table["mean"]) < 4 * table["sd"] / np.sqrt(2000))
    np.testing.assert_allclose(draws.std(0), table["sd"], rtol=0.1)
    assert np.corrcoef(draws.T)[0, 1] > 0.9


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("predict fit.nc --spacing 0.00001 -o map.nc", "the limit is"),
        ("predict fit.nc --bounds 5 1 0 1 -o map.nc", "lower and then an upper"),
        ("predict fit.nc -o map.xlsx", "CSV, netCDF"),
        ("predict fit.nc -o fit.nc", "overwrite"),
        ("report fit.nc -o none/page.html", "does not exist"),
    ],
)
def test_mistakes_get_a_message(command, message):
    result = run(command)
    assert result.exit_code == 1 and message in result.stderr


def test_the_report_is_self_contained_and_names_stay_text():
    class Page(HTMLParser):
        tags, text = [], ""

        def handle_starttag(self, tag, attrs):
            self.tags.append((tag, dict(attrs)))

        def handle_data(self, data):
            self.text += data

    assert run("report fit.nc").exit_code == 0
    page = Page()
    page.feed(Path("fit.html").read_text("utf-8"))
    assert "<b>height</b> $m^$" in page.text and "Matérn covariance." in page.text
    assert not {"b", "script", "link"} & {tag for tag, _ in page.tags}
    sources = [attrs["src"] for _, attrs in page.tags if "src" in attrs]
    assert len(sources) == 6 and all(source.startswith("data:image/png") for source in sources)


@pytest.mark.parametrize(
    ("scale", "verdict"), [(0.3, "are close to"), (1.5, "no clear departure"), (50, "data depart")]
)
def test_the_verdict_follows_tau(scale, verdict):
    fit = js.load("fit.nc")
    fit.posterior._fitted.chains.draws["spectrum_tau"] = stats.halfnorm.ppf(
        np.linspace(0.001, 0.999, 999), 0, scale
    )
    assert verdict in departure_from_matern(fit)


def test_leave_one_out_ranks_are_those_of_cross_validation():
    fit = js.load("fit.nc")
    for values in fit.draws.values():
        values[:] = values[0, 0]
    draw = {name: values[0, 0] for name, values in fit.draws.items()}
    x, y = fit.data.x, np.log(fit.data.y)
    spectrum = js.SplineSpectrum(js.SplineBasis.from_locations(x), draw["spectrum_coefficients"])
    kernel = js.SpectralKernel(spectrum, 2, draw["variance"])
    held = js.cross_validate(kernel, x, y, draw["noise"], mean=draw["intercept"])
    np.testing.assert_allclose(fit.ranks(), stats.norm.cdf(y, held.mean, held.sd), atol=1e-5)

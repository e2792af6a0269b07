"""The code in today's manual and each release's runs, with short chains. Links lead somewhere."""

import re
from functools import partial
from pathlib import Path

import geopandas as gpd
import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
import rioxarray
import shapely
import xarray as xr
from numpyro import infer

import jaxspec as js
from jaxspec.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TEXTS = {page.name: page.read_text("utf-8") for page in PAGES}
CODE = {k: "\n".join(re.findall(r"```python\n(.*?)```", v, re.S)) for k, v in TEXTS.items()}
CODE |= {
    f"{manual.stem}/{page}": code
    for manual in ROOT.glob("tests/release/manual_*.md")
    for page, code in re.findall(r"## (\S+)\s+```python\n(.*?)```", manual.read_text("utf-8"), re.S)
    if not all(part in CODE.get(page, "") for part in code.split("\n\n"))
}
SHELL = re.findall(r"```sh\n(.*?)```", "".join(TEXTS.values()), re.S)
QUICK = {"kernel": "exponential", "method": "laplace"}
FIT, MCMC, SHORT_NUTS = js.fit, infer.MCMC, partial(infer.NUTS, max_tree_depth=3)


def short_fit(*data, **options):
    """The spline has tests of its own, and takes longer to compile."""
    if options.get("kernel") == "monte_carlo":
        options |= {"num_draws": 200, "num_knots": 6, "num_chains": 2}
    return FIT(*data, **QUICK | options | {"max_draws": 25})


def short_mcmc(kernel, **options):
    return MCMC(kernel, num_warmup=25, num_samples=25, progress_bar=False)


RNG = np.random.default_rng(0)
X = 2000 * RNG.random((60, 2))
Y = np.sin(X[:, 0] / 300) + np.cos(X[:, 1] / 200) + 0.2 * RNG.normal(size=60)


def fields():
    """What a page takes the reader to have already is made by a function like this one."""
    basis, key = js.SplineBasis.from_locations(X, 6), jax.random.key(0)
    kernel = js.MonteCarloKernel(js.SplineSpectrum(basis, -np.abs(np.arange(6.0) - 2)), 2, key, 500)
    modules = {"js": js, "jax": jax, "numpyro": numpyro, "dist": numpyro.distributions}
    samplers = {"MCMC": short_mcmc, "NUTS": SHORT_NUTS}
    data = {"x": X, "y": Y, "x_new": X[:5] + 9, "noise": 0.1}
    return modules | samplers | data | {"basis": basis, "key": key, "kernel": kernel}


def counts():
    return fields() | {"jnp": jax.numpy, "x": X[:8] / 2000, "counts": np.arange(8)}


def meuse():
    table = {"x": X[:, 0], "y": X[:, 1], "zinc": np.exp(Y), "dist": np.linspace(0, 1, 60)}
    pd.DataFrame(table).to_csv("meuse.csv", index=False)
    return {}


def stations():
    places = pd.DataFrame(X[:12] / 500, columns=["lon", "lat"])
    table = places.merge(pd.Series(pd.date_range("2024-06-28", periods=5), name="day"), "cross")
    return {"stations": places, "table": table.assign(ozone=Y)}


def gis_files():
    crs, axis = "EPSG:28992", np.arange(50.0, 2000, 100)
    gpd.GeoDataFrame({"zinc": Y}, geometry=shapely.points(X), crs=crs).to_file("soil.gpkg")
    gpd.GeoSeries([shapely.box(200, 200, 900, 700)], crs=crs).to_file("fields.gpkg")
    height = xr.DataArray(np.hypot.outer(axis, axis), {"y": axis[::-1], "x": axis})
    height.rio.write_crs(crs).rio.to_raster("height.tif")
    return {"js": js, "geopandas": gpd, "rioxarray": rioxarray}


READERS = {
    "fields.md": counts,
    "gis.md": gis_files,
    "kriging.md": fields,
    "likelihood.md": meuse,
    "monte-carlo.md": fields,
    "several.md": stations,
    "variograms.md": fields,
}


@pytest.mark.filterwarnings("ignore::jaxspec.ConvergenceWarning")
@pytest.mark.parametrize("page", [name for name, blocks in CODE.items() if blocks])
def test_code(page, tmp_path, monkeypatch, hasty):
    monkeypatch.chdir(tmp_path)
    names = READERS.get(Path(page).name, dict)()
    monkeypatch.setattr(js, "fit", short_fit)
    monkeypatch.setattr(js, "auto_fit", partial(js.auto_fit, max_draws=25, **QUICK))
    monkeypatch.setattr(js.datasets, "terrain", js.datasets.terrain()[:60].copy)
    monkeypatch.setattr(
        js, "sample", partial(js.sample, method="laplace", max_draws=25, num_chains=2)
    )
    monkeypatch.setattr(infer, "MCMC", short_mcmc)
    monkeypatch.setattr(infer, "NUTS", SHORT_NUTS)
    monkeypatch.setattr(js, "MonteCarloKernel", partial(js.MonteCarloKernel, num_draws=500))
    exec(CODE[page], names)
    predictions = [value for value in names.values() if isinstance(value, js.Prediction)]
    assert all(np.isfinite(prediction.sd).all() for prediction in predictions)
    if page == "basis.md":
        cells = names["cells"]
        for name in ("intensity", "merged", "amount"):
            assert np.corrcoef(names[name].mean, names["truth"](cells))[0, 1] > 0.9, name
        assert np.corrcoef(names["presence"].mean, cells[:, 1])[0, 1] > 0.7


@pytest.mark.parametrize(
    "line", sorted(set(re.findall(r"^jaxspec ([^#\n]*)", "".join(SHELL), re.M)))
)
def test_commands_parse(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name, *words = line.split()
    for word in words:
        Path(word).touch()
    assert main.commands[name].make_context(name, words).params


def test_no_code_escapes_these_tests():
    fences = {kind for text in TEXTS.values() for kind in re.findall(r"^```(\w+)", text, re.M)}
    assert fences <= {"python", "sh", "text"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]

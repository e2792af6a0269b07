"""The code in today's manual and each release's runs, with short chains. Links lead somewhere."""

import ast
import inspect
import re
from functools import partial
from operator import attrgetter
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
from click.testing import CliRunner
from numpyro import infer

import jaxspec as js
from jaxspec.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TUTORIALS = sorted(ROOT.glob("tutorials/*.py"))
TEXTS = {page.name: page.read_text("utf-8") for page in PAGES}
# Some code, and what it prints.
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.S)
EXAMPLES = {name: found for name, text in TEXTS.items() if (found := EXAMPLE.findall(text))}
EXAMPLES |= {
    f"{manual.stem}/{page}": [(code, "")]
    for manual in ROOT.glob("tests/release/manual_*.md")
    for page, code in re.findall(r"## (\S+)\s+```python\n(.*?)```", manual.read_text("utf-8"), re.S)
    if not all(part in TEXTS.get(page, "") for part in code.split("\n\n"))
}
SHELL = {k: "".join(re.findall(r"```sh\n(.*?)```", v, re.S)) for k, v in TEXTS.items()}
COMMANDS = {k: re.findall(r"^(?:srun )?jaxspec ([^#\n]*)", v, re.M) for k, v in SHELL.items()}
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[+-]\d+)?")
QUICK = {"kernel": "exponential", "method": "laplace"}
FIT, MCMC, SHORT_NUTS = js.fit, infer.MCMC, partial(infer.NUTS, max_tree_depth=3)
FIND_START = infer.util.find_valid_initial_params


def short_fit(*data, **options):
    """The spline has tests of its own, and takes longer to compile."""
    if options.get("kernel") == "monte_carlo":
        options |= {"num_draws": 200, "num_knots": 6, "num_chains": 2}
    return FIT(*data, **QUICK | options | {"max_draws": 25})


def short_mcmc(kernel, **options):
    return MCMC(kernel, num_warmup=25, num_samples=25, progress_bar=False)


def compiled_start(key, *args, **options):
    """NumPyro takes its first gradient an operation at a time, and compiles each by itself."""
    return jax.jit(lambda key: FIND_START(key, *args, **options))(key)


RNG = np.random.default_rng(0)
X = 2000 * RNG.random((60, 2))
Y = np.sin(X[:, 0] / 300) + np.cos(X[:, 1] / 200) + 0.2 * RNG.normal(size=60)


def fields():
    """What a page takes the reader to have already is made by a function like this one."""
    basis, key = js.SplineBasis.from_locations(X, 6), jax.random.key(0)
    kernel = js.MonteCarloKernel(js.SplineSpectrum(basis, -np.abs(np.arange(6.0) - 2)), 2, key)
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
    "gis.md": gis_files,
    "monte-carlo.md": fields,
    "several.md": stations,
    "manual_0.2.0/fields.md": counts,
    "manual_0.2.0/kriging.md": fields,
    "manual_0.2.0/likelihood.md": meuse,
    "manual_0.2.0/monte-carlo.md": fields,
    "manual_0.2.0/several.md": stations,
    "manual_0.2.0/variograms.md": fields,
}


class KeepResults(ast.NodeTransformer):
    """A page seldom names its predictions, so the result of every call is passed to `keep`."""

    def visit_Call(self, node):
        return ast.Call(ast.Name("keep", ast.Load()), [self.generic_visit(node)], [])


def predictions_of(code, names):
    predictions = []

    def keep(result):
        if isinstance(result, js.Prediction):
            predictions.append(result)
        return result

    names["keep"] = keep
    tree = ast.fix_missing_locations(KeepResults().visit(ast.parse(code)))
    exec(compile(tree, "page", "exec"), names)
    return predictions


@pytest.fixture
def short_runs(tmp_path, monkeypatch, hasty):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(js, "fit", short_fit)
    monkeypatch.setattr(js, "auto_fit", partial(js.auto_fit, max_draws=25, **QUICK))
    monkeypatch.setattr(
        js, "sample", partial(js.sample, method="laplace", max_draws=25, num_chains=2)
    )
    monkeypatch.setattr(infer, "MCMC", short_mcmc)
    monkeypatch.setattr(infer, "NUTS", SHORT_NUTS)
    monkeypatch.setattr(infer.util, "find_valid_initial_params", compiled_start)
    monkeypatch.setattr(js, "MonteCarloKernel", partial(js.MonteCarloKernel, num_draws=500))


def check_output(printed, shown, is_sampled):
    """Short chains give other numbers than a page shows, so then any finite one will do.

    Other numbers may differ in their last digit, or as an optimiser does between processors.
    """
    assert NUMBER.sub(" 0 ", printed).split() == NUMBER.sub(" 0 ", shown).split()
    for ours, theirs in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        last_digit = 10.0 ** -len(theirs.partition(".")[2])
        assert is_sampled or float(ours) == pytest.approx(float(theirs), 1e-3, 1.01 * last_digit)


@pytest.mark.filterwarnings("ignore::jaxspec.ConvergenceWarning")
@pytest.mark.parametrize("page", EXAMPLES)
def test_code(page, short_runs, capsys):
    names, is_sampled = READERS.get(page, dict)(), False
    for code, output in EXAMPLES[page]:
        predictions = predictions_of(code, names)
        assert len(predictions) >= len(re.findall(r"\.(predict|krige)\(", code))
        for prediction in predictions:
            assert np.isfinite([prediction.mean, prediction.sd]).all()
            assert prediction.sd.max() > 0
        is_sampled |= bool(re.search(r"js\.(sample|fit|auto_fit)\(", code))
        if page in TEXTS:
            check_output(capsys.readouterr().out, output, is_sampled)
    if page == "basis.md":
        for name in ("intensity", "merged"):
            assert np.corrcoef(names[name].mean, names["truth"](names["cells"]))[0, 1] > 0.9, name


@pytest.mark.parametrize("page", [name for name, lines in COMMANDS.items() if lines])
def test_commands(page, short_runs, monkeypatch):
    # There is no cluster to join.
    monkeypatch.setattr(jax.distributed, "initialize", lambda: None)
    table = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "dist": np.linspace(0, 1, 60)})
    table = table.assign(ffreq=np.arange(60) % 3, zinc=np.exp(Y), elevation=Y, z=Y)
    for name in ("meuse", "samples", "grid"):
        table.to_csv(f"{name}.csv", index=False)
    for line in COMMANDS[page]:
        result = CliRunner().invoke(main, line, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        for output in re.findall(r"(?:-o|--plot) (\S+)", line):
            assert Path(output).stat().st_size


def test_no_code_escapes_these_tests():
    for page, text in TEXTS.items():
        assert set(re.findall(r"```(\w*)", EXAMPLE.sub("", text))[::2]) <= {"sh"}, page


@pytest.mark.parametrize("script", TUTORIALS, ids=lambda script: script.stem)
def test_a_tutorial_is_what_its_page_shows(script):
    """Their fits are too long to run here, so their calls are checked against the signatures."""
    source = script.read_text("utf-8")
    page = (ROOT / "docs" / "tutorials" / f"{script.stem}.md").read_text("utf-8")
    cells = re.findall(r"^# %%(.*?)\n(.*?)(?=^# %%|\Z)", source, re.M | re.S)
    written = [re.sub(r"(?m)^# ?", "", v) if "[markdown]" in k else v for k, v in cells]
    shown = re.sub(r"<!--.*?-->|```text.*?```|!\[[^\n]*", "", page, flags=re.S)
    assert "".join(written).replace("```", "").split() == re.sub("```(python)?", "", shown).split()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Call) and re.fullmatch(r"js[.\w]+", name := ast.unparse(node.func)):
            keywords = {each.arg: None for each in node.keywords}
            inspect.signature(attrgetter(name[3:])(js)).bind(*node.args, **keywords)


def test_the_reference_has_each_public_name_once():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.md"))
    public = [name for name in js.__all__ if not name.startswith("_")]
    assert sorted(re.findall(r"^::: jaxspec\.(\w+)$", text, re.M)) == sorted(public)


@pytest.mark.parametrize(
    "page", [PAGES[0], *sorted(ROOT.glob("docs/**/*.md"))], ids=lambda p: str(p.relative_to(ROOT))
)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]

"""The code in the manual runs, with short chains, and its links lead somewhere."""

import re
from functools import partial
from pathlib import Path

import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro import infer

import jaxspec as js

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CODE = {
    page.name: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S) for page in PAGES
}
QUICK = {"kernel": "exponential", "method": "laplace"}
FIT, MCMC, SHORT_NUTS = js.fit, infer.MCMC, partial(infer.NUTS, max_tree_depth=3)


def short_fit(*data, **options):
    """The spline has tests of its own, and takes longer to compile."""
    if options.get("kernel") == "monte_carlo":
        options |= {"num_draws": 200, "num_knots": 6, "num_chains": 2}
    return FIT(*data, **QUICK | options | {"max_draws": 25})


def short_mcmc(kernel, **options):
    return MCMC(kernel, num_warmup=25, num_samples=25, progress_bar=False)


def readers_names():
    """What the pages take the reader to have already, such as data and a kernel."""
    rng = np.random.default_rng(0)
    x = 2000 * rng.random((60, 2))
    y = np.sin(x[:, 0] / 300) + np.cos(x[:, 1] / 200) + 0.2 * rng.normal(size=60)
    table = pd.DataFrame({"x": x[:, 0], "y": x[:, 1], "zinc": np.exp(y), "dist": rng.random(60)})
    table.to_csv("meuse.csv", index=False)
    modules = {"js": js, "jax": jax, "numpyro": numpyro, "dist": numpyro.distributions}
    basis, key = js.SplineBasis.from_locations(x, 6), jax.random.key(0)
    kernel = js.MonteCarloKernel(js.SplineSpectrum(basis, -np.abs(np.arange(6.0) - 2)), 2, key, 500)
    return (
        modules
        | locals()
        | {"x_new": x[:5] + 9, "noise": 0.1, "MCMC": short_mcmc, "NUTS": SHORT_NUTS}
    )


@pytest.mark.filterwarnings("ignore::jaxspec.ConvergenceWarning")
@pytest.mark.parametrize("page", [name for name, blocks in CODE.items() if blocks])
def test_code(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(js, "fit", short_fit)
    monkeypatch.setattr(js, "auto_fit", partial(js.auto_fit, max_draws=25, **QUICK))
    monkeypatch.setattr(js.datasets, "terrain", js.datasets.terrain()[:60].copy)
    monkeypatch.setattr(js, "sample", partial(js.sample, method="laplace", max_draws=25))
    monkeypatch.setattr(infer, "MCMC", short_mcmc)
    monkeypatch.setattr(infer, "NUTS", SHORT_NUTS)
    names = {} if "import jaxspec" in CODE[page][0] else readers_names()
    if page == "likelihood.md":
        readers_names()
    monkeypatch.setattr(js, "MonteCarloKernel", partial(js.MonteCarloKernel, num_draws=500))
    exec("\n".join(CODE[page]), names)
    predictions = [value for value in names.values() if isinstance(value, js.Prediction)]
    assert all(np.isfinite(prediction.sd).all() for prediction in predictions)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]

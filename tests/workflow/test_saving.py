"""Every kind of fit reloads whole, and so does a file from each earlier format."""

import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpyro import handlers

import jaxspec as js
from jaxspec.data.table import Data
from jaxspec.inference.samplers.chains import Chains
from jaxspec.inference.sites import parameters
from jaxspec.model.field_model import FieldModel
from jaxspec.model.options import Options
from jaxspec.model.problem import Problem
from jaxspec.model.specification import Specification, checked

FIXTURES = Path(__file__).parents[1] / "fixtures"

# The releases' own files cover every family.
KINDS = [
    {"kernel": "spline"},
    {"kernel": "exponential", "solver": "grid", "num_neighbors": 3, "method": "metropolis"},
    {"kernel": "exponential", "nonstationary": True, "log": True, "trend": 1},
]


def fit_at_a_prior_draw(choices):
    """Sampling each would take minutes, and has no bearing on what is saved."""
    days = pd.Series(pd.date_range("2020-01-01", periods=24), name="day")
    data = Data.of(days, 3 + np.sin(np.arange(24.0)))
    problem = Problem(Specification.choose(checked(Options(**choices)), data), data)
    model = FieldModel.of(problem)
    draw = jax.jit(lambda: parameters(handlers.trace(handlers.seed(model, 0)).get_trace()))()
    draws = {name: np.asarray(v)[None, None] for name, v in draw.items() if name[0] != "_"}
    return js.Fit(problem, js.Posterior(model, Chains(draws, {}, {})))


def test_every_kind_predicts_identically_in_a_new_process(tmp_path):
    fits = [fit_at_a_prior_draw(choices) for choices in KINDS]
    for index, fit in enumerate(fits):
        fit.save(tmp_path / f"{index}.nc")
    script = f"""
import numpy as np, jaxspec as js
fits = (js.load(f"{{index}}.nc") for index in range({len(fits)}))
np.save("found.npy", [fit.predict(fit.grid(0.5)).interval() for fit in fits])
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    expected = [fit.predict(fit.grid(0.5)).interval() for fit in fits]
    np.testing.assert_array_equal(np.load(tmp_path / "found.npy"), expected)
    assert js.load(tmp_path / "0.nc").grid(0.5)["day"][1] == np.datetime64("2020-01-01T12")


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("format_*.nc")), ids=lambda path: path.stem)
def test_a_file_from_each_format_predicts_as_it_did(path):
    fit, then = js.load(path), json.loads(path.with_suffix(".json").read_text())
    prediction = fit.predict(then["x_new"], num_draws=64)
    np.testing.assert_allclose(
        [prediction.mean, prediction.sd], [then["mean"], then["sd"]], rtol=1e-8
    )
    assert fit.converged
    assert fit.to_arviz()["log_likelihood"]["y"].shape == (
        *fit.draws["noise"].shape,
        len(fit.data.y),
    )


def edited(tmp_path, edit):
    with xr.open_datatree(FIXTURES / "format_1.nc", engine="h5netcdf") as tree:
        edit(tree.load())
    tree.to_netcdf(tmp_path / "edited.nc", engine="h5netcdf")
    return tmp_path / "edited.nc"


@pytest.mark.parametrize("site", ["noise", "spectrum_coefficients", "intercept"])
def test_a_missing_site_is_named(site, tmp_path):
    with pytest.raises(ValueError, match=f"lacks the site '{site}'"):
        js.load(edited(tmp_path, lambda tree: tree["posterior"].__delitem__(site)))


@pytest.mark.parametrize("choice", [{"wavelets": True}, {"kernel": "wavelet"}])
def test_a_choice_from_a_newer_release_asks_for_an_upgrade(choice, tmp_path):
    def edit(tree):
        header = json.loads(tree.attrs["jaxspec_header"])
        header["specification"] |= choice
        tree.attrs["jaxspec_header"] = json.dumps(header)

    with pytest.raises(ValueError, match=r"wavelet.*Upgrade") as error:
        js.load(edited(tmp_path, edit))
    assert "damaged" not in str(error.value)


def test_the_default_draws_predict_far_from_the_data_too():
    fit, far = js.load(FIXTURES / "format_1.nc"), [[40.0, -30.0], [12.0, 12.0]]
    np.testing.assert_allclose(fit.predict(far).sd, fit.predict(far, num_draws=256).sd, rtol=0.03)

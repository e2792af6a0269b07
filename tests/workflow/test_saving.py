"""Files of earlier formats reload whole, and damaged ones are refused."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxspec as js

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_a_grid_of_a_saved_series_has_dates():
    fit = js.load(FIXTURES.with_name("release") / "format_1" / "periodic_dates.nc")
    assert fit.grid(0.5)["day"][1] == np.datetime64("2020-01-01T12")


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

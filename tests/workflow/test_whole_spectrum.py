"""Fits find cycles and directions that they are not told of."""

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import special, stats
from scipy.spatial.distance import cdist

import jaxspec as js
from jaxspec.cli.fit import fit as command

pytestmark = pytest.mark.usefixtures("optimised")

QUICK = {"method": "laplace", "progress": False}


def test_a_cycle_is_found_carried_on_and_saved(tmp_path):
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 100, 120))
    covariance = 0.25 * (np.exp(-np.abs(lags := t[:, None] - t) / 5) + 0.1 * np.eye(120))
    rest = np.linalg.cholesky(covariance) @ rng.normal(size=120)
    options = {"kernel": "exponential", "lines": "auto"} | QUICK
    assert "period" not in js.fit(t, rest, **options).draws
    js.fit(t, y := rest + np.sin(2 * np.pi * t / 7), **options).save(tmp_path / "fit.nc")
    fit, later = js.load(tmp_path / "fit.nc"), np.arange(120.0, 127.0)
    period = fit.summary().filter(like="period", axis=0)
    assert len(period) == 1
    # The period's posterior on a grid, given all else. For these data 7 lies in its tail.
    grid = np.linspace(6.9, 7.05, 76)
    normals = (
        stats.multivariate_normal(cov=covariance + np.cos(2 * np.pi * lags / p) / 2) for p in grid
    )
    mass = np.cumsum(special.softmax([normal.logpdf(y) for normal in normals]))
    low, median, high = np.interp([0.1, 0.5, 0.9], mass, grid)
    assert np.median(fit.draws["period"]) == pytest.approx(median, abs=0.01)
    assert 6.8 < period["2.5%"].item() < low < high < period["97.5%"].item() < 7.2
    assert np.corrcoef(fit.predict(later).mean, np.sin(2 * np.pi * later / 7))[0, 1] > 0.9


def test_directions_at_right_angles_are_found_on_the_sphere():
    rng = np.random.default_rng(0)
    x = rng.random((380, 2))
    coarse, fine = (np.sqrt(3) * cdist(x / s, x / s) for s in ([0.6, 0.12], [0.02, 0.1]))
    matrix = (
        2 * (1 + coarse) * np.exp(-coarse) + 0.3 * (1 + fine) * np.exp(-fine) + 0.003 * np.eye(380)
    )
    y = np.linalg.cholesky(matrix) @ rng.normal(size=380)
    options = {"anisotropic": "spectral", "lonlat": True, "max_draws": 400}
    fit = js.fit(x + np.array([179.5, 0]), y, **options, **QUICK)
    assert abs(np.median(np.sin(fit.draws["angle_coarse"]))) < 0.4
    assert abs(np.median(np.cos(fit.draws["angle_fine"]))) < 0.4
    assert js.plot.plane(fit).axes[1].get_title().startswith("Spectrum")


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--anisotropic spectral --lines 2", {"anisotropic": "spectral", "lines": 2}),
        ("--anisotropic --lines auto", {"anisotropic": True, "lines": "auto"}),
        ("--anisotropic=spectral", {"anisotropic": "spectral"}),
    ],
)
def test_the_flags(flags, expected, tmp_path, monkeypatch):
    (path := tmp_path / "a.csv").write_text("x,z\n1,2\n3,4\n")
    seen = {}
    monkeypatch.setattr(js, "fit", lambda **options: seen.update(options))
    CliRunner().invoke(command, f"{path} --coords x --value z {flags} -o {tmp_path}/a.nc".split())
    assert expected.items() <= seen.items()

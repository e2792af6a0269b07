"""Directions by scale, and lines, against quadrature of their spectra."""

import jax
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from scipy import integrate, linalg, special

import jaxspec as js

BASIS = js.SplineBasis(0.0, 3.0, 7)
SPECTRUM = js.SplineSpectrum(BASIS, [0.0, 1.2, 2.0, 1.7, 1.0, -0.5, -3.0])
RNG = np.random.default_rng(0)


def stretches(dim):
    matrices = 0.3 * np.random.default_rng(dim).normal(size=(3, dim, dim))
    return matrices + matrices.mT


@pytest.mark.parametrize("dim", [2, 3])
def test_directional_is_the_transform_of_its_bands(dim):
    u, lags = np.linspace(-9, 7, 200_001), 0.2 * RNG.normal(size=(5, dim))
    mass = np.exp(SPECTRUM.log_prob(np.exp(u)) + u) * (u[1] - u[0])
    shares = special.softmax(-((u[:, None] - [0.5, 1.5, 2.5]) ** 2) / (2 * 0.5**2), axis=1)
    wave = special.j0 if dim == 2 else lambda t: np.sinc(t / np.pi)
    expected = sum(
        wave(np.outer(np.linalg.norm(lags @ linalg.expm(-s), axis=1), np.exp(u))) @ (mass * share)
        for s, share in zip(stretches(dim), shares.T, strict=True)
    )
    kernel = js.Directional(js.SpectralKernel(SPECTRUM, dim), stretches(dim))
    assert_allclose(kernel(lags, np.zeros((1, dim)))[:, 0], expected, atol=1e-5)


def test_a_departure_cannot_take_a_band_to_finer_scales():
    kernel = js.SpectralKernel(js.SplineSpectrum(js.SplineBasis(0.0, 4.0, 5), [0, 2, 3, 2, 0]), 2)
    draw = {"d": np.zeros(2), "d_tau": 3.0, "d_innovations": np.array([1.0, 1, 0, -2, 0, 0])}
    found = numpyro.handlers.substitute(js.sample_directional, draw)("d", kernel)
    shortest, longest = np.linalg.eigvalsh(found.stretches).T
    np.testing.assert_allclose(longest - shortest, [6, 6 * 2**0.5, 0], atol=1e-12)
    assert shortest.min() > -0.25


def test_the_density_over_the_plane_gives_the_covariance():
    kernel = js.Directional(js.SpectralKernel(SPECTRUM, 2, 2.0), stretches(2))
    u, turn = np.linspace(-8, 6, 1401)[:, None], np.linspace(0, 2 * np.pi, 360, endpoint=False)
    k, lag = (
        np.exp(u)[..., None] * np.stack([np.cos(turn), np.sin(turn)], -1),
        np.array([0.1, -0.05]),
    )
    total = (kernel.density(k) * np.exp(2 * u) * np.cos(k @ lag)).sum() * 0.01 * 2 * np.pi / 360
    assert total == pytest.approx(float(kernel([lag], [[0, 0]])[0, 0]), abs=1e-5)


@pytest.mark.parametrize("h", [0.3, 4.0])
def test_lines_are_the_transform_of_moved_materns(h):
    def spectrum(w):
        return sum(
            v * 2 * 3**1.5 / 5**3 / np.pi / (3 / 25 + (w - s * k) ** 2) ** 2
            for k, v in [(2, 1), (7, 0.5)]
            for s in (1, -1)
        )

    expected = integrate.quad(spectrum, 0, 400, weight="cos", wvar=h, limit=500)[0]
    assert js.Lines([2.0, 7.0], [1.0, 0.5], 5.0)([h], [0.0])[0, 0] == pytest.approx(
        expected, abs=1e-5
    )


@pytest.mark.parametrize("dim", [2, 3])
def test_no_prior_draw_is_indefinite(dim):
    x = RNG.random((150, dim))
    basis = js.SplineBasis.from_locations(x)

    def matrix():
        smooth = js.sample_directional(
            "a", js.SpectralKernel(js.sample_spectrum("s", basis, dim), dim)
        )
        return (smooth + js.sample_lines("l", np.full((1, dim), 20.0), [0.3], 1.0))(x)

    matrices = jax.lax.map(
        lambda key: handlers.seed(matrix, key)(), jax.random.split(jax.random.key(0), 60)
    )
    assert np.linalg.eigvalsh(matrices).min() > -1e-8

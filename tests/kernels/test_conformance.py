"""Every kernel is valid where it says it is, and works under JAX and in a Gaussian process."""

import inspect
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxspec as js
from jaxspec.kernels.parameters import get_parameter, parameter_domains, replace_parameters
from jaxspec.kernels.spectral import MonteCarloKernel

SPECTRUM = js.SplineSpectrum(js.SplineBasis(-1.0, 3.0, 6), [0.0, 2.0, 5.0, 4.0, 3.0, 1.0])


def local_matrices(x):
    return 3 * x[..., None] * x[..., None, :] + 0.1 * jnp.eye(x.shape[-1])


# Each kernel, and the dimension to test it in: the highest it claims, up to 3. Shape parameters
# that limit the dimension are on their bound.
TABLE = {
    "exponential": (js.Exponential(0.4, 2.0), 3),
    "squared exponential": (js.SquaredExponential(0.3, 2.0), 3),
    "power exponential": (js.PowerExponential(0.7, 0.4, 2.0), 3),
    "rational quadratic": (js.RationalQuadratic(0.8, 0.3, 2.0), 3),
    "periodic": (js.Periodic(0.3, 0.8, 2.0), 1),
    "damped cosine": (js.DampedCosine(1.0, 0.15, 2.0), 2),
    "spherical": (js.Spherical(0.6, 2.0), 3),
    "circular": (js.Circular(0.6, 2.0), 2),
    "askey": (js.Askey(1.5, 0.6, 2.0), 2),
    "wendland": (js.Wendland(2, 0.8, 2.0), 3),
    "generalized wendland": (js.GeneralizedWendland(0.3, 1.5, 0.7, 2.0), 2),
    "matern": (js.Matern(0.8, 0.4, 2.0), 3),
    "spline": (js.SpectralKernel(SPECTRUM, 2, 2.0), 2),
    "monte carlo": (MonteCarloKernel(SPECTRUM, 2, jax.random.key(0), 2000, 2.0), 2),
    "anisotropic spline": (js.Anisotropic(js.SpectralKernel(SPECTRUM, 2), 0.5, 0.4), 2),
    "anisotropic in space": (js.Anisotropic(js.Spherical(0.9), [0.3, 1.0, -0.5], [0.5, 2.0]), 3),
    "separable": (js.Separable([js.Periodic(0.4, 1.0), js.Askey(1.0, 0.5, 2.0)]), 2),
    "sum": (js.Circular(0.5) + js.SquaredExponential(0.2) + 0.5, 2),
    "product": (3.0 * js.Exponential(0.5) * js.Wendland(1, 0.8), 3),
    "chordal": (js.Chordal(js.Exponential(50.0, 2.0)), 2),
    "on columns": (js.OnColumns(js.Circular(0.5), [0, 2]) * js.OnColumns(js.Askey(1.0, 1.0), 1), 3),
    "some columns": (js.OnColumns(js.Exponential(0.5), [2, 1]), 3),
    "nonstationary": (
        js.Nonstationary(js.Matern(1.5, 0.3), local_matrices, lambda x: 1 + x[..., 0]),
        3,
    ),
    "directional": (
        js.Directional(js.SpectralKernel(SPECTRUM, 2), [np.diag([0.3, -0.3]), np.zeros((2, 2))]),
        2,
    ),
    "lines": (js.Lines([[9.0, 4.0], [0.0, 20.0]], [1.0, 0.5], 0.8), 2),
    "nugget": (js.Nugget(2.0), 3),
    "space and time": (js.SpaceTime(js.Circular(0.5), js.Periodic(0.3, 0.8)), 3),
    "power variogram": (js.PowerVariogram(1.4, 2.0), 3),
    "thin-plate spline": (js.ThinPlateSpline(2.0), 3),
    "intrinsic sum": (js.Anisotropic(2.0 * js.ThinPlateSpline() + js.PowerVariogram(0.5), 1, 2), 2),
}
# The last takes whole numbers for a coordinate, and has tests of its own.
ABSTRACT = {js.Kernel, js.IsotropicKernel, js.Coregional}

every_kernel = pytest.mark.parametrize(("kernel", "dim"), TABLE.values(), ids=TABLE)


def locations(count, dim):
    """Points in the unit cube, of which the first two coincide."""
    x = np.random.default_rng(0).uniform(size=(count, dim))
    x[1] = x[0]
    return x


def parameters(kernel):
    return {
        name: np.asarray(get_parameter(kernel, name), float) for name in parameter_domains(kernel)
    }


def test_every_exported_kernel_is_in_the_table():
    exported = {getattr(js, name) for name in js.__all__}
    kernels = {kind for kind in exported if inspect.isclass(kind) and issubclass(kind, js.Kernel)}
    # These are held to closed forms in tests/process/test_terms.py and test_graphs.py.
    apart = {js.Terms, js.Linear, js.CAR, js.BYM2}
    assert kernels - ABSTRACT - apart - {type(kernel) for kernel, _ in TABLE.values()} == set()


@every_kernel
def test_positive_definite(kernel, dim):
    assert dim == min(kernel.max_dim, 3)
    x = locations(300, dim)
    matrix, diagonal = jax.jit(lambda x: (kernel(x), kernel.diagonal(x)))(x)
    np.testing.assert_allclose(diagonal, matrix.diagonal(), rtol=1e-12)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-12)
    if kernel.drift_degree >= 0:
        drift = np.column_stack([np.ones(len(x)), x])[:, : 1 + dim * kernel.drift_degree]
        increments = linalg.null_space(drift.T)
        matrix = increments.T @ matrix @ increments
    eigenvalues = np.linalg.eigvalsh(matrix)
    assert eigenvalues[0] > -1e-10 * eigenvalues[-1]


@every_kernel
def test_refuses_higher_dimensions(kernel, dim):
    if kernel.max_dim == math.inf:
        kernel.check_locations(np.zeros((2, 50)))
    else:
        with pytest.raises(ValueError, match="dimension"):
            kernel(np.zeros((2, dim + 1)))


@every_kernel
def test_gradients_under_jit_and_vmap_with_zero_distances(kernel, dim):
    rng = np.random.default_rng(1)
    x, weights, values = locations(8, dim), rng.normal(size=(8, 8)), parameters(kernel)
    direction = {name: rng.normal(size=value.shape) for name, value in values.items()}
    motion = rng.normal(size=x.shape)
    motion[1] = motion[0]

    def total(step):
        moved = {name: value + step * direction[name] for name, value in values.items()}
        return jnp.sum(weights * replace_parameters(kernel, moved)(x + step * motion))

    steps = np.array([-1e-6, 0.0, 1e-6])
    totals, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(steps)
    np.testing.assert_allclose(slopes[1], (totals[2] - totals[0]) / 2e-6, rtol=1e-5)


@every_kernel
def test_in_a_gaussian_process(kernel, dim):
    x, y = locations(8, dim), np.random.default_rng(2).normal(size=8)
    if kernel.drift_degree >= 0:
        with pytest.raises(ValueError, match="intrinsic"):
            js.GaussianProcess(kernel, x)
        return

    @jax.jit
    def evaluate(kernel, x):
        return kernel(x), js.GaussianProcess(kernel, x, noise=0.1).log_prob(y)

    matrix, log_prob = evaluate(kernel, x)
    expected = stats.multivariate_normal(cov=np.asarray(matrix) + 0.1 * np.eye(8)).logpdf(y)
    np.testing.assert_allclose(log_prob, expected, rtol=1e-10)

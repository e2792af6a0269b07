"""Where a solver claims to be exact, it gives the dense answers."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxspec as js
from jaxspec.solvers.dense import Dense

RNG = np.random.default_rng(0)
X = RNG.random((45, 2)) * [6, 1]
X[[5, 9]] = X[0]
Y, NEW = RNG.normal(size=(2, 45)), np.vstack([RNG.random((6, 2)) * [6, 1], X[:1], [[30, 0]]])
BASIS = js.SplineBasis(-1.0, 3.0, 6)
PARAMETERS = np.array([0.0, 2.0, 5.0, 4.0, 3.0, 1.0]), 0.8, 0.05 + RNG.random(45) / 10, 0.3
SOLVERS = {"vecchia": js.Vecchia(X, 60), "sparse": js.Sparse(X, 0.9)}

every_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)


def process(solver, beta, taper, noise, mean):
    kernel = js.SpectralKernel(js.SplineSpectrum(BASIS, beta), 2) * js.Wendland(1, taper)
    return js.GaussianProcess(kernel, X, mean, noise, solver)


def simple(solver, length_scale=0.8, **options):
    return js.GaussianProcess(js.Spherical(length_scale, 2.0), X, 0.3, 0.1, solver, **options)


def assert_same(found, expected, tolerance=1e-8):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, atol=tolerance, rtol=0)


@jax.jit
def value_and_gradient(solver):
    return jax.value_and_grad(lambda p: process(solver, *p).log_prob(Y) @ np.array([1.0, 3.0]))(
        PARAMETERS
    )


@every_solver
def test_value_and_gradient_with_repeated_sites(solver):
    assert len(SOLVERS["sparse"].slabs) > 2
    assert_same(value_and_gradient(solver), value_and_gradient(Dense()))


def test_the_gradient_of_a_solve():
    @jax.jit
    @jax.grad
    def gradient(parameters, solver):
        return process(solver, *parameters)._field.factor().solve(Y[0]) @ Y[1]

    assert_same(gradient(PARAMETERS, SOLVERS["vecchia"]), gradient(PARAMETERS, Dense()), 1e-7)


def test_a_grid_s_lags_give_the_kernel_s_own_values():
    x = np.indices((9, 7)).reshape(2, -1).T[np.arange(63) % 5 > 0] * [0.3, 0.7] - 1.1
    y, new = np.sin(x @ [2.0, 1.0]), np.vstack([x[:3], NEW])

    def answers(solver):
        def at(angle):
            kernel = js.Anisotropic(js.Exponential(2.0), angle, 0.3) + js.Nugget(0.2)
            return js.GaussianProcess(kernel, x, noise=0.1, solver=solver)

        slope = jax.jit(jax.value_and_grad(lambda angle: at(angle).log_prob(y)))(0.4)
        return slope, at(0.4).predict(y, new)

    assert_same(answers(js.Grid(x, 60)), answers(None), 1e-6)


@every_solver
def test_the_factor_is_a_root_of_the_covariance(solver):
    gp = simple(solver)
    matrix, factor = np.asarray(gp.kernel(X)) + 0.1 * np.eye(45), gp._field.factor()
    root = np.asarray(factor.colour(np.eye(45))).T
    assert_same(root @ root.T, matrix)
    assert_same(factor.whiten(root.T), np.eye(45))
    assert_same(factor.solve(matrix), np.eye(45))
    assert_same(factor.precision_diagonal(), np.linalg.inv(matrix).diagonal())
    assert_same(factor.log_density(Y), stats.multivariate_normal(cov=matrix).logpdf(Y))


@every_solver
def test_predictions(solver):
    def answers(solver):
        gp, joint = simple(solver), simple(solver).conditional(Y[0], NEW)
        block = js.krige(gp.kernel, X, Y[0], NEW, 0.1, trend=1, block=0.3, solver=solver)
        return gp.predict(Y, NEW), joint.mean, joint.covariance_matrix, block

    assert_same(answers(solver), answers(None), 1e-7)


@every_solver
def test_second_derivatives_and_missing_values_under_vmap(solver):
    def answers(solver):
        curvature = jax.hessian(lambda scale: simple(solver, scale).log_prob(Y[0]))
        gappy = lambda scale: simple(solver, scale, observed=Y < 1).log_prob(Y)  # noqa: E731
        return jax.jit(jax.vmap(lambda s: (curvature(s), gappy(s))))(jnp.array([0.5, 0.8]))

    assert_same(answers(solver), answers(None), 1e-7)


@every_solver
def test_fisher_scoring_gives_the_dense_estimates_and_errors(solver):
    kernel = js.Exponential(0.5) * js.Wendland(1, 0.9)
    y = np.sin(3 * X[:, 0]) + 0.3 * Y[0]
    options = {"fixed": ["right.length_scale", "right.variance"], "optimizer": "fisher"}
    found, dense = (js.fit_likelihood(kernel, X, y, solver=s, **options) for s in (solver, None))
    assert_same(found.summary().to_numpy(), dense.summary().to_numpy(), 1e-5)


@every_solver
def test_lowers_for_cuda_without_a_callback(solver):
    function = jax.jit(
        lambda beta: jax.grad(lambda b: process(solver, b, *PARAMETERS[1:]).log_prob(Y[0]))(beta)
    )
    module = jax.export.export(function, platforms=["cuda"])(PARAMETERS[0]).mlir_module()
    assert "while" in module and not re.search(r"custom_call @\w*callback", module)


@every_solver
def test_other_locations_are_refused(solver):
    with pytest.raises(ValueError, match="built for other locations"):
        js.GaussianProcess(js.Spherical(0.5), X[::-1], solver=solver)


def test_the_sparse_solver_never_truncates_a_kernel():
    with pytest.raises(ValueError, match="taper"):
        js.GaussianProcess(js.Exponential(0.1), X, solver=SOLVERS["sparse"])
    with pytest.raises(ValueError, match=r"reaches 1\.6"):
        js.GaussianProcess(js.Anisotropic(js.Spherical(0.8), 0.0, 2.0), X, solver=SOLVERS["sparse"])
    assert jax.jit(lambda scale: simple(SOLVERS["sparse"], scale).log_prob(Y[0]))(1.0) == -np.inf


@pytest.mark.parametrize("build", [js.Vecchia, lambda x: js.Sparse(x, 0.01)])
def test_no_square_array_on_twenty_thousand_points(build):
    x = np.random.default_rng(0).random((20_000, 2))
    solver = build(x)

    def gp(scale):
        kernel = js.Exponential(scale) * js.Wendland(1, 0.01)
        return js.GaussianProcess(kernel, x, noise=0.1, solver=solver)

    for path in [
        jax.grad(lambda scale, y: gp(scale).log_prob(y)),
        lambda scale, y: gp(scale).sample(jax.random.key(0)),
        lambda scale, y: gp(scale).loo_log_prob(y),
        lambda scale, y: gp(scale).predict(y, x[:999] + 0.001),
    ]:
        memory = jax.jit(path).lower(0.1, x[:, 0]).compile().memory_analysis()
        assert 0 < memory.temp_size_in_bytes < 8 * len(x) ** 2 / 4

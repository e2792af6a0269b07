"""Vecchia and the grid solver where they approximate, against exact answers."""

from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxspec as js

RNG = np.random.default_rng(0)
KERNEL = js.Matern(1.5, 3.0) + js.Exponential(25.0, 3.0)
NODES = np.indices((44, 40)).reshape(2, -1).T.astype(float)
IN_GAP = np.hypot(*(NODES - 20).T) < 12
X, GAP = NODES[~IN_GAP], NODES[IN_GAP]
MATRIX = np.asarray(KERNEL(X)) + 0.1 * np.eye(len(X))
Y = np.linalg.cholesky(MATRIX) @ RNG.normal(size=len(X))
VECCHIA, GRID = js.Vecchia(X), js.Grid(X)


def process(solver):
    return js.GaussianProcess(KERNEL, X, noise=0.1, solver=solver)


def test_divergence_from_the_exact_distribution_falls_with_neighbours():
    def divergence(solver):
        return (process(solver)._field.factor().log_det() - np.linalg.slogdet(MATRIX)[1]) / 2

    few, many = divergence(js.Vecchia(X, 5)), divergence(VECCHIA)
    assert 0 < many < few / 10
    assert many < 0.01 * len(X)


def test_prediction_reaches_across_a_gap_whatever_the_other_targets():
    exact, found = process(None).predict(Y, GAP), process(VECCHIA).predict(Y, GAP)
    nearest = js.krige(KERNEL, X, Y, GAP, 0.1, mean=0.0, num_neighbors=20)
    assert np.all(found.variance >= exact.variance - 1e-9)
    assert np.all(found.variance <= 1.02 * exact.variance)
    assert np.std(found.mean - exact.mean) < np.std(nearest.mean - exact.mean) / 4
    np.testing.assert_allclose(process(VECCHIA).predict(Y, GAP[::50]).mean, found.mean[::50])


def test_means_on_the_grid_are_exact_and_those_off_it_are_local():
    targets = np.vstack([GAP, [[-3.0, 41.0]], X[:1], [[20.5, 20.0], [900.0, 0.0]]])
    found = process(GRID).predict(Y, targets)
    np.testing.assert_allclose(
        found.mean[:-2], process(None).predict(Y, targets).mean[:-2], atol=1e-6
    )
    np.testing.assert_allclose(found.mean[-2:], process(VECCHIA).predict(Y, targets[-2:]).mean)
    with pytest.raises(ValueError, match="not on a regular grid"):
        js.Grid(RNG.random((50, 2)))


@pytest.mark.parametrize("solver", [VECCHIA, GRID], ids=["vecchia", "grid"])
def test_conditional_draws_have_the_joint_distribution(solver):
    kernel, count = js.Anisotropic(js.Exponential(6.0, 2.0), 0.6, 0.5), 300
    draws = js.simulate(
        kernel, GAP, given=(X, Y), noise=0.1, mean=0.0, num_draws=count, solver=solver
    )
    exact = js.GaussianProcess(kernel, X, noise=0.1).conditional(Y, GAP)
    white = np.linalg.solve(exact.scale_tril, (draws - np.asarray(exact.mean)).T)
    assert abs(white.var() - 1) < 0.02
    # The average over the gap needs the long-range correlations to be right.
    spread = draws.mean(1).var() / np.mean(exact.covariance_matrix)
    assert abs(spread - 1) < 4 * np.sqrt(2 / count)


def test_a_sketch_estimates_the_log_density():
    x = np.random.default_rng(1).random(40_000)
    solver, y = js.Vecchia(x, 2), np.random.default_rng(2).normal(size=(1, len(x)))
    arguments = js.Exponential(0.01), x[:, None], np.ones(len(x)), y
    assert len(solver.sketch().sites) < len(x) / 3
    rough, full = (
        jax.jit(lambda s: s.log_density(*arguments))(s) for s in (solver.sketch(), solver)
    )
    np.testing.assert_allclose(rough, full, rtol=0.02)


def test_traced_targets_get_the_remedy():
    with pytest.raises(TypeError, match="close over"):
        jax.jit(lambda x_new: process(VECCHIA).predict(Y, x_new))(GAP)


def test_repeated_sites_are_pooled_in_prediction():
    rng = np.random.default_rng(0)
    sites, readings, kernel = rng.random((12, 2)), rng.normal(size=(12, 60)), js.Exponential(0.3)
    x = np.repeat(sites, 60, axis=0)
    found = js.GaussianProcess(kernel, x, noise=1.0, solver=js.Vecchia(x, 4)).predict(
        readings.ravel(), sites + 0.02, include_noise=False
    )
    exact = js.GaussianProcess(kernel, sites, noise=1 / 60).predict(
        readings.mean(1), sites + 0.02, include_noise=False
    )
    np.testing.assert_allclose([found.mean, found.sd], [exact.mean, exact.sd], rtol=1e-8)


def test_a_metric_is_the_same_as_stretching_the_locations():
    rng, metric = np.random.default_rng(0), np.diag([1.0, 8.0])
    x, y = rng.random((300, 2)), rng.normal(size=300)
    kernel = js.Anisotropic(js.Exponential(0.5), 0.0, 1 / 8)
    ours = js.GaussianProcess(kernel, x, noise=0.1, solver=js.Vecchia(x, 3, metric=metric))
    plain = js.GaussianProcess(
        js.Exponential(0.5), x @ metric, noise=0.1, solver=js.Vecchia(x @ metric, 3)
    )
    np.testing.assert_allclose(ours.log_prob(y), plain.log_prob(y))
    np.testing.assert_allclose(
        ours.predict(y, x[:9] + 0.01).mean, plain.predict(y, (x[:9] + 0.01) @ metric).mean
    )


def test_a_cavity_is_kriging_from_each_site_s_nearest():
    rng = np.random.default_rng(0)
    x, noise, values = rng.random((60, 2)), rng.uniform(1, 20, 60), rng.normal(size=60)
    matrix = np.asarray((kernel := js.Exponential(0.5))(x))
    found = values - noise * js.Vecchia(x, 6).pulls(kernel, x)(noise, values)[0]
    for i, near in enumerate(np.argsort(-matrix)[:, :7]):
        weights = np.linalg.solve((matrix + np.diag(noise))[np.ix_(near, near)], matrix[i, near])
        assert found[i] == pytest.approx(weights @ values[near], abs=1e-10)


def test_a_sketch_with_a_low_rank_part_is_close_to_the_whole():
    rng, count = np.random.default_rng(0), 17_000
    x, z = np.arange(count), rng.normal(size=count)
    y = np.sin(x / 30) + np.cos(2 * z) + 0.3 * rng.normal(size=count)
    kernel = js.Terms(field=js.Exponential(300.0).on("x"), bend=js.Matern(2.5, 2.0).on("z"))
    solver = js.Vecchia(x, 2, num_knots=12)
    field = js.GaussianProcess(kernel, {"x": x, "z": z}, noise=0.1, solver=solver)._field
    sketch = replace(field, solver=field.solver.sketch())
    (whole, _), (rough, errors) = (eqx.filter_jit(type(v).scored)(v, y) for v in (field, sketch))
    assert len(errors.errors) < 0.7 * count
    assert rough == pytest.approx(whole, abs=0.02 * count)

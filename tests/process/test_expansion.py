"""A kernel written as weights has that kernel's covariance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import jaxspec as js
from jaxspec.numerics.sparse import SparseMatrix
from jaxspec.process.expansion import Expansion

RNG = np.random.default_rng(0)
X = np.column_stack([RNG.random((40, 2)) * [3, 2], RNG.integers(4, size=40), RNG.normal(size=40)])


def covariance(kernel, cycles=()):
    expansion = Expansion.of(kernel, X, cycles)
    matrix = expansion.matrix(X)

    @jax.jit
    def gram():
        scales = expansion.scales(kernel)
        rows = jax.jacrev(lambda w: matrix @ jnp.hstack(expansion.on_nodes(kernel, scales * w)))
        return (basis := rows(0 * scales)) @ basis.T

    return gram()


def test_a_sum_of_products_keeps_its_covariance():
    field = js.Matern(2.5, 0.7).on(0, 1)
    kernel = js.Terms(
        yearly=field * js.Nugget(0.5).on(2),
        lasting=field * js.Exponential(2.0).on(2),
        slopes=js.Linear(0.3).on(3) * js.Nugget().on(2) + 0.2,
        smooth=js.SquaredExponential(1.0, 0.4).on(3),
    )
    assert_allclose(covariance(kernel, [8, 8, 0, 0, 8]), kernel(X), atol=0.01)


@pytest.mark.parametrize("length_scale", [0.3, 1.5, 6.0])
def test_one_box_suits_short_and_long_ranges(length_scale):
    kernel = js.Matern(1.5, length_scale).on(0, 1)
    assert_allclose(covariance(kernel, [14]), kernel(X), atol=0.02)


@pytest.mark.parametrize("cycles", [4, 16])
def test_the_error_is_less_than_the_variance_beyond_the_last_wave(cycles):
    """The box adds under 1% of the variance."""
    kernel, last = js.Matern(1.5, 0.4).on(0, 1), 2 * np.pi * cycles / 3
    beyond = (1 + (0.4 * last) ** 2 / 3) ** -1.5
    assert_allclose(covariance(kernel, [cycles]), kernel(X), atol=beyond + 0.01)


@pytest.mark.parametrize("kind", [js.CAR, js.BYM2])
def test_areas_keep_their_covariance(kind):
    kernel = kind({0: [1], 1: [0, 2], 2: [1], 3: [], 4: [5], 5: [4]}, 0.7, 2.0).on(2)
    assert_allclose(covariance(kernel), kernel(X), atol=1e-10)


def test_a_kernel_with_no_spectrum_has_no_basis():
    assert Expansion.of(js.Spherical(1.0).on(0, 1), X) is None


@pytest.mark.parametrize(("width", "share"), [(7, 0.4), (60, 0.7), (53, 1.0)])
def test_the_sparse_product_is_the_dense_one_under_every_transform(width, share):
    dense = RNG.normal(size=(5, width)) * (RNG.random((5, width)) < share)
    vectors = RNG.normal(size=(3, width))
    matrix = SparseMatrix.of(sparse.csr_array(dense))
    for transform in (lambda f: f, jax.grad, jax.hessian):
        ours, theirs = (
            jax.jit(jax.vmap(transform(lambda v, m=m: jnp.sin(m @ v).sum())))(vectors)
            for m in (matrix, jnp.asarray(dense))
        )
        assert_allclose(ours, theirs, atol=1e-12)

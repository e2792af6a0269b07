"""Moving a surrogate to fit the likelihood over many draws, and not only at one.

This is efficient importance sampling (Richard and Zhang, 2007). It finds the bulk of a posterior
whose mode is not typical of it.
"""

from dataclasses import replace

import numpy as np

from jaxspec.arrays.types import Matrix, Vector
from jaxspec.inference.whitening.surrogate import Surrogate

# How large a square's and a product's coefficients are taken to be, beside a slope's.
_SQUARES, _PRODUCTS = 0.2, 0.1
# In units of the draws' spread: the most that a step changes a slope, and a curvature.
_MOST_SLOPE, _MOST_BEND = 1.5, (-2.0, 0.6)


def regressed(surrogate: Surrogate, features: Matrix, values: Vector, weights: Vector) -> Surrogate:
    """By ridge regression of what it misses of the log-likelihood's `values` on a quadratic."""
    centre = weights @ features
    covariance = (features - centre).T * weights @ (features - centre)
    sd = np.sqrt(covariance.diagonal()) + 1e-150
    variances, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
    axes, lengths = axes[:, variances > 1e-8], np.sqrt(variances[variances > 1e-8])
    # Axes along which the draws are white, and the curvature is diagonal.
    root = sd[:, None] * axes * lengths
    before, turn = np.linalg.eigh(root.T @ surrogate.curvature @ root)
    whitener = axes / lengths / sd[:, None] @ turn

    slope, bend = _quadratic((features - centre) @ whitener, values - surrogate(features), weights)
    # A feature that has no exact prior is held by its curvature alone, so half of that stays.
    half = np.diag(before) / 2
    after = half + _clipped(half - _clipped(bend, *_MOST_BEND), 0.0, np.inf)
    gradient = surrogate.gradient - surrogate.curvature @ (centre - surrogate.origin)
    curvature = surrogate.curvature + whitener @ (after - np.diag(before)) @ whitener.T
    gradient += whitener @ slope.clip(-_MOST_SLOPE, _MOST_SLOPE)
    return replace(surrogate, origin=centre, gradient=gradient, curvature=curvature).definite()


def _clipped(matrix: Matrix, low: float, high: float) -> Matrix:
    eigenvalues, axes = np.linalg.eigh(matrix)
    return axes * eigenvalues.clip(low, high) @ axes.T


def _quadratic(z: Matrix, values: Vector, weights: Vector) -> tuple[Vector, Matrix]:
    """The gradient and the Hessian at zero, under the ridge with the least leave-one-out error."""
    products, squares = z @ z.T, z**2 @ z.T**2
    kernel = products + _PRODUCTS**2 * (products**2 - squares) / 2 + _SQUARES**2 * squares
    centring = np.sqrt(weights)[:, None] * (np.eye(len(z)) - weights)
    variances, axes = np.linalg.eigh(centring @ kernel @ centring.T)
    shrunk = 1 / (variances + np.geomspace(1e-4, 10, 21)[:, None])
    duals, diagonals = axes.T @ centring @ values * shrunk @ axes.T, shrunk @ axes.T**2
    dual = duals[np.square(duals / diagonals).sum(1).argmin()] @ centring
    moments = z.T * dual @ z
    extra = (2 * _SQUARES**2 - _PRODUCTS**2) * np.diag(moments.diagonal())
    return dual @ z, _PRODUCTS**2 * moments + extra

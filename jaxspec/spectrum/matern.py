"""The Matérn family in the frequency domain."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxspec.arrays.types import Given
from jaxspec.spectrum.basis import SplineBasis
from jaxspec.spectrum.table import CorrelationTable, density_table, rungs


def matern_log_density(log_omega: Any, nu: Given, length_scale: Given, dim: float) -> Array:
    """The Matérn's log density of log ω, up to a constant.

    For `dim=math.inf`, ω is the inverse length scale in a mixture of Gaussian correlations.
    """
    y = log_omega + jnp.log(length_scale)
    if dim != math.inf:
        return dim * y - (nu + dim / 2) * jnp.logaddexp(jnp.log(2 * nu), 2 * y)
    # The left tail falls doubly exponentially. Where it is negligible, continue it as a straight
    # line, which a spline can follow.
    clipped = jnp.maximum(y, -jnp.log1p(40 / nu) / 2)
    return -2 * nu * y - nu * jnp.exp(-2 * clipped) * (1 + 2 * (clipped - y))


@jax.jit
def matern_table(nu: Given, length_scale: Given) -> CorrelationTable:
    """The Matérn correlation for any ν, as a mixture of Gaussian correlations."""
    log_density = matern_log_density(rungs(), nu, 1.0, math.inf)
    left_decay = (log_density[1] - log_density[0]) / (rungs()[1] - rungs()[0])
    return density_table(log_density, math.inf, -jnp.log(length_scale), (left_decay, 2 * nu))


def matern_coefficients(basis: SplineBasis, nu: Given, length_scale: Given, dim: float) -> Array:
    """Coefficients whose spline follows the Matérn's log density between the knots.

    If the Matérn peaks near or beyond an outer knot, that tail is bent down to stay integrable.
    """
    knots = basis.lower + basis.spacing * jnp.arange(-1, basis.num_knots + 1)
    values = matern_log_density(knots, nu, length_scale, dim)
    # B-splines smooth their coefficients; this undoes it to fourth order.
    beta = values[1:-1] - jnp.diff(values, 2) / 6
    left, right = (_at_least(rate, 0.1) * basis.spacing for rate in basis.tail_decay(beta))
    return jnp.concatenate([beta[1:2] - left, beta[1:-1], beta[-2:-1] - right])


def _at_least(value: Array, floor: float) -> Array:
    """A smooth maximum, within 1% of `value` from three times the floor upward."""
    return floor + floor * jax.nn.softplus(2 * (value / floor - 1)) / 2

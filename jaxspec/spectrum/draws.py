"""From draws of the frequency to a correlation function: the average of Ω(hω) over them.

Ω is a plane wave of unit frequency, averaged over its direction.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import jaxbessel
import numpy as np
from jax import Array, lax
from scipy import special

from jaxspec.spectrum.basis import SplineBasis, clamp
from jaxspec.spectrum.distribution import log_quantile
from jaxspec.spectrum.table import RUNG_STEP, CorrelationTable, mixture_table, rungs

# jaxbessel stops at this order. Beyond it Ω is below 1e-12 from _REACH outward, and a Gauss rule
# of _NUM_NODES integrates over the direction to rounding up to there.
_MAX_ORDER, _REACH, _NUM_NODES = 12, 100.0, 80
# Draws are kept within this of the first knot, in log ω, so that no phase overflows.
_LOG_REACH = 60.0
# The literal average holds at most this many phases at once. It also caps the draws in a chunk,
# because under vmap there are more distances than it can see.
_CHUNK_PHASES, _CHUNK_DRAWS = 2**20, 32
# Rungs that one draw is spread over. As many again at each end catch draws beyond the ladder.
_SPREAD = 4


def radial_kernel(phase: Array, dim: float) -> Array:
    """Ω_d(x) = Γ(d/2) (2/x)^(d/2−1) J_(d/2−1)(x), or exp(−x²/2) for `dim=math.inf`."""
    if dim == 1:
        return jnp.cos(phase)
    if dim == 2:
        return jaxbessel.j0(phase)
    if dim == 3:
        # The quotient's slope cancels to noise near zero.
        small = phase < 1e-4
        safe = jnp.where(small, 1.0, phase)
        return jnp.where(small, 1 - jnp.square(phase) / 6, jnp.sin(safe) / safe)
    if dim == math.inf:
        return jnp.exp(-jnp.square(phase) / 2)
    order = dim / 2 - 1
    if order <= _MAX_ORDER:
        return math.gamma(dim / 2) * 2**order * jaxbessel.bessel_jv_over_xv(order, phase)
    nodes, weights = (v[_NUM_NODES // 2 :] for v in special.roots_gegenbauer(_NUM_NODES, order))
    average = jnp.cos(phase[..., None] * nodes) @ (weights / weights.sum())
    return jnp.where(phase < _REACH, average, 0.0)


@partial(jax.jit, static_argnames=("num_draws", "stratified"))
def draw_log_frequencies(
    basis: SplineBasis, coefficients: Array, key: Array, num_draws: int, stratified: bool
) -> Array:
    """Draws of log ω by the inverse CDF; NaN if the spectrum is not integrable."""
    uniforms = jax.random.uniform(key, (num_draws,))
    if stratified:
        uniforms = (jnp.arange(num_draws) + uniforms) / num_draws
    least = jnp.finfo(float).eps
    draws = log_quantile(basis, coefficients, jnp.clip(uniforms, least, 1 - least))
    draws = jnp.clip(draws, basis.lower - _LOG_REACH, basis.lower + _LOG_REACH)
    return jnp.where(jnp.minimum(*basis.tail_decay(coefficients)) > 0, draws, jnp.nan)


@partial(jax.jit, static_argnames="dim")
def literal_correlation(log_omega: Array, h: Array, dim: float) -> Array:
    """Every distance against every draw (Ensley's Algorithm 1), a chunk of draws at a time."""
    count = len(log_omega)
    size = int(np.clip(_CHUNK_PHASES // max(h.size, 1), 1, _CHUNK_DRAWS))
    omega, counted = (
        jnp.pad(values, (0, -count % size), mode=mode).reshape(-1, size)
        for values, mode in ((jnp.exp(log_omega), "edge"), (jnp.ones(count), "constant"))
    )

    # The gradient recomputes each chunk. Storing them would take pairs × draws of memory.
    @jax.checkpoint
    def add_chunk(total: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
        frequencies, weights = chunk
        return total + weights @ radial_kernel(jnp.outer(frequencies, h.ravel()), dim), None

    return lax.scan(add_chunk, jnp.zeros(h.size), (omega, counted))[0].reshape(h.shape) / count


def _spread(position: Array, size: int) -> Array:
    """Counts on a grid, with each position shared among four points by a cubic B-spline.

    That keeps its mean, adds a variance of 1/3, and is twice differentiable.
    """
    position = clamp(position - 1, size - _SPREAD)
    first = position.astype(jnp.int32)
    t = position - first
    s = 1 - t
    shares = jnp.stack([s**3, 4 - 3 * t**2 * (1 + s), 4 - 3 * s**2 * (1 + t), t**3], -1) / 6
    by_first = jax.ops.segment_sum(shares, first, size - _SPREAD + 1)
    shifted = [jnp.pad(by_first[:, k], (k, _SPREAD - 1 - k)) for k in range(_SPREAD)]
    return jnp.stack(shifted).sum(0)


@partial(jax.jit, static_argnames="dim")
def draws_table(
    basis: SplineBasis, coefficients: Array, log_omega: Array, dim: float
) -> CorrelationTable:
    """The correlation of draws from a spline spectrum, at a cost that is linear in their number.

    The draws become weights on the rungs of the quadrature table.
    """
    grid = basis.lower + rungs()[0] + RUNG_STEP * np.arange(-_SPREAD, len(rungs()) + _SPREAD)
    counts = _spread((log_omega - grid[0]) / RUNG_STEP, len(grid))

    # Spreading, and in finite dimensions the width of a rung, blur the spectrum. Undoing that to
    # first order leaves no bias to outlast the Monte Carlo error, and keeps the weights positive.
    blur = RUNG_STEP**2 * (1 / 3 + (dim != math.inf))
    _, slope, curvature, _ = basis.derivatives(coefficients, grid)
    weights = counts * jnp.exp(-blur / 2 * (curvature + slope**2))
    weights /= weights.sum()
    on_rungs, constant = weights[_SPREAD:-_SPREAD], weights[:_SPREAD].sum()
    return mixture_table(on_rungs, constant, dim, basis.lower, basis.tail_decay(coefficients))

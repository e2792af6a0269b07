"""From a spectrum to a correlation function that is positive definite by construction.

The correlation is a mixture, with positive weights, of one valid correlation at a ladder of
scales. Each rung is a narrow bump in log ω. On a grid in log h the mixture is a convolution,
so one FFT gives a table, which pairs of points read by cubic interpolation.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import ndimage, special

from jaxspec.arrays.types import Floats, Scalar
from jaxspec.runtime.device import plan
from jaxspec.spectrum.basis import SplineBasis, clamp, cubic_derivatives, cubic_pieces
from jaxspec.spectrum.logarithm import fast_log

# A bump of this Laguerre degree has standard deviation RUNG_STEP in log ω. Narrower bumps
# follow the spline more closely, which matters most for peaked spectra on a line.
_DEGREE = 1600
RUNG_STEP = 0.5 / math.sqrt(_DEGREE)
_ENTRIES_PER_RUNG = 4
_TABLE_STEP = RUNG_STEP / _ENTRIES_PER_RUNG

# Relative to a reference frequency, the ladder covers log ω in [−14, 33] and the table log h in
# [−26, 7]. At every tabulated h, lower frequencies act as a constant and higher ones as a nugget.
_FIRST_RUNG, _NUM_RUNGS = -14.0, 3760
_FIRST_ENTRY, _NUM_ENTRIES = -26.0, 10560
_FFT_SIZE = _NUM_RUNGS + _NUM_ENTRIES // _ENTRIES_PER_RUNG

# Beyond both ends the correlation is a power law, tabulated more coarsely for e¹²⁸ more.
_TAIL_STEP, _NUM_TAIL_PIECES = 1 / 8, 1024


def check_dim(dim: Any) -> None:
    # Beyond 100, use math.inf: the Laguerre polynomials overflow, and add nothing.
    if dim != math.inf and not (isinstance(dim, int | np.integer) and 1 <= dim <= 100):
        raise ValueError(f"dim must be an integer from 1 to 100, or math.inf, but got {dim!r}.")


def rungs() -> np.ndarray:
    """The log frequencies of the ladder, relative to the reference frequency."""
    return _FIRST_RUNG + RUNG_STEP * np.arange(_NUM_RUNGS)


def _bump_correlation(log_phase: np.ndarray, dim: float) -> np.ndarray:
    """The correlation of one rung, against log(hω).

    For finite d it is E[Ω_d(hω)] with ω² a gamma variable; for every d at once, a Gaussian.
    """
    if dim == math.inf:
        return np.exp(-np.exp(2 * log_phase) / 2)
    x = np.exp(2 * log_phase - special.digamma(_DEGREE + dim / 2)) / 4
    live = (x > 1e-22) & (x < 100)
    laguerre = partial(special.eval_genlaguerre, _DEGREE, dim / 2 - 1)
    correlation = np.where(x < 1, 1.0, 0.0)
    correlation[live] = np.exp(-x[live]) * laguerre(x[live]) / laguerre(0.0)
    return correlation


@cache
def _bump_response(dim: float) -> np.ndarray:
    """Fourier transforms of the B-spline coefficients of one rung, a row for each sub-step."""
    steps = np.arange(_FFT_SIZE * _ENTRIES_PER_RUNG) - 1
    correlation = _bump_correlation(_FIRST_RUNG + _FIRST_ENTRY + _TABLE_STEP * steps, dim)
    return np.fft.rfft(ndimage.spline_filter1d(correlation).reshape(_FFT_SIZE, -1).T)


class CorrelationTable(eqx.Module):
    """A correlation function, as cubic pieces in log h."""

    pieces: Array
    log_reference: Array

    @jax.jit
    def __call__(self, h: Array) -> Array:
        # XLA does not fuse across a branch. Fused with its neighbours, the look-up would stop them
        # from vectorising, and its gradient would repeat them for each coefficient.
        def apart(step: Callable[[], Array]) -> Array:
            # Under shard_map, JAX cannot differentiate this branch.
            if plan().is_wide or jax.sharding.get_abstract_mesh().manual_axes:
                return step()
            is_valid = jnp.isfinite(self.pieces[0, 0])
            return jax.lax.cond(is_valid, step, lambda: jnp.full(jnp.shape(h), jnp.nan))

        position = apart(lambda: self._position(h))
        return apart(lambda: cubic_derivatives(self.pieces, position)[0])

    def _position(self, h: Array) -> Array:
        log_h = fast_log(jnp.where(h == 0, 1.0, h)) + self.log_reference
        steps = (log_h - _FIRST_ENTRY) / _TABLE_STEP
        fine = clamp(steps, len(self.pieces) - 2 * _NUM_TAIL_PIECES)
        position = _NUM_TAIL_PIECES + fine + (steps - fine) * (_TABLE_STEP / _TAIL_STEP)
        return jnp.where(h == 0, 0.0, clamp(position, len(self.pieces)))


def _power_law_pieces(values: Array, rate: Array) -> Array:
    """Hermite cubics through `values`, which grow by exp(rate) from each to the next."""
    start, rise = values[:-1], jnp.diff(values)
    slope, end_slope = rate * values[:-1], rate * values[1:]
    powers = [start, slope, 3 * rise - 2 * slope - end_slope, slope + end_slope - 2 * rise]
    return jnp.stack(powers, axis=-1)


def mixture_table(
    weights: Array, constant: Any, dim: float, log_reference: Any, decay: tuple[Any, Any]
) -> CorrelationTable:
    """The table for non-negative `weights` on the rungs, plus a `constant`.

    Whatever these lack of summing to one is a nugget. `decay` holds the rates at which the
    spectrum's left and right tails fall, against log ω.
    """
    transform = jnp.conj(jnp.fft.rfft(weights, _FFT_SIZE)) * _bump_response(dim)
    entries = jnp.fft.irfft(transform, _FFT_SIZE)[:, : _NUM_ENTRIES // _ENTRIES_PER_RUNG]
    entries = entries.T.ravel() + constant
    first, last = (jnp.dot(ends, np.array([1, 4, 1]) / 6) for ends in (entries[:3], entries[-3:]))

    # As h → 0, 1 − C follows the spectrum's right tail; as h → ∞, C follows its left.
    outward = np.arange(_NUM_TAIL_PIECES + 1)
    near_rate, far_rate = jnp.minimum(decay[1], 2.0) * _TAIL_STEP, -decay[0] * _TAIL_STEP
    deficit = (first - 1) * jnp.exp(-near_rate * outward[::-1]) * (outward > 0)
    near = _power_law_pieces(deficit, near_rate) + np.array([1.0, 0.0, 0.0, 0.0])
    far = _power_law_pieces(last * jnp.exp(far_rate * outward), far_rate)
    return CorrelationTable(jnp.concatenate([near, cubic_pieces(entries), far]), log_reference)


def density_table(
    log_density: Array, dim: float, log_reference: Any, decay: tuple[Any, Any]
) -> CorrelationTable:
    """The table for unnormalised log weights on the rungs that fall linearly beyond them."""
    return _table_and_mass(log_density, dim, log_reference, decay)[0]


def _table_and_mass(
    log_density: Array, dim: float, log_reference: Scalar, decay: tuple[Scalar, Scalar]
) -> tuple[CorrelationTable, Scalar]:
    weights = jnp.exp(log_density - (peak := jax.lax.stop_gradient(log_density.max())))
    constant, nugget = (
        weight * jnp.exp(-rate * RUNG_STEP) / -jnp.expm1(-rate * RUNG_STEP)
        for weight, rate in zip((weights[0], weights[-1]), decay, strict=True)
    )
    total = weights.sum() + constant + nugget
    table = mixture_table(weights / total, constant / total, dim, log_reference, decay)
    return table, peak + jnp.log(total)


def _sharpen(derivatives: tuple[Array, ...], dim: float) -> Array:
    """Log weights that give the spline back once the bumps have blurred them.

    This is the deconvolution series in the variance v and third cumulant c of a bump.
    """
    value, first, second, third = derivatives
    shape = _DEGREE + dim / 2
    v, c = special.polygamma(1, shape) / 4, special.polygamma(2, shape) / 8
    return (
        value
        - v / 2 * (second + first**2)
        + c / 6 * (third + 3 * first * second + first**3)
        + v**2 * (first**2 * second / 2 + second**2 / 4 + first * third / 2)
    )


@partial(jax.jit, static_argnames="dim")
def spline_table(basis: SplineBasis, coefficients: Array, dim: float) -> CorrelationTable:
    """The correlation of a spline spectrum in `dim` dimensions; NaN if it is not integrable."""
    derivatives = basis.derivatives(coefficients, basis.lower + rungs())
    log_density = derivatives[0] if dim == math.inf else _sharpen(derivatives, dim)
    left, right = (jnp.where(rate > 0, rate, jnp.nan) for rate in basis.tail_decay(coefficients))
    return density_table(log_density, dim, basis.lower, (left, right))


def band_centres(basis: SplineBasis, count: int) -> Array:
    """In log ω: the middles of equal parts of the knots' span."""
    return basis.lower + (basis.upper - basis.lower) * (jnp.arange(count) + 0.5) / count


def band_log_shares(basis: SplineBasis, count: int, log_omega: Floats) -> tuple[Array, Array]:
    """The log of each band's share of a frequency, `(..., count)`, and the slopes of its logit.

    At its own centre a band has e² times the share of the next.
    """
    centres, width = band_centres(basis, count), (basis.upper - basis.lower) / count / 2
    logits = -(((jnp.expand_dims(log_omega, -1) - centres) / width) ** 2) / 2
    return jax.nn.log_softmax(logits), (centres - centres.mean()) / width**2


@partial(jax.jit, static_argnames=("dim", "count"))
def band_tables(
    basis: SplineBasis, coefficients: Array, dim: float, count: int
) -> tuple[list[CorrelationTable], Array]:
    """The correlations of `count` overlapping bands, and their shares of the variance."""
    log_omega = basis.lower + rungs()
    value, first, second, third = basis.derivatives(coefficients, log_omega)
    log_shares, slopes = band_log_shares(basis, count, log_omega)
    # The derivatives of a log softmax are cumulants of its slopes.
    gaps = slopes - (jnp.exp(log_shares) @ slopes)[:, None]
    second, third = (
        d - (jnp.exp(log_shares) * gaps**k).sum(1) for k, d in [(2, second), (3, third)]
    )
    left, right = (jnp.where(rate > 0, rate, jnp.nan) for rate in basis.tail_decay(coefficients))

    def band(log_share: Array, gap: Array, slope: Array) -> tuple[CorrelationTable, Scalar]:
        log_density = _sharpen((value + log_share, first + gap, second, third), dim)
        decay = left + slope - slopes[0], right + slopes[-1] - slope
        return _table_and_mass(log_density, dim, basis.lower, decay)

    tables, log_masses = jax.vmap(band)(log_shares.T, gaps.T, slopes)
    each = [CorrelationTable(tables.pieces[b], tables.log_reference[b]) for b in range(count)]
    return each, jax.nn.softmax(log_masses)

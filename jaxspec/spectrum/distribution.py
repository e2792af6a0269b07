"""The distribution of frequency whose log density, in log frequency, is a natural spline."""

from collections.abc import Callable
from functools import cache
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample
from scipy import interpolate

from jaxspec.arrays.checks import as_floats, is_concrete
from jaxspec.arrays.types import Floats, Given
from jaxspec.spectrum.basis import SplineBasis
from jaxspec.spectrum.constraints import integrable_tails
from jaxspec.spectrum.logarithm import fast_log

# The spline is nearly linear across a cell, so a short Gauss rule integrates it to rounding.
_CELLS_PER_KNOT = 16
_GAUSS_NODES = 5

# Ensley fits his β_opt to 50 points.
_LEAST_SQUARES_POINTS = 50


class SplineSpectrum(Distribution):
    """The radial angular frequency ω > 0, where log ω has density ∝ exp(basis(log ω) @ β).

    Both tails are exact power laws. `coefficients` (β) has shape `(..., basis.num_knots)`, and
    must rise at its left end and fall at its right. Adding a constant to it changes nothing.
    Draws are differentiable in β.

    >>> spectrum = SplineSpectrum(SplineBasis(-2.0, 2.0, 5), [0.0, 2.0, 3.0, 2.0, 0.0])
    >>> round(float(spectrum.cdf(1.0)), 6)
    0.5
    """

    arg_constraints = {"coefficients": integrable_tails}
    support = constraints.positive
    reparametrized_params = ["coefficients"]
    pytree_data_fields = ("basis", "coefficients")

    def __init__(
        self, basis: SplineBasis, coefficients: Given, *, validate_args: bool | None = None
    ) -> None:
        coefficients = as_floats("coefficients", coefficients)
        _check_coefficients(basis, coefficients)
        self.basis, self.coefficients = basis, coefficients
        super().__init__(coefficients.shape[:-1], validate_args=validate_args)

    @classmethod
    def from_log_prob(cls, basis: SplineBasis, log_prob: Callable[[Array], Any]) -> Self:
        """The spline closest to a given spectrum by least squares: Ensley's β_opt.

        `log_prob(omega)` is the log density of the radial frequency, up to a constant. For a
        spectral density f on d dimensions, that is (d − 1) log ω + log f(ω). The fit is in
        log ω, at 50 equally spaced points across the knots (two a knot, if that is more), and is
        differentiable in any parameters of `log_prob`.

        >>> cauchy = lambda omega: -jnp.log1p(omega**2)  # The spectrum of exp(−h) on a line.
        >>> spectrum = SplineSpectrum.from_log_prob(SplineBasis(-4.0, 4.0, 15), cauchy)
        >>> round(float(spectrum.cdf(3**0.5)), 3)
        0.667
        """
        count = max(_LEAST_SQUARES_POINTS, 2 * basis.num_knots)
        log_omega = jnp.linspace(basis.lower, basis.upper, count)
        values = as_floats("log_prob(omega)", log_prob(jnp.exp(log_omega)))
        if values.shape != (count,) or (is_concrete(values) and not np.isfinite(values).all()):
            raise ValueError(
                "log_prob must return one finite value for each frequency between the outer "
                "knots. If the density is zero there, narrow the basis."
            )
        coefficients = jnp.linalg.pinv(basis(log_omega)) @ (values + log_omega)
        if is_concrete(coefficients) and not integrable_tails(coefficients):
            raise ValueError(
                "The fitted spline is not integrable: the density of log ω must rise at the first "
                "knot and fall at the last. Widen the basis to hold the spectrum's peak."
            )
        return cls(basis, coefficients)

    @classmethod
    def gather_pytree_data_fields(cls) -> tuple[str, ...]:
        """In a fixed order. NumPyro's differs between processes, and so would programs' keys."""
        return tuple(sorted(super().gather_pytree_data_fields()))

    @classmethod
    def gather_pytree_aux_fields(cls) -> tuple[str, ...]:
        return tuple(sorted(super().gather_pytree_aux_fields()))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = sample_shape + self.batch_shape
        return self.icdf(jax.random.uniform(key, shape, minval=jnp.finfo(float).tiny))

    @validate_sample
    def log_prob(self, value: Given) -> Array:
        log_omega = jnp.log(value)
        return self._elementwise(_log_density, log_omega) - log_omega

    def cdf(self, value: ArrayLike) -> Array:
        return self._elementwise(_cdf, jnp.log(jnp.maximum(value, 0.0)))

    def icdf(self, q: ArrayLike) -> Array:
        # Very heavy tails reach beyond the range of a float.
        limits = jnp.finfo(float)
        log_omega = self._elementwise(log_quantile, q)
        return jnp.exp(jnp.clip(log_omega, np.log(limits.tiny) + 1, np.log(limits.max) - 1))

    def _elementwise(self, function: Callable[..., Array], argument: ArrayLike) -> Array:
        # NumPyro's scan stacks the ends of the basis too.
        ends, structure = jax.tree.flatten(self.basis)
        mapped = jnp.vectorize(
            lambda lower, upper, *rest: function(
                jax.tree.unflatten(structure, [lower, upper]), *rest
            ),
            signature="(),(),(k),()->()",
        )
        return mapped(*ends, self.coefficients, jnp.asarray(argument, dtype=float))


def _check_coefficients(basis: SplineBasis, coefficients: Given) -> None:
    if coefficients.shape[-1:] != (basis.num_knots,):
        raise ValueError(
            f"coefficients must have shape (..., {basis.num_knots}), one for each knot, "
            f"but has shape {coefficients.shape}."
        )
    if not is_concrete(coefficients):
        return
    if not np.isfinite(coefficients).all():
        raise ValueError("coefficients has NaN or infinite values.")
    for side, outer, inner in (("left", 0, 1), ("right", -1, -2)):
        if np.any(coefficients[..., outer] >= coefficients[..., inner]):
            raise ValueError(
                f"The spectrum is not integrable: its {side} tail does not decay. "
                f"coefficients[{outer}] must be less than coefficients[{inner}]."
            )


def _integral(basis: SplineBasis, beta: Array, start: Array, stop: Array) -> Array:
    """The integral of exp(spline) over part of one cell."""
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES)
    half = (stop - start) / 2
    points = start[..., None] + half[..., None] * (nodes + 1)
    return half * (jnp.exp(basis.derivatives(beta, points)[0]) @ weights)


def _cell_edges(basis: SplineBasis) -> Array:
    return jnp.linspace(basis.lower, basis.upper, (basis.num_knots - 1) * _CELLS_PER_KNOT + 1)


def _masses(basis: SplineBasis, beta: Array) -> tuple[Array, Array]:
    """The log of the total mass, and the fraction of it that lies left of each cell edge."""
    edges = _cell_edges(basis)
    peak = lax.stop_gradient(beta.max())
    left_decay, right_decay = basis.tail_decay(beta)
    cells = _integral(basis, beta - peak, edges[:-1], edges[1:])
    below = jnp.cumsum(jnp.concatenate([jnp.exp(beta[:1] - peak) / left_decay, cells]))
    total = below[-1] + jnp.exp(beta[-1] - peak) / right_decay
    return peak + jnp.log(total), below / total


@jax.jit
def _log_density(basis: SplineBasis, beta: Array, log_omega: Array) -> Array:
    return basis.derivatives(beta, log_omega)[0] - _masses(basis, beta)[0]


@jax.jit
def _cdf(basis: SplineBasis, beta: Array, log_omega: Array) -> Array:
    log_mass, below = _masses(basis, beta)
    beta, edges = beta - log_mass, _cell_edges(basis)
    left_decay, right_decay = basis.tail_decay(beta)
    is_left, is_right = log_omega < basis.lower, log_omega > basis.upper
    inside = jnp.where(is_left, basis.lower, jnp.where(is_right, basis.upper, log_omega))
    cell = jnp.clip(jnp.searchsorted(edges, inside) - 1, 0, len(edges) - 2)
    between = below[cell] + _integral(basis, beta, edges[cell], inside)
    beyond = jnp.abs(log_omega - inside)
    left_tail = jnp.exp(beta[0] - left_decay * beyond) / left_decay
    right_tail = jnp.exp(beta[-1] - right_decay * beyond) / right_decay
    return jnp.where(is_left, left_tail, jnp.where(is_right, 1 - right_tail, between))


@jax.jit
def log_quantile(basis: SplineBasis, beta: Array, q: Array) -> Array:
    """Quantiles of log ω: closed forms in the tails, and Halley's method between them."""
    log_mass, below = _masses(basis, beta)
    beta, edges = beta - log_mass, _cell_edges(basis)
    left_decay, right_decay = basis.tail_decay(beta)
    is_left, is_right = q <= below[0], (q > below[-1]) | (q == 1)
    log_tail = jnp.log(jnp.where(is_left, q, 1 - q))
    left_tail = basis.lower + (log_tail + jnp.log(left_decay) - beta[0]) / left_decay
    right_tail = basis.upper - (log_tail + jnp.log(right_decay) - beta[-1]) / right_decay

    # Tail quantiles solve for the median here, which keeps their unused gradients finite.
    q = jnp.where(is_left | is_right, (below[0] + below[-1]) / 2, q)
    cell = jnp.clip(jnp.searchsorted(below, q) - 1, 0, len(edges) - 2)
    # One row a cell, so that a quantile needs one look-up and then only arithmetic.
    middles, width = (edges[:-1] + edges[1:]) / 2, edges[1] - edges[0]
    rows = jnp.stack([below[:-1], below[1:], *basis.derivatives(beta, middles)], -1)
    before, after, *taylor = jnp.unstack(rows[cell], axis=-1)
    offset = _invert_cell(taylor, width, q - before, after - before)
    return jnp.where(is_left, left_tail, jnp.where(is_right, right_tail, edges[cell] + offset))


def _invert_cell(taylor: list[Array], width: Array, wanted: Array, mass: Array) -> Array:
    """Where in a cell the integral is `wanted`, from the spline's derivatives at its middle."""
    value, first, second, third = taylor
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES)

    def density(offset: Array) -> Array:
        t = offset - width / 2
        return jnp.exp(value + t * (first + t * (second / 2 + t * third / 6)))

    def excess(offset: Array) -> Array:
        # Unrolled, because XLA vectorises a short reduction badly.
        terms = (w * density(offset * (x + 1) / 2) for x, w in zip(nodes, weights, strict=True))
        return offset / 2 * sum(terms) - wanted

    def halley(_: Any, fraction: Array) -> Array:
        # From the answer for a spline that is linear across the cell, one step is enough.
        rise = jnp.where(jnp.abs(first * width) < 1e-7, 1e-7, first * width)
        start = width * fast_log(1 + fraction * (jnp.exp(rise) - 1)) / rise
        t = start - width / 2
        slope, step = first + t * (second + t * third / 2), excess(start) / density(start)
        return start - step / (1 - step * slope / 2)

    # Derivatives come from the equation, not from the step that solved it.
    return lax.custom_root(excess, wanted / mass, halley, lambda f, y: y / f(jnp.ones_like(y)))


def rough_log_mass(spectrum: SplineSpectrum) -> Floats:
    """The log of the integral of exp(spline less its mean), to about 1e-4, at little cost.

    n values fix the spectrum's height to √(2/n), so a larger error would bend the posterior.
    """
    return jax.nn.logsumexp(band_log_masses(spectrum), -1)


def band_log_masses(spectrum: SplineSpectrum) -> Floats:
    """That integral, shared among overlapping bands around the knots. Outer ones have the tails."""
    beta = spectrum.coefficients - spectrum.coefficients.mean(-1, keepdims=True)
    values, weights = _rule_between_knots(size := beta.shape[-1])
    ends = np.eye(size)[[0, -1]]
    tails = jnp.exp(beta @ ends.T) / (beta @ (np.eye(size)[[1, -2]] - ends).T)
    masses = jnp.exp(beta @ values) @ weights + tails @ ends
    return jnp.log(masses * jnp.expand_dims(spectrum.basis.spacing, -1))


@cache
def _rule_between_knots(num_knots: int) -> tuple[np.ndarray, np.ndarray]:
    """For knots one apart: the basis at Gauss nodes, and each node's weight in each band."""
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES)
    padded = np.pad(np.eye(num_knots), [(1, 1), (0, 0)], "reflect", reflect_type="odd")
    spline = interpolate.BSpline(np.arange(-3.0, num_knots + 3), padded, 3)
    positions = (np.arange(num_knots - 1)[:, None] + (nodes + 1) / 2).ravel()
    hats = np.maximum(1 - np.abs(positions[:, None] - np.arange(num_knots)), 0)
    return spline(positions).T, hats * np.tile(weights / 2, num_knots - 1)[:, None]

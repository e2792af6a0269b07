"""The covariances of a spline spectrum: by quadrature, by Monte Carlo, and with directions."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import special

from jaxspec.arrays.checks import as_floats, check_count
from jaxspec.arrays.types import AnyArray, Floats, Given, Points, Scalar
from jaxspec.kernels.base import IsotropicKernel, Kernel
from jaxspec.kernels.coordinates import check_exact_dim
from jaxspec.numerics.symmetric import exponential
from jaxspec.space.locations import deformed, distance
from jaxspec.spectrum.distribution import SplineSpectrum, rough_log_mass
from jaxspec.spectrum.draws import draw_log_frequencies, draws_table, literal_correlation
from jaxspec.spectrum.table import band_log_shares, band_tables, check_dim, spline_table

# Ensley's M.
NUM_DRAWS = 50_000


class SpectrumKernel(IsotropicKernel):
    """What the kernels that transform a `SplineSpectrum` have in common."""

    spectrum: SplineSpectrum
    dim: float = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not isinstance(self.spectrum, SplineSpectrum):
            raise TypeError(
                f"spectrum must be a SplineSpectrum, but got {type(self.spectrum).__name__}. "
                "Build one with SplineSpectrum(basis, coefficients)."
            )
        check_dim(self.dim)

    @property
    def max_dim(self) -> float:
        return self.dim

    def diagonal(self, x: Points) -> Array:
        return self.variance + jnp.zeros(x.shape[:-1])

    def _slope_variance(self) -> Scalar:
        """E[ω²]/dim. A spline times ω² is another spline."""
        basis, beta = self.spectrum.basis, self.spectrum.coefficients
        is_smooth = basis.tail_decay(beta)[1] > 2
        tilted = SplineSpectrum(basis, beta + 2 * is_smooth * basis.knots, validate_args=False)
        log_ratio = (
            rough_log_mass(tilted) - rough_log_mass(self.spectrum) + basis.lower + basis.upper
        )
        return is_smooth * jnp.exp(log_ratio) / (1 if self.dim == math.inf else self.dim)

    def power(self, omega: Floats, dim: int) -> Array:
        if self.dim not in (dim, math.inf):
            raise NotImplementedError(f"This kernel's spectrum is that of {self.dim} dimensions.")
        if self.dim == dim:
            return self.variance * omega * jnp.exp(self.spectrum.log_prob(omega))
        # A Gaussian kernel's frequency is its inverse length scale times a chi variable.
        log_chi = np.arange(-20.0 / dim, 3.5, 0.05)
        weights = special.softmax(dim * log_chi - np.exp(2 * log_chi) / 2)
        scales = omega[..., None] / np.exp(log_chi)
        return self.variance * (scales * jnp.exp(self.spectrum.log_prob(scales))) @ weights


class SpectralKernel(SpectrumKernel):
    """C(h) = variance × E[Ω(hω)] with ω ~ `spectrum`, valid in up to `dim` dimensions.

    Ω is cos for `dim=1`, the Bessel function J₀ for 2, sin(x)/x for 3, and so on. For
    `dim=math.inf` it is exp(−x²/2), so ω is an inverse length scale; that kernel is valid in
    every dimension, but is never negative.

    If ω² has a gamma distribution of shape m + d/2, E[Ω(hω)] is a Laguerre polynomial times an
    exponential. With m = 1,600 that is a bump of sd 0.0125 in log ω. Such bumps lie on a ladder
    with that step, weighted by the spline after a correction for their blur. On a grid in log h
    their mixture is a convolution, so one FFT gives a table, which is read by cubic interpolation.
    Beyond its ends it follows the exact power laws. `Matern` uses the same table.

    Tests hold the table to 1e-6 of Gauss quadrature, or 1e-5 for peaked splines, and the
    eigenvalues of prior draws above −1e-8. It loses accuracy for peaks narrower than about 0.05 in
    log ω, which the default knots cannot form.

    Args:
        spectrum: The distribution of ω, in radians per unit of distance.
        dim: The number of dimensions, or `math.inf`.
        variance: C(0), in the units of the field, squared.

    >>> from jaxspec import SplineBasis
    >>> spectrum = SplineSpectrum(SplineBasis(0.0, 2.0, 5), [0.0, 4.0, 8.0, 4.0, 0.0])
    >>> SpectralKernel(spectrum, dim=2).covariance([0.0, 0.5, 1.3]).round(2).tolist()
    [1.0, 0.56, -0.28]
    """

    variance: Scalar = 1.0

    def correlation(self, h: Floats) -> Array:
        return spline_table(self.spectrum.basis, self.spectrum.coefficients, self.dim)(h)


class MonteCarloKernel(SpectrumKernel):
    """C(h) = variance × (1/M) Σₘ Ω(hωₘ), with ωₘ = spectrum.icdf(uₘ) for uniform uₘ.

    Ω is as in `SpectralKernel`, to which this tends as M grows. It is a valid covariance in up
    to `dim` dimensions for any M.

    Under `MonteCarloMetropolis`, a matrix that the model computes itself, as `kernel(x)`, keeps
    its fixed draws.

    Args:
        spectrum: The distribution of ω.
        dim: The number of dimensions, or `math.inf`.
        key: A JAX random key. It fixes the uniforms uₘ, so the kernel is a smooth function of
            the spectrum's coefficients. `MonteCarloMetropolis` redraws them at every step.
        num_draws: M. `monte_carlo_error` helps to choose it.
        variance: C(0).
        stratified: Take one uniform from each of M equal intervals, which is far more accurate.
            If false they are independent, as in Ensley's paper.
        tabulated: Spread the draws on a fine grid in log ω and read C from a table, at a cost
            of pairs + draws. If false, evaluate every pair against every draw.

    >>> from jaxspec import SplineBasis, SplineSpectrum
    >>> spectrum = SplineSpectrum(SplineBasis(0.0, 2.0, 5), [0.0, 4.0, 8.0, 4.0, 0.0])
    >>> kernel = MonteCarloKernel(spectrum, dim=2, key=jax.random.key(0))
    >>> kernel.covariance([0.0, 0.5, 1.3]).round(2).tolist()
    [1.0, 0.56, -0.28]
    """

    key: Any
    num_draws: int = eqx.field(default=NUM_DRAWS, static=True)
    variance: Scalar = 1.0
    stratified: bool = eqx.field(default=True, static=True, kw_only=True)
    tabulated: bool = eqx.field(default=True, static=True, kw_only=True)

    def __check_init__(self) -> None:
        _check_key(self.key)
        check_draws(self.num_draws, self.stratified, self.tabulated)

    def correlation(self, h: Floats) -> Array:
        spline = self.spectrum.basis, self.spectrum.coefficients
        log_omega = draw_log_frequencies(*spline, self.key, self.num_draws, self.stratified)
        if self.tabulated:
            return draws_table(*spline, log_omega, self.dim)(h)
        return literal_correlation(log_omega, h, self.dim)

    def redrawn(self, index: Any) -> "MonteCarloKernel":
        """The same kernel with fresh uniforms, which differ for each integer `index`."""
        return eqx.tree_at(lambda kernel: kernel.key, self, jax.random.fold_in(self.key, index))

    def by_quadrature(self) -> SpectralKernel:
        """The kernel that this one estimates."""
        return SpectralKernel(self.spectrum, self.dim, self.variance)


def check_draws(num_draws: Any, stratified: Any, tabulated: Any) -> None:
    check_count("num_draws", num_draws)
    for name, value in (("stratified", stratified), ("tabulated", tabulated)):
        if not isinstance(value, bool):
            raise TypeError(f"{name} must be True or False, but got {value!r}.")


def _check_key(key: Any) -> None:
    if eqx.is_array(key):
        typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        if key.ndim == 0 if typed else key.ndim == 1 and key.dtype == jnp.uint32:
            return
    raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), but got {key!r}.")


class Directional(Kernel):
    """C(h) = Σ_b C_b(|exp(−S_b) h|), where the C_b are overlapping bands of `kernel`'s spectrum.

    Each term is a covariance, so the sum is. With every S_b zero it is `kernel`, and with all equal
    it is one ellipse. `sample_directional` puts a prior on them.

    Args:
        kernel: A `SpectralKernel` in two or three dimensions.
        stretches: The symmetric S_b, of shape `(bands, d, d)`, from the coarsest scale to the
            finest. A band's ranges along the eigenvectors are multiplied by exp(eigenvalue). The
            bands share the span of the knots equally.

    >>> from jaxspec import SplineBasis
    >>> plain = SpectralKernel(SplineSpectrum(SplineBasis(0.0, 2.0, 5), [0, 4, 8, 4, 0.0]), 2)
    >>> longer_in_x = np.tile(np.diag(np.log([2.0, 0.5])), (3, 1, 1))
    >>> _, along, across = Directional(plain, longer_in_x)([[0, 0], [1.0, 0], [0, 0.25]])[0]
    >>> bool(np.isclose(along, across))  # The range is four times as long along x.
    True
    """

    is_stationary = True
    kernel: SpectralKernel
    stretches: Float[AnyArray, "bands d d"]

    def __init__(self, kernel: SpectralKernel, stretches: Given) -> None:
        if not isinstance(kernel, SpectralKernel) or kernel.dim not in (2, 3):
            raise ValueError("Directions by scale need a SpectralKernel with dim=2 or dim=3.")
        self.kernel, self.stretches = kernel, as_floats("stretches", stretches)
        if self.stretches.shape[1:] != (kernel.dim,) * 2:
            raise ValueError(
                f"stretches must have shape (bands, {kernel.dim}, {kernel.dim}), but has shape "
                f"{self.stretches.shape}."
            )

    @property
    def max_dim(self) -> float:
        return self.kernel.dim

    def check_locations(self, x: Points) -> None:
        check_exact_dim(self, self.kernel.dim, x, "Give its spectrum that dim.")

    def evaluate(self, x1: Points, x2: Points) -> Floats:
        spectrum, count, lag = self.kernel.spectrum, len(self.stretches), x1 - x2
        tables, shares = band_tables(spectrum.basis, spectrum.coefficients, self.kernel.dim, count)
        matrices, origin = exponential(-jnp.asarray(self.stretches)), jnp.zeros(lag.shape[-1])
        return self.kernel.variance * sum(
            share * table(distance(deformed(lag, matrix), origin))
            for table, share, matrix in zip(tables, shares, matrices, strict=True)
        )

    def covariance(self, h: Given) -> Floats:
        """With no band stretched."""
        return self.kernel.covariance(h)

    def power(self, omega: Floats, dim: int) -> Floats:
        return self.kernel.power(omega, dim)

    def density(self, k: Points) -> Floats:
        """The variance per unit volume at wave vectors `(..., d)`, in radians a unit length."""
        dim, count = k.shape[-1], len(self.stretches)
        omega = jnp.linalg.norm(
            jnp.einsum("...i,bij->...bj", k, exponential(self.stretches)), axis=-1
        )
        log_shares = band_log_shares(self.kernel.spectrum.basis, count, jnp.log(omega))[0]
        volumes = jnp.exp(
            jnp.trace(self.stretches, axis1=1, axis2=2) + log_shares.diagonal(0, -2, -1)
        )
        sphere = 2 * np.pi ** (dim / 2) / special.gamma(dim / 2)
        return (volumes * self.power(omega, dim) / omega**dim).sum(-1) / sphere

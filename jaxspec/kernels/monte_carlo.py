"""The covariance of a spline spectrum, by averaging over draws of the frequency."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxspec.arrays.checks import check_count
from jaxspec.arrays.types import Floats, Scalar
from jaxspec.kernels.spectral import SpectralKernel, SpectrumKernel
from jaxspec.spectrum.draws import draw_log_frequencies, draws_table, literal_correlation

# Ensley's M.
NUM_DRAWS = 50_000


class MonteCarloKernel(SpectrumKernel):
    """C(h) = variance × (1/M) Σₘ Ω(hωₘ), with ωₘ = spectrum.icdf(uₘ) for uniform uₘ.

    Ω is as in `SpectralKernel`, to which this tends as M grows. It is a valid covariance in up
    to `dim` dimensions for any M.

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

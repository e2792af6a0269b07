"""Draws of the field, with or without data."""

from typing import Any

import jax
import numpy as np

from jaxspec.arrays.checks import check_count
from jaxspec.arrays.types import Given
from jaxspec.estimation.sites import Sites
from jaxspec.geostat.kriging import System, as_known_mean, proper_field
from jaxspec.kernels.base import Kernel
from jaxspec.numerics.drift import Drift
from jaxspec.solvers.base import Solver


def simulate(
    kernel: Kernel,
    x_new: Given,
    *,
    given: tuple[Any, ...] | None = None,
    noise: Given = 0.0,
    new_covariates: Given = None,
    mean: float | None = None,
    trend: int = 0,
    include_noise: bool = True,
    new_noise: Given = None,
    num_draws: int = 1,
    seed: int = 0,
    solver: Solver | None = None,
    extrapolate: bool = False,
) -> np.ndarray:
    """Joint draws at `x_new`, of shape `(num_draws, m)`.

    With `given=(x, y)` or `(x, y, covariates)` they are conditional: they have the mean and the
    variance that `krige` gives for the same arguments. Without it they vary about `mean`, or zero.
    An intrinsic model leaves the drift undefined, so then each draw has its own removed by least
    squares. A noise of zero counts as 1e-9 times the field's variance.

    A `solver` is built for the data's locations or, without data, for `x_new`. Draws are exact
    with the dense and sparse solvers, and with `Grid` if the targets are on its grid.

    >>> from jaxspec import Matern
    >>> draws = simulate(Matern(1.5, 1.0), [0.0, 0.5], given=([0, 1], [3, 4]), num_draws=4)
    >>> draws.shape, draws[:, 0].round(2)
    ((4, 2), array([3., 3., 3., 3.]))
    """
    check_count("num_draws", num_draws)
    generator = np.random.default_rng(seed)
    if given is None:
        if trend or new_covariates is not None or new_noise is not None:
            raise ValueError("trend, new_covariates and new_noise need data: give given=(x, y).")
        offset, sites = as_known_mean(0 if mean is None else mean), Sites.for_kernel(kernel, x_new)
        (noise,) = sites.by_row(noise=noise if include_noise else 0)
        with jax.enable_x64(True):
            draws = proper_field(sites, noise, solver).draw(generator, num_draws)
        drift = Drift.of(sites.x, sites.x[:, :0], kernel.drift_degree)
        basis = np.linalg.qr(drift.polynomials(sites.x)).Q
        return offset + (draws - draws @ basis @ basis.T)

    if not isinstance(given, tuple | list) or len(given) not in (2, 3):
        raise ValueError("given must be (x, y) or (x, y, covariates).")
    x, y, covariates = (*given, None)[:3]
    with jax.enable_x64(True):
        system = System.of(kernel, x, y, noise, covariates, mean, trend, solver)
        new = system.new_rows(x_new, new_covariates, new_noise, include_noise, extrapolate)
        system.field.check()
        x_new = new.sites.x
        targets, design = system.field.solver.targets(x_new), system.design(x_new, new.terms)
        draws = system.field.extended(x_new, new.noise).draw_given(
            system.stacked[0], lambda v: system.krige(v, targets, design)[0], generator, num_draws
        )
    return np.where(new.is_far, np.nan, draws)

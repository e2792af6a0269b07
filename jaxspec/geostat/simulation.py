"""Draws of the field, with or without data."""

from typing import Any

import jax
import numpy as np

from jaxspec.arrays.checks import check_count
from jaxspec.arrays.types import Given
from jaxspec.data.arguments import matched
from jaxspec.data.frames import as_locations_table
from jaxspec.geostat.system import System, as_known_mean, proper_field
from jaxspec.kernels.base import Kernel
from jaxspec.numerics.drift import Drift
from jaxspec.solvers.base import Solver
from jaxspec.space.locations import as_locations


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
        offset, x_new = (
            as_known_mean(0 if mean is None else mean),
            as_locations(as_locations_table(x_new), "x_new"),
        )
        return offset + _unconditional(
            kernel, x_new, noise if include_noise else 0, solver, generator, num_draws
        )

    if not isinstance(given, tuple | list) or len(given) not in (2, 3):
        raise ValueError("given must be (x, y) or (x, y, covariates).")
    named = dict(zip(("x", "y", "covariates"), (*given, None), strict=False))
    named |= {
        "x_new": x_new,
        "noise": noise,
        "new_covariates": new_covariates,
        "new_noise": new_noise,
    }
    x, y, covariates, x_new, noise, new_covariates, new_noise = (named | matched(**named)).values()
    with jax.enable_x64(True):
        system = System.of(kernel, x, y, noise, covariates, mean, trend, solver)
        x_new, new_covariates = system.targets(x_new, new_covariates)
        new_noise = system.noise_at(len(x_new), include_noise, new_noise)
        system.field.check()
        targets, design = system.field.solver.targets(x_new), system.drift(x_new, new_covariates)
        draws = system.field.extended(x_new, new_noise).draw_given(
            system.stacked[0], lambda v: system.krige(v, targets, design)[0], generator, num_draws
        )
    return np.where(
        not extrapolate and system.out_of_range(new_covariates, covariates), np.nan, draws
    )


def _unconditional(
    kernel: Kernel,
    x: np.ndarray,
    noise: Given,
    solver: Solver | None,
    generator: np.random.Generator,
    count: int,
) -> np.ndarray:
    with jax.enable_x64(True):
        draws = proper_field(kernel, x, noise, solver).draw(generator, count)
    basis = np.linalg.qr(Drift.of(x, x[:, :0], kernel.drift_degree).polynomials(x)).Q
    return draws - draws @ basis @ basis.T

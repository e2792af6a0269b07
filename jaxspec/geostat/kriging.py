"""Simple, ordinary, universal and block kriging."""

from typing import Any

import jax

from jaxspec.arrays.types import Given
from jaxspec.data.arguments import by_label
from jaxspec.geostat.local import krige_locally
from jaxspec.geostat.system import System
from jaxspec.kernels.base import Kernel
from jaxspec.process.prediction import Prediction
from jaxspec.solvers.base import Block, Solver


@by_label
def krige(
    kernel: Kernel,
    x: Given,
    y: Given,
    x_new: Given,
    noise: Given = 0.0,
    covariates: Given = None,
    new_covariates: Given = None,
    *,
    mean: float | None = None,
    trend: int = 0,
    block: Given = None,
    include_noise: bool = True,
    new_noise: Given = None,
    num_neighbors: int | None = None,
    solver: Solver | None = None,
    extrapolate: bool = False,
) -> Prediction:
    """The best linear unbiased prediction at `x_new`, and its variance, in bounded memory.

    The model is y = Fβ + field + noise. By default F is a constant, which is ordinary kriging.
    The variance allows for estimating β, but takes the kernel and the noise as known.

    Args:
        kernel: The covariance of the field, or an intrinsic model, whose drift joins F.
        x: Locations, of shape `(n, d)` or `(n,)`.
        y: Values, of shape `(n,)`.
        x_new: Targets, of shape `(m, d)` or `(m,)`.
        noise: The variance of independent errors (the nugget): a scalar, or shape `(n,)`.
            A noise of zero counts as 1e-9 times the field's variance.
        covariates: More columns of F, of shape `(n, p)` or `(n,)`: universal kriging.
        new_covariates: Their values at the targets, or their averages over the blocks.
        mean: A known constant in place of Fβ: simple kriging.
        trend: Put the polynomials in the coordinates up to this degree in F.
        block: Predict the average over a block around each target, in which noise averages out.
            Give the sides of a box, as a number or of shape `(d,)`, for four Gauss–Legendre
            nodes an axis; or equally weighted offsets from the target, of shape `(k, d)`.
        include_noise: Describe a new observation; if false, the field.
        new_noise: The noise at the targets, needed if `noise` varies.
        num_neighbors: Krige each target from this many nearest data alone, and estimate β there
            too, as gstat's `nmax` does. It takes the place of a solver.
        solver: How to do the linear algebra. The default is dense and exact.
        extrapolate: As for `Fit.predict`.

    >>> from jaxspec import Matern
    >>> prediction = krige(Matern(0.5, 1.0), [0.0, 2.0], [1.0, 3.0], [0.0, 1.0, 50.0])
    >>> prediction.mean.round(3), prediction.variance.round(3)
    (array([1., 2., 2.]), array([0.   , 0.832, 1.568]))
    """
    if num_neighbors is not None and solver is not None:
        raise ValueError("Give num_neighbors or a solver, not both.")
    with jax.enable_x64(True):
        system = System.of(kernel, x, y, noise, covariates, mean, trend, solver)
        given, (x_new, new_covariates) = x_new, system.targets(x_new, new_covariates)
        new_noise = system.noise_at(len(x_new), include_noise and block is None, new_noise)
        block = None if block is None else Block.of(block, x_new.shape[1])
        nodes = [(0.0, 1.0)] if block is None else zip(*block, strict=True)
        design: Any = sum(w * system.drift(x_new + at, new_covariates) for at, w in nodes)
        if num_neighbors is None:
            system.field.check()
            targets = system.field.solver.targets(x_new, block)
            means, variance = system.krige(system.stacked[:1], targets, design)
        else:
            means, variance = krige_locally(system, x_new, block, design, num_neighbors)
    is_far = not extrapolate and system.out_of_range(new_covariates, covariates)
    return Prediction(means, (variance + new_noise)[None])._at(given, is_far)

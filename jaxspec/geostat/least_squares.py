"""Fitting a kernel to empirical variograms by weighted least squares."""

import math
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspec.arrays.checks import check_choice, check_parameter
from jaxspec.arrays.types import Given, Matrix, Vector
from jaxspec.estimation.search_space import (
    SearchSpace,
    as_plain,
    centre_distances,
    free_parameters,
    rescale_variances,
)
from jaxspec.estimation.sites import check_one_kernel
from jaxspec.geostat.empirical import Variogram
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.coordinates import Chordal
from jaxspec.kernels.domains import Domain
from jaxspec.kernels.parameters import unit_of, with_array_scales
from jaxspec.numerics.ascent import Scoring, ascend
from jaxspec.numerics.convergence import ConvergenceWarning

# A weight is a function of a bin's count, its distance and the model's semivariance there.
_WEIGHTS: dict[str, Callable[[Any, Any, Any], Any]] = {
    "distance": lambda counts, h, model: counts / h**2,
    "counts": lambda counts, h, model: counts,
    "equal": lambda counts, h, model: np.ones_like(h),
    "cressie": lambda counts, h, model: counts / model**2,
}
# Further starts put the kernel's distances at these fractions of the largest bin distance.
_STARTS = (0.05, 0.2, 0.7)
_STARTING_NOISE_SHARE = 0.1
# Sensitivities this far below the largest count as none.
_SINGULAR = 1e-6
# The tolerance is relative to the variogram's sum of squares, and near rounding for exact fits.
_TOLERANCE, _MAX_STEPS = 1e-19, 500


@dataclass(frozen=True)
class VariogramFit:
    """The fitted `kernel` and `noise` (the nugget), and the weighted `sum_of_squares` left.

    If the locations were recognised as degrees, the kernel is `Chordal`, so `krige` takes them too.
    """

    kernel: Kernel
    noise: float
    sum_of_squares: float


def fit_variogram(
    kernel: Kernel,
    empirical: Variogram | Sequence[Variogram],
    *,
    noise: float | None = None,
    fixed: str | Collection[str] = (),
    weights: str = "distance",
) -> VariogramFit:
    """Minimise Σ wₖ (noise + γ(hₖ) − γ̂ₖ)² over the bins that have pairs.

    Args:
        kernel: The family to fit. Its values are one of several starts, so they can be rough.
        empirical: A variogram, or several. An anisotropic kernel needs three or more directions.
        noise: The nugget to start from, or to hold if it is fixed.
        fixed: Parameters that keep their values, such as `["nu", "noise"]`, named as in
            `fit_likelihood`.
        weights: For N pairs at distance h, "distance" is N/h² (gstat's default), "counts" is N,
            "equal" is 1, and "cressie" is N over the square of the model's semivariance.

    Under the default weights, a bin at distance 0 takes the h of the next bin.

    A `ConvergenceWarning` says if the bins do not determine the parameters.

    >>> from jaxspec import PowerVariogram
    >>> from jaxspec.geostat.empirical import variogram
    >>> x = np.arange(50.0)
    >>> empirical = variogram(x, np.sqrt(x))
    >>> result = fit_variogram(PowerVariogram(1.0), empirical, noise=0.0, fixed="noise")
    >>> round(result.kernel.exponent, 1)
    1.7
    """
    check_one_kernel(kernel)
    check_choice("weights", weights, _WEIGHTS)
    if noise is not None:
        check_parameter("noise", noise, allow_zero=True)
    parts = [empirical] if isinstance(empirical, Variogram) else empirical
    if not isinstance(parts, Sequence) or {type(part) for part in parts} != {Variogram}:
        raise TypeError("empirical must be what variogram returns, or a list of those.")
    kernel.check_locations(np.zeros((1, parts[0].dim)))  # type: ignore[arg-type]
    counts, h, observed = (
        np.concatenate([getattr(part, name)[part.counts > 0] for part in parts])
        for name in ("counts", "distance", "semivariance")
    )
    if not np.any((h > 0) & (observed > 0)):
        raise ValueError("No bin has pairs at different sites with different values: widen bins.")
    sill, dim = observed.max(), parts[0].dim
    free = free_parameters(kernel, fixed, has_noise=noise is not None)
    # The noise is not left to the search space, whose logarithm could not reach zero. If it is
    # free, it follows the kernel's coordinates, as a share of the sill.
    noise_share = None
    if "noise" in free:
        del free["noise"]
        noise_share = _STARTING_NOISE_SHARE if noise is None else noise / sill
        noise = None
    if not free and noise is not None:
        raise ValueError("Every parameter is fixed, so there is nothing to fit.")
    # A bin of repeated sites has distance 0, and is weighted like the next one.
    weight = partial(_WEIGHTS[weights], counts, np.maximum(h, h[h > 0].min()))
    # Dividing by this makes the optimiser's tolerances independent of units.
    total = sill**2 * np.sum(weight(sill))

    @eqx.filter_jit
    @partial(jax.jacfwd, has_aux=True)
    def linearize(point: Array, space: SearchSpace) -> tuple[Array, tuple[Array, Any]]:
        values = space.values(point) | {"noise": sill * point[-1] if noise is None else noise}
        trial, nugget = space.model(values)
        curves = [semivariance(trial, p.distance[p.counts > 0], p.direction) for p in parts]
        model = jnp.maximum(nugget + jnp.concatenate(curves), np.finfo(float).eps * sill)
        residuals = jnp.sqrt(weight(model) / total) * (model - observed)
        return residuals, (residuals, values)

    extent = np.outer([0.0, h.max()], np.eye(dim)[0])
    with jax.enable_x64(True):
        spaces = [
            SearchSpace.around(start, np.zeros(()), free, extent, sill)
            for start in _starts(kernel, free, parts, h.max(), observed.mean())
        ]
        if len(h) < (count := len(spaces[0].start) + (noise is None)):
            raise ValueError(
                f"Only {len(h)} bin(s) have pairs, too few for {count} parameters. "
                "Use more bins, or hold some parameters with fixed."
            )
        runs = [_descend(linearize, space, noise_share) for space in spaces]
    best = min(runs, key=lambda run: run.cost)
    _warn_if_doubtful(best, free, dim)
    kernel, noise = spaces[0].model(best.parameters)
    if parts[0]._is_chordal and kernel.drift_degree < 0 and kernel.max_dim >= 3:
        kernel = Chordal(kernel)
    return VariogramFit(kernel, noise, float(best.cost * total))


def semivariance(kernel: Kernel, h: Given, direction: np.ndarray | None) -> Array:
    """γ at distances `(k,)` along a unit vector, or in any direction for None."""
    if kernel.drift_degree > 0:
        raise ValueError(
            f"This {type(kernel).__name__} has no variogram, because the variance of a difference "
            "depends on the drift. Fit it by REML."
        )
    if direction is None:
        try:
            return kernel.semivariance(h)
        except TypeError as error:
            raise ValueError(
                f"This {type(kernel).__name__} depends on direction, so it needs directional "
                "variograms: give variogram a direction."
            ) from error
    origin = jnp.zeros(len(direction))
    return kernel.evaluate(origin, origin) - kernel.evaluate(origin, h[:, None] * direction)


def _starts(
    kernel: Kernel, free: dict[str, Any], parts: Sequence[Variogram], reach: float, height: float
) -> list[Kernel]:
    """The kernel as given and at several ranges, each with a mean semivariance near `height`."""
    kernels = [with_array_scales(kernel)]
    if "distance" in map(unit_of, free.values()):
        kernels += [centre_distances(kernels[0], free, fraction * reach) for fraction in _STARTS]
    axes = [np.eye(p.dim)[0] if p.direction is None else p.direction for p in parts]
    lags = np.vstack([np.outer(p.distance, axis) for p, axis in zip(parts, axes, strict=True)])
    x = np.vstack([lags, -lags])
    return [rescale_variances(start, free, x, height, tolerance=1.0) for start in kernels]


class _Descent(NamedTuple):
    parameters: dict[str, Any]
    cost: float
    steps: int
    jacobian: Matrix
    # For each coordinate: the parameter that it belongs to, and how far it is below its limit.
    owners: np.ndarray
    room: Vector


def _descend(
    linearize: Callable[..., Any], space: SearchSpace, noise_share: float | None
) -> _Descent:
    """Gauss–Newton steps from the start of `space`."""
    start, limits, owners = space.start, space.limits, space.owners
    if noise_share is not None:
        start, owners = np.append(start, noise_share), np.append(owners, "noise")
        limits = np.column_stack([limits, [0.0, np.inf]])
    evaluate = lru_cache(1)(lambda *point: jax.device_get(linearize(np.array(point), space)))

    def fit(point: Vector) -> tuple[float, Vector]:
        jacobian, (residuals, _) = evaluate(*point)
        return -residuals @ residuals, -2 * residuals @ jacobian

    information = Scoring(lambda point: 2 * evaluate(*point)[0].T @ evaluate(*point)[0])
    top = ascend(fit, start, information, tolerance=_TOLERANCE, max_steps=_MAX_STEPS, limits=limits)
    jacobian, (_, values) = evaluate(*top.point)
    parameters = jax.tree.map(as_plain, values)
    return _Descent(parameters, -top.value, top.steps, jacobian, owners, limits[1] - top.point)


def _is_at_closed_end(domain: Any, value: Given, dim: int) -> bool:
    """Whether a shape has reached a valid extreme, such as exponent 2, which is a sound optimum."""
    if not isinstance(domain, Domain) or domain.unit:
        return False
    ends = np.compress(domain.closed, domain.bounds(dim))
    return any(np.allclose(value, end, atol=1e-3) for end in ends)


def _warn_if_doubtful(run: _Descent, free: dict[str, Any], dim: int) -> None:
    settled = [name for name in free if _is_at_closed_end(free[name], run.parameters[name], dim)]
    inside = ~np.isin(run.owners, settled)
    _, sensitivities, directions = np.linalg.svd(run.jacobian[:, inside])
    flat = directions[sensitivities <= _SINGULAR * sensitivities.max(initial=0)]
    at_limit = run.room[inside] < math.log(2)
    if doubtful := [*run.owners[inside][at_limit | (np.abs(flat) > 0.1).any(0)]]:
        problem = (
            f"The variogram does not determine {', '.join(dict.fromkeys(doubtful))}: "
            "it may be flat, or reach no sill. Change the bins, remove a trend, use another "
            "kernel, or hold a parameter with fixed."
        )
    elif run.steps == _MAX_STEPS:
        problem = "The variogram fit did not converge. Start closer, or hold a parameter fixed."
    else:
        return
    warnings.warn(problem, ConvergenceWarning, stacklevel=3)

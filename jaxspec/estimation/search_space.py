"""A kernel's free parameters and the noise, as one vector of unconstrained, unitless numbers."""

import abc
import math
from collections.abc import Collection
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to
from scipy.special import logit

from jaxspec.arrays.types import Floats, Given, Scalar
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.domains import Domain
from jaxspec.kernels.parameters import (
    get_parameter,
    match_names,
    parameter_domains,
    redundant_variances,
    replace_parameters,
)
from jaxspec.spectrum.constraints import integrable_tails

# The search ends where a model can no longer be told from its limit. Distances are in diameters
# of the locations, variances are relative to their start, and noise to the residual variance.
_LOG_LIMITS = {"distance": (-20.0, math.log(1e3)), "variance": (-60.0, 60.0), None: (-14.0, 6.0)}
_LOG_NOISE_LIMITS = (math.log(1e-9), 60.0)
# The gradient vanishes at the end of an interval, so a start there moves this far inside.
_FURTHEST_START = 3.0


class Chart(eqx.Module):
    """A map from a few unconstrained numbers, which lie within `limits`, to one parameter."""

    start: Floats
    limits: Any

    @abc.abstractmethod
    def __call__(self, point: Array) -> Array: ...


class _Line(Chart):
    def __call__(self, point: Array) -> Array:
        return point


class _HalfLine(Chart):
    lower: Scalar
    scale: Given

    def __call__(self, point: Array) -> Array:
        return self.lower + self.scale * jnp.exp(point)


class _Interval(Chart):
    ends: Any

    def __call__(self, point: Array) -> Array:
        return self.ends[0] + (self.ends[1] - self.ends[0]) * jax.nn.sigmoid(point)


class _Spline(Chart):
    """Adding a constant to the coefficients changes nothing, so the first stays at zero."""

    def __call__(self, point: Array) -> Array:
        return biject_to(integrable_tails)(jnp.insert(point, 2, 0.0))


def _chart(domain: Domain, value: np.ndarray, dim: int, diameter: float) -> Chart:
    if domain is integrable_tails:
        start = np.delete(np.asarray(biject_to(domain).inv(value)), 2)
        return _Spline(start, np.array([-1e3, 1e3]))
    lower, upper = domain.bounds(dim)
    if lower == -math.inf:
        return _Line(value, np.array([-np.inf, np.inf]))
    if upper < math.inf:
        start = logit((value - lower) / (upper - lower)).clip(-_FURTHEST_START, _FURTHEST_START)
        return _Interval(start, np.array([-14.0, 14.0]), np.array([lower, upper]))
    scale = np.asarray({"distance": diameter, "variance": value, None: 1.0}[domain.unit])
    floor = 0.0 if domain.unit else math.exp(-_FURTHEST_START)
    start = np.log(np.maximum((value - lower) / scale, floor))
    return _HalfLine(start, np.array(_LOG_LIMITS[domain.unit]), np.asarray(float(lower)), scale)


def free_parameters(kernel: Kernel, fixed: str | Collection[str]) -> dict[str, Any]:
    """The domain of each parameter to estimate, by name. That of "noise" is None."""
    domains = parameter_domains(kernel) | {"noise": None}
    held = match_names(fixed, domains)
    held |= redundant_variances(kernel, held)
    return {name: domain for name, domain in domains.items() if name not in held}


class SearchSpace(eqx.Module):
    """Points that stand for a kernel and a noise. Whatever has no chart keeps its value."""

    kernel: Kernel
    noise: Floats
    charts: tuple[Chart, ...]
    names: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def around(
        cls,
        kernel: Kernel,
        noise: np.ndarray,
        free: dict[str, Any],
        dim: int,
        diameter: float,
        residual_variance: float,
    ) -> "SearchSpace":
        starts = {n: np.asarray(get_parameter(kernel, n), float) for n in free if n != "noise"}
        charts = {name: _chart(free[name], value, dim, diameter) for name, value in starts.items()}
        if "noise" in free:
            share = np.asarray(np.log(np.clip(noise / residual_variance, 1e-3, 1.0)))
            limits, scale = np.array(_LOG_NOISE_LIMITS), np.asarray(residual_variance)
            charts["noise"] = _HalfLine(share, limits, np.zeros(()), scale)
        # Arrays in place of plain numbers, so that compiled code serves any other start.
        return cls(replace_parameters(kernel, starts), noise, (*charts.values(),), (*charts,))

    @property
    def _sizes(self) -> list[int]:
        return [np.size(chart.start) for chart in self.charts]

    @property
    def owners(self) -> np.ndarray:
        """The name of the parameter that each coordinate belongs to."""
        return np.repeat(self.names, self._sizes)

    @property
    def limits(self) -> np.ndarray:
        """The least and the greatest of each coordinate, as two rows."""
        return np.repeat([chart.limits for chart in self.charts], self._sizes, 0).reshape(-1, 2).T

    @property
    def start(self) -> np.ndarray:
        return np.hstack([[], *(chart.start for chart in self.charts)]).clip(*self.limits)

    def values(self, point: Any) -> dict[str, Array]:
        """The free parameters at a point."""
        pieces = jnp.split(point, np.cumsum(self._sizes, dtype=int))
        return {
            name: chart(piece.reshape(np.shape(chart.start)))
            for name, chart, piece in zip(self.names, self.charts, pieces, strict=False)
        }

    def model(self, values: dict[str, Any]) -> tuple[Kernel, Any]:
        """The kernel and the noise that have these free parameters."""
        of_kernel = {name: value for name, value in values.items() if name != "noise"}
        return replace_parameters(self.kernel, of_kernel), values.get("noise", self.noise)

"""A kernel's free parameters and the noise, as one vector of unconstrained, unitless numbers.

A starting kernel that is too far off to search from is first brought to the scale of the data.
"""

import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import (
    AffineTransform,
    ComposeTransform,
    ExpTransform,
    Transform,
)
from scipy.special import logit

from jaxspec.arrays.types import Floats, Given, Locations
from jaxspec.kernels.base import Kernel, OnColumns, Product
from jaxspec.kernels.coordinates import Separable
from jaxspec.kernels.domains import Domain
from jaxspec.kernels.parameters import (
    get_parameter,
    own_domains,
    parameter_domains,
    parts_of,
    replace_parameters,
    unit_of,
)
from jaxspec.kernels.tables import names_columns
from jaxspec.kernels.terms import Terms
from jaxspec.space.locations import diameter, median_spacing
from jaxspec.spectrum.constraints import integrable_tails

# The search ends where a model can no longer be told from its limit. Distances are in diameters
# of the locations, variances are relative to their start, and noise to the residual variance.
_LOG_LIMITS = {"distance": (-20.0, math.log(1e3)), "variance": (-60.0, 60.0), None: (-14.0, 6.0)}
_LOG_NOISE_LIMITS = (math.log(1e-9), 60.0)
# The gradient vanishes at the end of an interval, so a start there moves this far inside.
_FURTHEST_START = 3.0


class Chart(NamedTuple):
    """A `transform` from a few unconstrained numbers, within `limits`, to one parameter."""

    start: Floats
    limits: Floats
    transform: Callable[[Array], Any]


def _half_line(lower: Given, scale: Given) -> Transform:
    # Arrays in place of plain numbers let compiled code serve any other data.
    ends = np.asarray(lower, float), np.asarray(scale, float)
    return ComposeTransform([ExpTransform(), AffineTransform(*ends)])


def _spline_coefficients(point: Array) -> Any:
    """Adding a constant to the coefficients changes nothing, so the first stays at zero."""
    return biject_to(integrable_tails)(jnp.insert(point, 2, 0.0))


def _chart(domain: Domain, value: np.ndarray, x: Locations) -> Chart:
    if domain is integrable_tails:
        start = np.delete(np.asarray(biject_to(domain).inv(value)), 2)
        return Chart(start, np.array([-1e3, 1e3]), _spline_coefficients)
    lower, upper = domain.bounds(x.shape[1])
    if lower == -math.inf:
        return Chart(value, np.array([-np.inf, np.inf]), biject_to(constraints.real))
    if upper < math.inf:
        start = logit((value - lower) / (upper - lower)).clip(-_FURTHEST_START, _FURTHEST_START)
        return Chart(start, np.array([-14.0, 14.0]), biject_to(constraints.interval(lower, upper)))
    scale = np.asarray({"distance": diameter(x), "variance": value, None: 1.0}[domain.unit])
    floor = 0.0 if domain.unit else math.exp(-_FURTHEST_START)
    start = np.log(np.maximum((value - lower) / scale, floor))
    return Chart(start, np.array(_LOG_LIMITS[domain.unit]), _half_line(lower, scale))


def name_and_columns(kernel: Kernel, path: str) -> tuple[str, tuple[int, ...]]:
    """A parameter's name for users, such as "field.variance", and any named columns it is on."""
    if path == "noise" or not names_columns(kernel):
        return path, ()
    columns: tuple[int, ...] = ()
    node, words, keys = kernel, [], iter(path.split("."))
    for key in keys:
        if isinstance(node, Terms):
            words.append(node.names[int(next(keys))])
            node = node[words[-1]]
        elif isinstance(node, OnColumns) and node.names:
            columns = node.columns
            node = node.kernel
        else:
            words.append(key)
            node = get_parameter(node, key)
    return ".".join(words), columns


def as_plain(value: Given) -> Any:
    """An estimate as users get it: a float, or a NumPy array."""
    return float(value) if np.ndim(value) == 0 else np.asarray(value)


def match_names(names: str | Collection[str], paths: Collection[str]) -> set[str]:
    """The paths that are, or end in, one of `names`."""
    matched = set()
    for name in [names] if isinstance(names, str) else names:
        own = {path for path in paths if f".{path}".endswith(f".{name}")}
        if not own:
            raise ValueError(f"There is no parameter {name!r}. This model has {', '.join(paths)}.")
        matched |= own
    return matched


def redundant_variances(kernel: Kernel, fixed: Collection[str]) -> set[str]:
    """Variances to hold as well as `fixed`, because a product has only one overall scale."""
    held = set()

    def scale_of(kernel: Kernel, prefix: str) -> str | None:
        """A variance without which the kernel cannot be rescaled, if it can be at all."""
        scales = [scale_of(part, f"{prefix}{path}.") for path, part in parts_of(kernel)]
        own = [prefix + name for name, d in own_domains(kernel).items() if d.unit == "variance"]
        scales += [None if path in fixed else path for path in own]
        free = [path for path in scales if path is not None]
        if isinstance(kernel, Product | Separable):
            held.update(free[1:])
        elif None in scales:
            return None
        return free[0] if free else None

    scale_of(kernel, "")
    return held


def seen_by(kernel: Kernel, path: str, x: Locations) -> Locations:
    """The columns of `x` that the kernel with this parameter reads."""
    columns = name_and_columns(kernel, path)[1]
    return x[:, columns] if columns else x


def free_parameters(
    kernel: Kernel, fixed: str | Collection[str], has_noise: bool = True
) -> dict[str, Any]:
    """The domain of each parameter to estimate, by its path. That of "noise" is None."""
    domains = parameter_domains(kernel) | {"noise": None}
    paths = {name_and_columns(kernel, path)[0]: path for path in domains}
    held = {paths[name] for name in match_names(fixed, paths)}
    if "noise" in held and not has_noise:
        raise ValueError("The noise is fixed, so give its value, such as noise=0.0.")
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
        noise: Floats,
        free: dict[str, Any],
        x: Locations,
        residual_variance: float,
    ) -> "SearchSpace":
        """Distances are measured against the extent of `x`."""
        starts = {n: np.asarray(get_parameter(kernel, n), float) for n in free if n != "noise"}
        charts = {n: _chart(free[n], v, seen_by(kernel, n, x)) for n, v in starts.items()}
        if "noise" in free:
            share = np.asarray(np.log(np.clip(noise / residual_variance, 1e-3, 1.0)))
            limits = np.array(_LOG_NOISE_LIMITS)
            charts["noise"] = Chart(share, limits, _half_line(0.0, residual_variance))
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
            name: chart.transform(piece.reshape(np.shape(chart.start)))
            for name, chart, piece in zip(self.names, self.charts, pieces, strict=False)
        }

    def model(self, values: dict[str, Any]) -> tuple[Kernel, Any]:
        """The kernel and the noise that have these free parameters."""
        of_kernel = {name: value for name, value in values.items() if name != "noise"}
        return replace_parameters(self.kernel, of_kernel), values.get("noise", self.noise)


def _with_unit(kernel: Kernel, free: dict[str, Any], unit: str) -> dict[str, np.ndarray]:
    return {
        name: np.asarray(get_parameter(kernel, name), float)
        for name, domain in free.items()
        if unit_of(domain) == unit
    }


def _scaled(kernel: Kernel, values: dict[str, np.ndarray], factor: float) -> Kernel:
    return replace_parameters(kernel, {name: factor * value for name, value in values.items()})


def centre_distances(kernel: Kernel, free: dict[str, Any], distance: float) -> Kernel:
    """Scale the free distances by one factor, so that their geometric mean is `distance`."""
    distances = _with_unit(kernel, free, "distance")
    if not distances:
        return kernel
    return _scaled(
        kernel, distances, distance / np.exp(np.log(np.hstack([*distances.values()])).mean())
    )


def rescale_distances(kernel: Kernel, free: dict[str, Any], x: np.ndarray) -> Kernel:
    """Where no free distance on some columns is one that they resolve, scale all by one factor."""
    distances, groups = _with_unit(kernel, free, "distance"), {}
    for path in distances:
        groups.setdefault(name_and_columns(kernel, path)[1], []).append(path)
    for paths in groups.values():
        own, values = seen_by(kernel, paths[0], x), np.hstack([distances[path] for path in paths])
        shortest, longest = 1.5 * median_spacing(own), 3 * diameter(own)
        if not np.any((values > shortest) & (values < longest)):
            middle = np.sqrt(shortest * diameter(own))
            kernel = centre_distances(kernel, {path: free[path] for path in paths}, middle)
    return kernel


def rescale_variances(
    kernel: Kernel, free: dict[str, Any], x: np.ndarray, variance: float, tolerance: float = 30.0
) -> Kernel:
    """Scale the free variances so that the field's spread over `x` is `variance`.

    They are left alone if they are already within a factor of `tolerance`.
    """
    variances = {
        n: np.where(v > 0, v, variance) for n, v in _with_unit(kernel, free, "variance").items()
    }
    if not variances:
        return kernel
    whole, held = (float(_spread(_scaled(kernel, variances, factor), x)) for factor in (1.0, 0.0))
    ratio = variance / abs(whole - held) if whole != held else 1.0
    return _scaled(kernel, variances, 1.0 if 1 / tolerance < ratio < tolerance else ratio)


@eqx.filter_jit
def _spread(kernel: Kernel, x: Given) -> Array:
    """The mean variance of a second difference across the data, which intrinsic models have too."""
    centre = x.mean(0)
    stencil = centre + np.array([-1.0, 0.0, 1.0])[:, None, None] * (x - centre)
    weights = np.array([1.0, -2.0, 1.0]) / np.sqrt(6)
    return weights @ kernel.evaluate(stencil[:, None], stencil).mean(-1) @ weights

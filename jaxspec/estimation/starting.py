"""Bring a starting kernel to the scale of the data, if it is too far off to search from."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxspec.arrays.types import Given
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.parameters import get_parameter, replace_parameters, unit_of
from jaxspec.space.locations import diameter, median_spacing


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
    """If no free distance is one that the locations resolve, scale them all by one factor."""
    distances = np.hstack([[], *_with_unit(kernel, free, "distance").values()])
    shortest, longest = 1.5 * median_spacing(x), 3 * diameter(x)
    if np.any((distances > shortest) & (distances < longest)):
        return kernel
    return centre_distances(kernel, free, np.sqrt(shortest * diameter(x)))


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

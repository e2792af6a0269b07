"""What one kernel says of the covariance."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxspec.arrays.types import Draw, Floats, Locations, Points
from jaxspec.inference.sites import parts_of
from jaxspec.kernels.base import Constant, Kernel, Nugget, OnColumns, Product, Sum
from jaxspec.kernels.batch import for_each, map_stack
from jaxspec.kernels.coordinates import Chordal, Near, Scaled, SpaceTime
from jaxspec.kernels.coregional import Coregional
from jaxspec.kernels.lines import Lines
from jaxspec.kernels.nonstationary import Nonstationary
from jaxspec.kernels.spectral import Directional
from jaxspec.kernels.tables import summands, takes_degrees, takes_distances
from jaxspec.kernels.terms import Linear, Terms, chosen
from jaxspec.posterior.replay import Replay
from jaxspec.priors.field import Waves
from jaxspec.solvers.features import columns_of
from jaxspec.solvers.splitting import fading_columns


def of_kernel(
    site: Replay, term: str | None, function: Callable[..., Any], args: tuple, draw: Draw
) -> Any:
    if isinstance(own := site(draw), Waves):
        kernel = term_of(own.kernel, term, len(own.basis.shape))
        return for_each(kernel, lambda one: function(one, *args))
    field = own.field
    kernel = term_of(field.kernel, term, field.x.shape[-1])
    return map_stack(lambda one: function(one, *args), field.batch_rank, kernel)


def term_of(kernel: Kernel, term: str | None, dim: int) -> Kernel:
    """The one that is named, or else the first that fades along the most columns."""
    if term is None and not isinstance(kernel, Terms):
        return kernel
    names = chosen(kernel, term or kernel.names)  # type: ignore[attr-defined]
    terms = [kernel[name] for name in names]  # type: ignore[index]
    return max(terms, key=lambda each: (isinstance(each, Near), len(fading_columns(each, dim))))


def map_axes(kernel: Kernel, term: str | None, table: pd.DataFrame) -> tuple[list, Any]:
    """The first two columns that one factor takes distances in, and their aspect."""
    for name, factors in summands(kernel):
        for factor in factors if term in (None, name) else ():
            columns = table.columns[list(columns_of(factor, table.shape[1]))][:2].tolist()
            is_plane = sum(table[k].dtype.kind in "iuf" for k in columns) == 2
            if is_plane and takes_distances(factor) and not parts_of(factor, Scaled):
                latitude = np.radians(table[columns[1]].mean()) if takes_degrees(factor) else 0.0
                return columns, 1 / max(np.cos(latitude), 0.1)
    return [], "auto"


def local_kernels(kernel: Kernel, x: Locations) -> tuple[Floats, Floats]:
    (local,) = parts_of(kernel, Nonstationary)
    return local.matrices(x), jnp.sqrt(local.diagonal(x))


def covariance(kernel: Kernel, h: Floats) -> Floats:
    return cross_covariances(kernel, h)[..., 0, 0]


def cross_covariances(kernel: Kernel, h: Floats) -> Floats:
    """Between all the variables at one time, with shape `(..., V, V)`, and without the nugget."""
    if not (coupled := parts_of(kernel, Coregional)):
        return _by_distance(kernel, h)[..., None, None]
    field = coupled[0]
    bands = field.bands(h) if len(field.matrices) > 1 else [_by_distance(field.kernel, h)]
    return jnp.tensordot(jnp.stack(bands, -1), field.matrices, 1)


def cross_semivariances(kernel: Kernel, h: Floats) -> Floats:
    """Between different variables, at distances above zero, with their shared nugget."""
    nugget = parts_of(kernel, Coregional)[1].matrices[0]
    return nugget + cross_covariances(kernel, 0 * h) - cross_covariances(kernel, h)


def coherence(kernel: Kernel, omega: Floats) -> Floats:
    return parts_of(kernel, Coregional)[0].coherence(omega)


def _by_distance(kernel: Kernel, h: Floats) -> Floats:
    if isinstance(kernel, Sum | Product):
        return kernel._combine(_by_distance(kernel.left, h), _by_distance(kernel.right, h))
    if isinstance(kernel, SpaceTime):
        return _by_distance(kernel.space, h) * kernel.time.evaluate(jnp.zeros(1), jnp.zeros(1))
    if isinstance(kernel, Linear):
        return kernel.variance + 0 * h
    if isinstance(kernel, Lines):
        # Stripes have a direction, so only the lines of a series count.
        return kernel.evaluate(h[..., None], jnp.zeros(1)) if kernel.max_dim == 1 else 0 * h
    if hasattr(kernel, "kernel"):
        return _by_distance(kernel.kernel, h)
    return kernel.covariance(h)


def density(kernel: Kernel, k: Points) -> Floats:
    return parts_of(kernel, Directional)[0].density(k)


def covariance_at_lags(kernel: Kernel, lags: Points, dim: int) -> Floats:
    """For locations of `dim` columns. Lags that leave out a time or a variable are at one."""
    if isinstance(kernel, OnColumns):
        return covariance_at_lags(kernel.kernel, lags, len(kernel.columns))
    lags = jnp.pad(lags, [(0, 0)] * (lags.ndim - 1) + [(0, dim - lags.shape[-1])])
    return next(iter(parts_of(kernel, Coregional)), kernel).evaluate(lags, jnp.zeros(dim))


def spectrum(kernel: Kernel, omega: Floats, dim: int) -> Floats:
    """That of a sum's smooth parts, in space. With time or several variables, of the main field."""
    if isinstance(kernel, Sum):
        is_apart = isinstance(kernel.right, SpaceTime | Coregional | Lines | Nugget | Constant)
        right = 0.0 if is_apart else spectrum(kernel.right, omega, dim)
        return spectrum(kernel.left, omega, dim) + right
    if isinstance(kernel, Product) and (
        scales := [k for k in (kernel.left, kernel.right) if isinstance(k, Constant)]
    ):
        other = kernel.right if scales[0] is kernel.left else kernel.left
        return scales[0].variance * spectrum(other, omega, dim)
    if isinstance(kernel, SpaceTime | Coregional):
        inner = kernel.space if isinstance(kernel, SpaceTime) else kernel.kernel
        return spectrum(inner, omega, dim - 1)
    if isinstance(kernel, Chordal | OnColumns):
        return spectrum(kernel.kernel, omega, len(getattr(kernel, "columns", "xyz")))
    if hasattr(kernel, "kernel"):
        return spectrum(kernel.kernel, omega, dim)
    return kernel.power(omega, dim)

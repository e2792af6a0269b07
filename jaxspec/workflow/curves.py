"""What one draw says of the covariance."""

import jax.numpy as jnp

from jaxspec.inference.swapping import parts_of
from jaxspec.kernels.base import IsotropicKernel, Kernel, Sum
from jaxspec.kernels.coregional import Coregional
from jaxspec.kernels.directional import Directional
from jaxspec.kernels.lines import Lines
from jaxspec.kernels.nonstationary import Nonstationary
from jaxspec.kernels.space_time import SpaceTime
from jaxspec.model.field_model import FieldModel
from jaxspec.numerics.types import Draw, Floats, Locations, Points


def _kernel(model: FieldModel, draw: Draw) -> Kernel:
    return model.parts(draw, model.columns).kernel


def _typical(model: FieldModel, draw: Draw) -> Kernel:
    """The isotropic kernel beneath any geometry."""
    return parts_of(_kernel(model, draw), IsotropicKernel)[0]


def local_kernels(model: FieldModel, x: Locations, draw: Draw) -> tuple[Floats, Floats]:
    (kernel,) = parts_of(_kernel(model, draw), Nonstationary)
    return kernel.matrices(x), jnp.sqrt(kernel.evaluate(x, x))


def covariance(model: FieldModel, h: Floats, draw: Draw) -> Floats:
    return cross_covariances(model, h, draw)[..., 0, 0]


def cross_covariances(model: FieldModel, h: Floats, draw: Draw) -> Floats:
    """Between all the variables at one time, with shape `(..., V, V)`, and without the nugget."""
    kernel = _kernel(model, draw)
    if not (coupled := parts_of(kernel, Coregional)):
        return _by_distance(kernel, h)[..., None, None]
    field = coupled[0]
    bands = field.bands(h) if len(field.matrices) > 1 else [_by_distance(field.kernel, h)]
    return jnp.tensordot(jnp.stack(bands, -1), field.matrices, 1)


def cross_semivariances(model: FieldModel, h: Floats, draw: Draw) -> Floats:
    """Between different variables, at distances above zero, with their shared nugget."""
    nugget = parts_of(_kernel(model, draw), Coregional)[1].matrices[0]
    return nugget + cross_covariances(model, 0 * h, draw) - cross_covariances(model, h, draw)


def coherence(model: FieldModel, omega: Floats, draw: Draw) -> Floats:
    return parts_of(_kernel(model, draw), Coregional)[0].coherence(omega)


def _by_distance(kernel: Kernel, h: Floats) -> Floats:
    if isinstance(kernel, Sum):
        return _by_distance(kernel.left, h) + _by_distance(kernel.right, h)
    if isinstance(kernel, SpaceTime):
        return _by_distance(kernel.space, h) * kernel.time.evaluate(jnp.zeros(1), jnp.zeros(1))
    if isinstance(kernel, Lines):
        # Stripes have a direction, so only the lines of a series count.
        return kernel.evaluate(h[..., None], jnp.zeros(1)) if kernel.max_dim == 1 else 0 * h
    return parts_of(kernel, IsotropicKernel)[0].covariance(h)


def density(model: FieldModel, k: Points, draw: Draw) -> Floats:
    return parts_of(_kernel(model, draw), Directional)[0].density(k)


def covariance_at_lags(model: FieldModel, lags: Points, draw: Draw) -> Floats:
    """That of y. Lags that leave out the time are at one time."""
    kernel, dim = _kernel(model, draw), model.x.shape[1]
    lags = jnp.pad(lags, [(0, 0)] * (lags.ndim - 1) + [(0, dim - lags.shape[-1])])
    return next(iter(parts_of(kernel, Coregional)), kernel).evaluate(lags, jnp.zeros(dim))


def spectrum(model: FieldModel, dim: int, omega: Floats, draw: Draw) -> Floats:
    return _typical(model, draw).power(omega, dim)

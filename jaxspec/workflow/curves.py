"""What one draw says of the covariance."""

import jax.numpy as jnp

from jaxspec.inference.swapping import parts_of
from jaxspec.kernels.base import IsotropicKernel, Kernel
from jaxspec.kernels.directional import Directional
from jaxspec.kernels.lines import Lines
from jaxspec.kernels.nonstationary import Nonstationary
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
    """Stripes have a direction, so only the lines of a series are part of it."""
    lines = parts_of(_kernel(model, draw), Lines) if model.x.shape[1] == 1 else []
    cycles = sum(kernel.evaluate(h[..., None], jnp.zeros(1)) for kernel in lines)
    return _typical(model, draw).covariance(h) + cycles


def density(model: FieldModel, k: Points, draw: Draw) -> Floats:
    return parts_of(_kernel(model, draw), Directional)[0].density(k)


def covariance_at_lags(model: FieldModel, lags: Points, draw: Draw) -> Floats:
    return _kernel(model, draw).evaluate(lags, jnp.zeros(lags.shape[-1]))


def spectrum(model: FieldModel, omega: Floats, draw: Draw) -> Floats:
    return _typical(model, draw).power(omega, model.x.shape[1])

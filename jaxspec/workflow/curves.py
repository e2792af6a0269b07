"""What one draw says of the covariance."""

import jax.numpy as jnp

from jaxspec.kernels.base import Kernel
from jaxspec.kernels.nonstationary import Nonstationary
from jaxspec.model.field_model import FieldModel
from jaxspec.numerics.types import Draw, Floats, Locations, Points


def _kernel(model: FieldModel, draw: Draw) -> Kernel:
    return model.parts(draw, model.columns).kernel


def _typical(model: FieldModel, draw: Draw) -> Kernel:
    kernel = _kernel(model, draw)
    return kernel.kernel if isinstance(kernel, Nonstationary) else kernel


def local_kernels(model: FieldModel, x: Locations, draw: Draw) -> tuple[Floats, Floats]:
    kernel = _kernel(model, draw)
    assert isinstance(kernel, Nonstationary)
    return kernel.matrices(x), jnp.sqrt(kernel.evaluate(x, x))


def covariance(model: FieldModel, h: Floats, draw: Draw) -> Floats:
    return _typical(model, draw).covariance(h)


def covariance_at_lags(model: FieldModel, lags: Points, draw: Draw) -> Floats:
    return _kernel(model, draw).evaluate(lags, jnp.zeros(lags.shape[-1]))


def spectrum(model: FieldModel, omega: Floats, draw: Draw) -> Floats:
    return _typical(model, draw).power(omega, model.x.shape[1])

"""The Gaussian process at a set of locations, as a NumPyro distribution."""

import copy
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax

from jaxspec.kernels.base import Kernel, check_kernel
from jaxspec.kernels.parameters import with_array_scales
from jaxspec.numerics.checks import (
    array_module,
    as_floats,
    check_finite,
    is_concrete,
    require_float64,
)
from jaxspec.numerics.locations import as_locations, check_same_space
from jaxspec.numerics.types import Given
from jaxspec.observations.base import Observation
from jaxspec.process.arguments import (
    as_mean,
    as_new_noise,
    as_noise,
    check_repeats,
    require_definite,
    shared_value,
)
from jaxspec.process.field import Colouring, Field
from jaxspec.process.missing import Gaps
from jaxspec.process.prediction import Prediction
from jaxspec.solvers.base import Solver
from jaxspec.solvers.dense import Dense, check_dense


class GaussianProcess(dist.TransformedDistribution):
    """y ~ N(mean, kernel(x, x) + diag(noise)), with event shape `(n,)`.

    Args:
        kernel: The covariance of the field.
        x: Locations, of shape `(n, d)` or `(n,)`.
        mean: A scalar, or shape `(..., n)`. Leading axes are a batch of independent fields,
            which share one factorisation, as fields replicated by a `plate` do.
        noise: The variance of independent errors: a scalar, or shape `(n,)`.
        solver: How to do the linear algebra. The default is dense and exact; for large data,
            see `Vecchia`, `Grid` and `Sparse`.
        observed: Booleans with the shape of y, for replicated fields with missing values. Where
            false, y may be NaN and is integrated out; its leave-one-out term is zero.

    Draws, predictions and leave-one-out terms use a noise of at least 1e-9 times the kernel's
    variance; `log_prob` adds nothing. A matrix that is not positive definite raises an error.
    Inside a JAX transformation it has log density −∞ instead, which samplers reject.

    >>> from jaxspec import Matern
    >>> gp = GaussianProcess(Matern(1.5, 1.0), [0.0, 1.0, 2.0], noise=0.01)
    >>> gp.predict([0.0, 1.0, 0.5], [1.5]).mean.round(2)
    array([0.83])
    """

    def __init__(
        self,
        kernel: Kernel,
        x: Given,
        mean: Given = 0.0,
        noise: Given = 0.0,
        solver: Solver | None = None,
        *,
        observed: Given = None,
        validate_args: bool | None = None,
    ) -> None:
        require_float64("GaussianProcess")
        check_kernel(kernel)
        if kernel.drift_degree >= 0:
            raise ValueError(
                f"{type(kernel).__name__} is an intrinsic model: only its increments have a "
                "covariance. Use it in krige, or fit it by REML."
            )
        x = as_locations(x)
        solver = Dense() if solver is None else solver
        kernel.check_locations(x)
        solver.check(kernel, x)
        mean = as_mean("mean", mean, len(x))
        noise = as_noise("noise", noise, len(x))
        gaps = observed if observed is None or isinstance(observed, Gaps) else Gaps.of(observed)
        shape = (len(x),) if gaps is None else gaps.observed.shape
        if shape[-1] != len(x):
            raise ValueError(f"observed must have shape (..., {len(x)}), but has shape {shape}.")
        super().__init__(
            dist.Normal().expand(lax.broadcast_shapes(shape, mean.shape)).to_event(1),
            Colouring(Field(with_array_scales(kernel), x, noise, solver, gaps), mean),
            validate_args=validate_args,
        )

    @property
    def _colouring(self) -> Any:
        return self.transforms[0]

    @property
    def _field(self) -> Field:
        return self._colouring.field

    @property
    def kernel(self) -> Kernel:
        return self._field.kernel

    @property
    def noise(self) -> Array:
        return self._field.noise

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self._colouring.mean, self.shape())

    @property
    def variance(self) -> Array:
        variance = self._field.prior_variance(self._field.x) + self.noise
        return jnp.broadcast_to(variance, self.shape())

    @classmethod
    def infer_shapes(
        cls, kernel: Any, x: Given, mean: Given = (), noise: Given = (), solver: Any = None
    ) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return tuple(mean[:-1]), tuple(x[:1])

    def expand(self, batch_shape: Sequence[int]) -> dist.Distribution:
        # Staying a GaussianProcess keeps its methods, and its checks, inside a plate.
        expanded = copy.copy(self)
        expanded.base_dist = self.base_dist.expand(tuple(batch_shape))
        expanded._batch_shape = expanded.base_dist.batch_shape
        return expanded

    def mask(self, mask: Any) -> dist.Distribution:
        if np.shape(mask)[-1:] == self.event_shape != self.batch_shape[-1:]:
            raise ValueError(
                "A mask or obs_mask cannot hide single locations, because they are not "
                "independent. Leave those rows out, or give GaussianProcess observed=mask."
            )
        return super().mask(mask)

    def _validate_sample(self, value: Given) -> bool:
        # `_checked` checks values, and knows that missing ones may be NaN.
        return True

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        return require_definite(super().sample(key, sample_shape))

    def sample_with_intermediates(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        return self.sample(key, sample_shape), []

    def log_prob(self, value: Given, intermediates: Any = None) -> Array:
        y = self._checked(value)
        is_one_field = y.ndim == 1 and jnp.ndim(self._colouring.mean) <= 1
        if is_one_field and self.batch_shape[-1:] == self.event_shape != (1,):
            raise ValueError(
                "This GaussianProcess is inside a plate over its own locations, which would count "
                "the data once for each of them. It is one joint distribution: remove the plate."
            )
        log_density = require_definite(self._colouring.log_density(y))
        log_density = jnp.where(jnp.isnan(log_density), -jnp.inf, log_density)
        shape = lax.broadcast_shapes(log_density.shape, self.batch_shape)
        return jnp.broadcast_to(log_density, shape)

    def loo_log_prob(self, y: Given) -> Array:
        """log p(yᵢ | every other y), with the shape of `y`: the terms that `arviz.loo` needs."""
        error, variance = require_definite(self._field.leave_one_out(self._residual(y)))
        return jnp.where(self._field.observed, Observation().log_predictive(error, 0, variance), 0)

    def predict(
        self,
        y: Given,
        x_new: Given,
        *,
        include_noise: bool = True,
        new_mean: Given = None,
        new_noise: Given = None,
    ) -> Prediction:
        """The distribution at each of the locations `x_new`, given `y`, in bounded memory.

        It describes a new observation, or the field if `include_noise` is false. If the mean or
        the noise varies between locations, give `new_mean` or `new_noise` for the new ones.
        """
        targets = self._field.solver.targets(self._checked_targets(x_new))
        new_mean, new_noise = self._at_targets(len(targets.x), include_noise, new_mean, new_noise)
        mean, variance = require_definite(self._field.predict(self._residual(y), targets))
        mean, variance = jnp.broadcast_arrays(mean + new_mean, variance + new_noise)
        if is_concrete(mean, variance):
            return Prediction(np.asarray(mean)[None], np.asarray(variance)[None])
        return Prediction(mean[None], variance[None])

    def conditional(
        self,
        y: Given,
        x_new: Given,
        *,
        include_noise: bool = True,
        new_mean: Given = None,
        new_noise: Given = None,
    ) -> dist.Distribution:
        """The joint distribution at `x_new` given `y`, for draws. Arguments are as in `predict`."""
        x_new = self._checked_targets(x_new)
        new_mean, new_noise = self._at_targets(len(x_new), include_noise, new_mean, new_noise)
        check_dense(
            len(x_new), "For draws at so many, use jaxspec.simulate with a large-data solver."
        )
        targets = self._field.solver.targets(x_new, jointly=True)
        mean, root = require_definite(self._field.condition(self._residual(y), targets, new_noise))
        return dist.MultivariateNormal(mean + new_mean, scale_tril=root)

    def _residual(self, y: Given) -> Any:
        return self._checked(y) - self._colouring.mean

    def _checked(self, y: Given) -> Any:
        y = as_floats("y", y)
        if y.shape[-1:] != self.event_shape:
            raise ValueError(
                f"y must have shape (..., {self.event_shape[0]}), one value for each location, "
                f"but has shape {y.shape}."
            )
        gaps = self._field.gaps
        if gaps is not None:
            y = array_module(y, gaps).where(gaps.observed, y, 0.0)
        check_finite("y", y, row_axis=-1)
        is_plain = gaps is None and self._field.x.ndim == 2
        if is_plain and is_concrete(y, self._field.x, self.noise):
            check_repeats(np.asarray(self._field.x), np.asarray(self.noise), y)
        return y

    def _checked_targets(self, x_new: Given) -> Any:
        x_new = as_locations(x_new, "x_new")
        check_same_space(self._field.x, x_new, "x_new")
        return x_new

    def _at_targets(
        self, count: int, include_noise: bool, new_mean: Given, new_noise: Given
    ) -> tuple[Any, Any]:
        if new_mean is None:
            new_mean = shared_value("mean", self._colouring.mean)
        new_noise = as_new_noise(new_noise, self.noise, count, include_noise)
        return as_mean("new_mean", new_mean, count), new_noise

"""The Gaussian process at a set of locations, as a NumPyro distribution."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array, lax
from numpyro.distributions.batch_util import vmap_over
from numpyro.distributions.kl import kl_divergence

from jaxspec.arrays.checks import (
    array_module,
    as_floats,
    check_finite,
    is_concrete,
    require_float64,
)
from jaxspec.arrays.types import Given, Mask
from jaxspec.data.frames import as_frame, as_locations_table
from jaxspec.data.labels import aligned
from jaxspec.kernels.base import Kernel, check_kernel
from jaxspec.kernels.batch import batch_shape, map_stack
from jaxspec.kernels.parameters import with_array_scales
from jaxspec.kernels.tables import as_matrix, names_columns, placed
from jaxspec.kernels.terms import chosen
from jaxspec.observations.base import Observation
from jaxspec.process.arguments import (
    as_mean,
    as_new_noise,
    as_noise,
    as_targets,
    check_repeats,
    require_definite,
    shared_value,
)
from jaxspec.process.colouring import Colouring, active_plate_sizes, check_plates
from jaxspec.process.field import Field, Fields
from jaxspec.process.missing import Completer
from jaxspec.process.prediction import Prediction
from jaxspec.solvers.base import Solver, Targets
from jaxspec.solvers.dense import Dense, Unchosen, as_solver, check_dense
from jaxspec.solvers.splitting import split
from jaxspec.space.locations import as_locations

_IS_ONLY_READ = ContextVar("is_only_read", default=False)
is_only_read = _IS_ONLY_READ.get


@contextmanager
def only_read() -> Iterator[None]:
    """Processes are built for their locations, mean and noise, with no solver and no mask."""
    token = _IS_ONLY_READ.set(True)
    try:
        yield
    finally:
        _IS_ONLY_READ.reset(token)


class GaussianProcess(dist.TransformedDistribution):
    """y ~ N(mean, kernel(x, x) + diag(noise)), with event shape `(n,)`.

    A `plate` over the n locations, a `mask` or `obs_mask` on single locations, and a
    `TransformedDistribution` around a process that has `observed` would give a wrong density, and
    raise an error.

    Args:
        kernel: The covariance of the field, or a batch of them.
        x: Locations, of shape `(n, d)` or `(n,)`; or `(..., n, d)` for a batch of fields. If the
            kernel names columns, a table: pandas, polars or a dict of arrays.
        mean: A scalar, or shape `(..., n)`. Leading axes are a batch of independent fields.
            Those that differ only in their means share one factorisation.
        noise: The variance of independent errors: a scalar, or shape `(..., n)` or `(..., 1)`.
        solver: How to do the linear algebra. The default is dense and exact; for large data,
            see `Vecchia`, `Grid` and `Sparse`.
        observed: Booleans with the shape of y, for missing values or groups of unequal size.
            Where false, y may be NaN and is integrated out; its leave-one-out term is zero.

    Where there is no noise, draws, predictions and leave-one-out terms use 1e-9 times the field's
    variance; `log_prob` adds nothing. A matrix that is not positive definite raises an error.
    Inside a JAX transformation it has log density −∞ instead, which samplers reject.
    A draw with no noise takes 1e-6 times the variance if 1e-9 fails.

    >>> from jaxspec import Matern
    >>> gp = GaussianProcess(Matern(1.5, 1.0), [0.0, 1.0, 2.0], noise=0.01)
    >>> gp.predict([0.0, 1.0, 0.5], [1.5]).mean.round(2)
    array([0.83])
    """

    # The locations with their labels, which do not pass through a JAX transformation.
    _table: Any = None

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
        is_named = names_columns(kernel)
        x = as_frame(x) if is_named or isinstance(x, dict) else as_locations_table(x)
        mean, noise = aligned(x, mean=mean, noise=noise).values()
        self._table = x if isinstance(x, pd.DataFrame | pd.Series) else None
        if is_named:
            kernel, x = placed(kernel), as_matrix(kernel, x)
        solver, observed = (None, None) if is_only_read() else (solver, observed)
        field, is_masked = _build_field(kernel, x, noise, as_solver(solver), observed)
        mean = as_mean("mean", mean, field.x.shape[-2])
        self._colour(Colouring(field, mean, is_masked), validate_args)

    def _colour(self, colouring: Colouring, validate_args: bool | None = None) -> None:
        field, mean = colouring.field, colouring.mean
        shape = lax.broadcast_shapes(field.x.shape[-2:-1], np.shape(field.observed), mean.shape)
        white = dist.Normal().expand(shape).to_event(1)
        super().__init__(white, colouring, validate_args=validate_args)

    @classmethod
    def _of(cls, colouring: Colouring) -> "GaussianProcess":
        (process := cls.__new__(cls))._colour(colouring)
        return process

    def _masked(self, observed: Mask) -> "GaussianProcess":
        """The same, with only those of its values observed that are here too."""
        field = self._field
        mask = field.observed & _as_mask(observed, *self.event_shape)
        field = replace(field, observed=mask, completer=None)
        if np.ndim(mask) > 1 and not field.batch_rank:
            field = Fields.of(field, mask.shape[:-1])
        masked = self._of(Colouring(field, self._colouring.mean, True))
        masked._table = self._table
        return masked

    @property
    def transforms(self) -> Any:
        if not (sizes := active_plate_sizes()):
            return vars(self)["transforms"]
        own = self._colouring
        return [Colouring(own.field, own.mean, own.is_masked, sizes)]

    @transforms.setter
    def transforms(self, value: Any) -> None:
        self.__dict__.update(transforms=value)  # type: ignore[attr-defined]

    @property
    def _colouring(self) -> Colouring:
        return vars(self)["transforms"][0]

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
        return over_steps(GaussianProcess._log_prob, self, self._field, value)

    def _log_prob(self, value: Given) -> Array:
        residual = self._residual(value)
        varied = lax.broadcast_shapes(residual.shape, np.shape(self._field.observed))[:-1]
        check_plates(self.batch_shape, varied, *self.event_shape)
        log_density = require_definite(self._field.log_density(residual))
        log_density = jnp.where(jnp.isnan(log_density), -jnp.inf, log_density)
        return jnp.broadcast_to(log_density, lax.broadcast_shapes(varied, self.batch_shape))

    def entropy(self) -> Array:
        """(n + n log 2π + log|Σ|)/2, for the n values that are observed."""
        count = jnp.sum(self._field.observed & np.ones(self.shape(), bool), -1)
        return count / 2 - self.log_prob(self.mean)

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
        term: str | Sequence[str] | None = None,
    ) -> Prediction:
        """The distribution at each of the locations `x_new`, given `y`, in bounded memory.

        It describes a new observation, or the field if `include_noise` is false. If the mean or
        the noise varies between locations, give `new_mean` or `new_noise` for the new ones.
        With `term`, it describes that one of `Terms`, or the sum of a list, with no mean or noise.
        """
        targets, new_mean, new_noise = self._targets(
            x_new, term, include_noise, new_mean, new_noise
        )
        mean, variance = require_definite(self._field.predict(self._residual(y), targets))
        return Prediction.of(mean + new_mean, variance + new_noise)

    def conditional(
        self,
        y: Given,
        x_new: Given,
        *,
        include_noise: bool = True,
        new_mean: Given = None,
        new_noise: Given = None,
        term: str | Sequence[str] | None = None,
    ) -> dist.Distribution:
        """The joint distribution at `x_new` given `y`, for draws. Arguments are as in `predict`."""
        check_dense(
            len(x_new), "For draws at so many, use jaxspec.simulate with a large-data solver."
        )
        given = x_new, term, include_noise, new_mean, new_noise
        targets, new_mean, new_noise = self._targets(*given, jointly=True)
        mean, root = require_definite(self._field.condition(self._residual(y), targets, new_noise))
        return dist.MultivariateNormal(mean + new_mean, scale_tril=root)

    def _residual(self, y: Given) -> Any:
        return self._checked(y) - self._colouring.mean

    def _shaped(self, y: Given) -> Any:
        y = as_floats("y", aligned(self._table, y=y)["y"])
        if y.shape[-1:] != self.event_shape:
            raise ValueError(
                f"y must have shape (..., {self.event_shape[0]}), one value for each location, "
                f"but has shape {y.shape}."
            )
        return y

    def _checked(self, y: Given) -> Any:
        y = self._shaped(y)
        if (observed := self._field.observed) is not True:
            y = array_module(y, observed).where(observed, y, 0.0)
        check_finite("y", y, row_axis=-1)
        is_plain = observed is True and self._field.x.ndim == 2
        if is_plain and is_concrete(y, self._field.x, self.noise):
            check_repeats(np.asarray(self._field.x), np.asarray(self.noise), y)
        return y

    def _targets(
        self, x_new: Given, term: Any, *given: Any, jointly: bool = False
    ) -> tuple[Targets, Any, Any]:
        """And their mean and noise, from the arguments of `_at_targets`."""
        terms = None if term is None else chosen(self.kernel, term)
        x_new = as_targets(self.kernel, self._table, self._field.x, x_new, terms)
        targets = replace(self._field.solver.targets(x_new, jointly=jointly), terms=terms)
        mean, noise = (0.0, 0.0) if terms else self._at_targets(len(x_new), *given)
        return targets, mean, noise

    def _at_targets(
        self, count: int, include_noise: bool, new_mean: Given, new_noise: Given
    ) -> tuple[Any, Any]:
        if new_mean is None:
            new_mean = shared_value("mean", self._colouring.mean)
        new_noise = as_new_noise(new_noise, self.noise, count, include_noise)
        return as_mean("new_mean", new_mean, count), new_noise


def _build_field(
    kernel: Kernel, x: Given, noise: Given, solver: Solver, observed: Given
) -> tuple[Field, bool]:
    """The field or batch of fields, and whether some values may be missing."""
    groups = np.shape(x)[:-2]
    if groups and not isinstance(solver, Dense):
        raise ValueError("A batch of locations needs the dense solver: others are built for one x.")
    x = as_floats("x", x) if groups else as_locations(x)
    sites = as_locations(x.reshape(-1, x.shape[-1]))[: (n := x.shape[-2])]
    kernel.check_locations(sites)
    if not isinstance(solver, Unchosen):
        (solver := split(solver, kernel, sites, is_final=True)).check(kernel, sites)
    noise, kernel = as_noise("noise", noise, n, batched=True), with_array_scales(kernel)
    completer = observed if isinstance(observed, Completer) else None
    mask = True if observed is None else _as_mask(completer.observed if completer else observed, n)
    field = Field(kernel, x, noise, solver, mask)
    if shape := np.broadcast_shapes(groups, batch_shape(kernel), noise.shape[:-1]):
        return Fields.of(field, np.broadcast_shapes(shape, np.shape(mask)[:-1])), mask is not True
    if np.ndim(mask) > 1:
        field = replace(field, completer=completer or Completer.of(mask))
    return field, mask is not True


def _as_mask(observed: Given, n: int) -> Mask:
    mask = array_module(observed).asarray(observed)
    if mask.shape[-1:] != (n,) or mask.dtype != bool:
        raise ValueError(
            f"observed must be a boolean array of shape (..., {n}), but is {mask.dtype} of shape "
            f"{mask.shape}."
        )
    return mask


def over_steps(
    log_prob: Callable[[Any, Any], Array], process: Any, field: Field, value: Given
) -> Array:
    """NumPyro's scan stacks its steps' distributions, leaf by leaf, on leading axes."""
    if not (steps := field.num_steps):
        return log_prob(process, value)
    value = jnp.asarray(value)
    if value.ndim == 1:
        value = jnp.broadcast_to(value, field.x.shape[:steps] + value.shape)
    return map_stack(lambda one, y: log_prob(one, y), steps, process, value)


@kl_divergence.register(GaussianProcess, GaussianProcess)
def _kl_divergence(p: GaussianProcess, q: GaussianProcess) -> Array:
    """(tr Σq⁻¹Σp + d′Σq⁻¹d − n + log|Σq| − log|Σp|)/2, where d is the difference of the means."""
    if p.event_shape != q.event_shape or p._colouring.is_masked or q._colouring.is_masked:
        raise ValueError("A KL divergence needs two processes with the same sites, all observed.")
    (n,), shape = p.event_shape, lax.broadcast_shapes(p.shape(), q.shape())
    units = jnp.broadcast_to(jnp.eye(n).reshape(n, *[1] * (len(shape) - 1), n), (n, *shape))
    ratio = q._colouring.inv(p._colouring(units) - p.mean + q.mean)
    gap = q._colouring.inv(jnp.broadcast_to(p.mean, shape))
    log_ratio = q._colouring.log_abs_det_jacobian(gap, gap) - p._colouring.log_abs_det_jacobian(
        gap, gap
    )
    return (jnp.square(ratio).sum((0, -1)) + jnp.square(gap).sum(-1) - n) / 2 + log_ratio


@vmap_over.register
def _vmap_over(
    process: GaussianProcess, kernel: Any = None, x: Any = None, mean: Any = None, noise: Any = None
) -> GaussianProcess:
    """`in_axes` for a process. An axis for `kernel` is that of all its arrays."""
    axes = jax.tree.map(lambda _: None, process)
    own = axes._colouring
    own.mean = mean
    own.field = eqx.tree_at(
        lambda f: (f.kernel, f.x, f.noise),
        own.field,
        (kernel, x, noise),
        is_leaf=lambda v: v is None,
    )
    return axes

"""Independent fields that differ in their kernels, noises or locations."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxspec.arrays.types import AtTargets, Floats, Points, Values
from jaxspec.kernels.batch import map_stack, repeated, stacked
from jaxspec.process.field import Field
from jaxspec.solvers.base import Errors, Pulls
from jaxspec.solvers.targets import Targets


class Fields(Field):
    """A `Field` whose every array begins with the batch's axes.

    Values have shape `(..., *batch, n)`. The solver alone is shared.
    """

    rank: int = eqx.field(static=True, default=0)

    @classmethod
    def of(cls, field: Field, shape: tuple[int, ...]) -> "Fields":
        """From one whose parts broadcast to a batch of this shape."""
        sites = (*shape, field.x.shape[-2])
        x = jnp.broadcast_to(field.x, (*sites, field.x.shape[-1]))
        noise = jnp.broadcast_to(field.noise, shape + (np.shape(field.noise)[-1:] or (1,)))
        observed = jnp.broadcast_to(field.observed, sites)
        return cls(stacked(field.kernel, shape), x, noise, field.solver, observed, rank=len(shape))

    @property
    def batch_rank(self) -> int:
        return self.rank

    def single(self, index: tuple[int, ...]) -> Field:
        own = index[len(index) - self.rank :]
        own = tuple(np.minimum(own, np.array(self.x.shape[:-2]) - 1))
        return jax.tree.map(lambda v: v[own] if eqx.is_array(v) else v, self._stack())

    def prior_variance(self, x: Points) -> Floats:
        x = jnp.broadcast_to(x, (*self.x.shape[:-2], *x.shape[-2:]))
        return map_stack(lambda kernel, x: kernel.evaluate(x, x), self.rank, self.kernel, x)

    def each(self, function: Callable[[Field, Values], PyTree], values: Values) -> PyTree:
        values = jnp.broadcast_to(
            values, jnp.broadcast_shapes(jnp.shape(values), self.observed.shape)
        )
        lead = values.ndim - 1 - self.rank
        shape, own = values.shape[lead:-1], list(range(self.rank))

        def spread(v: Floats) -> Floats:
            return jnp.broadcast_to(v, shape + v.shape[self.rank :]) if eqx.is_array(v) else v

        fields, later = jax.tree.map(spread, self._stack()), [lead + k for k in own]
        found = map_stack(function, self.rank, fields, jnp.moveaxis(values, later, own))
        return jax.tree.map(lambda v: jnp.moveaxis(v, own, later), found)

    def scored(self, residual: Values) -> tuple[Floats, Errors]:
        return self.each(Field.scored, residual)

    def pulls(self) -> Pulls:
        return lambda noise, residual: map_stack(
            lambda one, *pair: one.pulls()(*pair), self.rank, self._stack(), noise, residual
        )

    @eqx.filter_jit
    def log_density(self, residual: Values) -> Floats:
        return self.each(Field.log_density, residual)

    @eqx.filter_jit
    def leave_one_out(self, residual: Values) -> tuple[Values, Values]:
        return self.each(
            lambda one, r: tuple(jnp.broadcast_arrays(*one.leave_one_out(r))), residual
        )

    @eqx.filter_jit
    def predict(self, residual: Values, targets: Targets) -> tuple[AtTargets, AtTargets]:
        return self.each(
            lambda one, r: tuple(jnp.broadcast_arrays(*one.predict(r, targets))), residual
        )

    @eqx.filter_jit
    def condition(
        self, residual: Values, targets: Targets, new_noise: Floats
    ) -> tuple[AtTargets, Floats]:
        def at(one: Field, residual: Values) -> tuple[AtTargets, Floats]:
            mean, root = one.condition(residual, targets, 0.0)
            return mean, jnp.broadcast_to(root @ root.T, mean.shape + mean.shape[-1:])

        mean, matrix = self.each(at, residual)
        matrix += jnp.eye(len(targets.x)) * jnp.expand_dims(new_noise + 0 * mean, -1)
        return mean, map_stack(jnp.linalg.cholesky, mean.ndim - 1, matrix)

    def _stack(self) -> Field:
        solver = repeated(self.solver, self.x.shape[:-2])
        return Field(self.kernel, self.x, self.noise, solver, self.observed)

"""Independent fields that differ in their kernels, noises or locations."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxspec.kernels.base import Kernel
from jaxspec.kernels.batch import map_stack, repeated, stacked
from jaxspec.numerics.types import AtTargets, Floats, Mask, Points, Values
from jaxspec.process.field import SILENCE, Field
from jaxspec.solvers.base import Solver
from jaxspec.solvers.targets import Targets


class Fields(Field):
    """A `Field` whose every array begins with the batch's axes.

    Values have shape `(..., *batch, n)`. A site that a field lacks is drowned in noise.
    """

    present: Mask
    rank: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        kernel: Kernel,
        x: Points,
        noise: Floats,
        solver: Solver,
        present: Mask,
        shape: tuple[int, ...],
    ) -> "Fields":
        sites = (*shape, x.shape[-2])
        x = jnp.broadcast_to(x, (*sites, x.shape[-1]))
        noise = jnp.broadcast_to(noise, shape + (noise.shape[-1:] or (1,)))
        parts = stacked(kernel, shape), x, noise, repeated(solver, shape), None
        return cls(*parts, jnp.broadcast_to(present, sites), len(shape))

    @property
    def observed(self) -> Mask:
        return self.present

    @property
    def batch_rank(self) -> int:
        return self.rank

    def single(self, index: tuple[int, ...]) -> Field:
        own = index[len(index) - self.rank :]
        own = tuple(np.minimum(own, np.array(self.x.shape[:-2]) - 1))
        return jax.tree.map(lambda v: v[own] if eqx.is_array(v) else v, self._plain(True))

    def prior_variance(self, x: Points) -> Floats:
        x = jnp.broadcast_to(x, (*self.x.shape[:-2], *x.shape[-2:]))
        return map_stack(lambda kernel, x: kernel.evaluate(x, x), self.rank, self.kernel, x)

    def each(
        self, function: Callable[[Field, Values], PyTree], values: Values, silenced: bool = False
    ) -> PyTree:
        values = jnp.broadcast_to(
            values, jnp.broadcast_shapes(jnp.shape(values), self.present.shape)
        )
        lead = values.ndim - 1 - self.rank
        shape, own = values.shape[lead:-1], list(range(self.rank))

        def spread(v: Floats) -> Floats:
            return jnp.broadcast_to(v, shape + v.shape[self.rank :]) if eqx.is_array(v) else v

        fields, later = jax.tree.map(spread, self._plain(silenced)), [lead + k for k in own]
        found = map_stack(function, self.rank, fields, jnp.moveaxis(values, later, own))
        return jax.tree.map(lambda v: jnp.moveaxis(v, own, later), found)

    def inverse(self) -> Callable[[Values, Values], Values]:
        return lambda noise, residual: map_stack(
            lambda one, *pair: one.inverse()(*pair), self.rank, self._plain(False), noise, residual
        )

    @eqx.filter_jit
    def log_density(self, residual: Values) -> Floats:
        absent = jnp.sum(~self.present, -1) * np.log(2 * np.pi * SILENCE) / 2
        return self._given(Field.log_density, residual) + absent

    @eqx.filter_jit
    def leave_one_out(self, residual: Values) -> tuple[Values, Values]:
        return self._given(
            lambda one, r: tuple(jnp.broadcast_arrays(*one.leave_one_out(r))), residual
        )

    @eqx.filter_jit
    def predict(self, residual: Values, targets: Targets) -> tuple[AtTargets, AtTargets]:
        return self._given(
            lambda one, r: tuple(jnp.broadcast_arrays(*one.predict(r, targets))), residual
        )

    @eqx.filter_jit
    def condition(
        self, residual: Values, targets: Targets, new_noise: Floats
    ) -> tuple[AtTargets, Floats]:
        def at(one: Field, residual: Values) -> tuple[AtTargets, Floats]:
            mean, root = one.condition(residual, targets, 0.0)
            return mean, jnp.broadcast_to(root @ root.T, mean.shape + mean.shape[-1:])

        mean, matrix = self._given(at, residual)
        matrix += jnp.eye(len(targets.x)) * jnp.expand_dims(new_noise + 0 * mean, -1)
        return mean, map_stack(jnp.linalg.cholesky, mean.ndim - 1, matrix)

    def _given(self, function: Callable[[Field, Values], PyTree], residual: Values) -> PyTree:
        return self.each(function, jnp.where(self.present, residual, 0.0), silenced=True)

    def _plain(self, silenced: bool) -> Field:
        noise = jnp.where(self.present, self.noise, SILENCE) if silenced else self.noise
        return Field(self.kernel, self.x, noise, self.solver, None)

"""The computations behind `GaussianProcess`, for one field or a batch, on checked arguments."""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxspec.arrays.types import (
    AtTargets,
    Floats,
    Given,
    Locations,
    Mask,
    Matrix,
    Points,
    Values,
    Vector,
)
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.batch import map_stack, repeated, stacked
from jaxspec.kernels.terms import only, without_linear_terms
from jaxspec.process.arguments import require_definite
from jaxspec.process.missing import Completer
from jaxspec.solvers.base import Errors, Factor, Pulls, Solver, Targets

# Without noise, a smooth kernel's matrix is singular to rounding. Draws and predictions then take
# this share of its variance as the noise; the log density never does.
_JITTER = 1e-9
# A peaked spline is tabulated to about this share, so a draw that fails takes it instead.
_TABLE_ERROR = 1e-6
# A noise below this share of the whole variance is lost to rounding, and so counts as none.
_ROUNDING = 1e-14
# A noise variance beside which any other is lost to rounding.
SILENCE = 1e80


class Field(eqx.Module):
    """A zero-mean Gaussian field plus noise, at locations `(n, d)`. Noise broadcasts to `(n,)`.

    `observed` is the one mask. A location where nothing is observed is drowned in noise. Replicates
    that lack different values still share a factorisation, through their `completer`.
    """

    kernel: Kernel
    x: Locations
    noise: Floats
    solver: Solver
    observed: Mask = True
    completer: Completer | None = None

    @property
    def batch_rank(self) -> int:
        """How many axes of the values tell fields apart that do not share a factorisation."""
        return 0

    @property
    def num_steps(self) -> int:
        """How many leading axes NumPyro's scan has added."""
        return self.x.ndim - 2 - self.batch_rank

    def each(self, function: Callable[["Field", Values], PyTree], values: Values) -> PyTree:
        """`function` of each distinct field and its values. Results keep the leading axes."""
        return function(self, values)

    def single(self, index: tuple[int, ...]) -> "Field":
        """The field of the values at this index of their leading axes."""
        own = index[len(index) + 1 - np.ndim(self.observed) :]
        return replace(self, observed=self.observed[own], completer=None) if own else self

    def unmasked(self) -> "Field":
        return Field(self.kernel, self.x, self.noise, self.solver)

    def prior_variance(self, x: Points) -> Array:
        return self.kernel.diagonal(x)

    def above_rounding(self, variance: Floats, x: Locations) -> Floats:
        """A conditional variance at `x`, kept positive where subtraction has left nothing."""
        return jnp.maximum(variance, jnp.finfo(float).eps * self.prior_variance(x))

    def floored(self) -> tuple[Kernel, Array, Array]:
        """A solver's first arguments, with at least the least noise."""
        return self.kernel, self.x, self._floored_noise()

    @eqx.filter_jit
    def _floored_noise(self) -> Array:
        return self.at_least_jitter(self._silenced_noise(), self.x)

    def at_least_jitter(self, noise: Floats, x: Locations) -> Array:
        """`noise` itself wherever it counts. Slopes and constants, however vague, add no jitter."""
        least = _ROUNDING * self.prior_variance(x)
        smooth = replace(self, kernel=without_linear_terms(self.kernel)).prior_variance(x)
        return jnp.where(noise > least, noise, least + _JITTER * smooth)

    def _is_heard(self) -> Mask:
        return jnp.reshape(self.observed & jnp.ones(len(self.x), bool), (-1, len(self.x))).any(0)

    def _silenced_noise(self) -> Array:
        return jnp.where(self._is_heard(), self.noise, SILENCE)

    def _with_spread(self, residual: Values) -> Array:
        """The residual, and after it on a new axis, the spread that missing values add."""
        residual = jnp.where(self.observed, residual, 0.0)
        if self.completer is None:
            return residual[..., None, :]
        filled, spread, _ = self.completer.complete(self.factor(), residual)
        return jnp.concatenate([filled[..., None, :], spread], axis=-2)

    def pulls(self) -> Pulls:
        """With a further noise."""
        solve = self.solver.pulls(self.kernel, self.x)
        return lambda noise, residual: solve(self._silenced_noise() + noise, residual)

    def check(self) -> None:
        """Refuse a kernel or locations that the solver cannot handle."""
        self.solver.check(self.kernel, self.x)

    def distinct(self, residual: Values) -> tuple["Field", Values]:
        """One field and its values, with the repeats that its solver knows pooled."""
        solver, x, noise, residual = self.solver.distinct(*self.floored()[1:], residual)
        return Field(self.kernel, x, noise, solver), residual

    def extended(self, x_new: Locations, noise: Floats, solver: Solver | None = None) -> "Field":
        """The same field at these locations followed by `x_new`. Call it outside `jit`."""
        x = np.vstack([self.x, x_new])
        noise = np.hstack(
            [np.broadcast_to(self.noise, len(self.x)), np.broadcast_to(noise, len(x_new))]
        )
        return Field(self.kernel, x, noise, solver or self.solver.at(x))

    def draw(self, rng: np.random.Generator, count: int) -> Matrix:
        """Draws of shape `(count, n)`. Call it outside `jit`."""
        self.check()
        kernel, x, noise = self.floored()
        if not np.isfinite(draws := self.solver.draw(kernel, x, noise, rng, count)).all():
            noise = jnp.maximum(noise, _TABLE_ERROR / _JITTER * self.at_least_jitter(0.0, x))
            draws = self.solver.draw(kernel, x, noise, rng, count)
        return require_definite(np.asarray(draws))

    def draw_terms(self, rng: np.random.Generator, count: int) -> dict[str | None, Matrix]:
        """Draws that add up to `draw`'s: of each term by its name, and of the noise under None."""
        least = self.at_least_jitter(0.0, self.x)
        found: dict[str | None, Matrix] = {
            name: Field(only(self.kernel, [name]), self.x, least, self.solver).draw(rng, count)
            for name in self.kernel.names  # type: ignore[attr-defined]
        }
        return found | {None: np.sqrt(self.noise) * rng.standard_normal((count, len(self.x)))}

    def draw_given(
        self, first: Vector, krige: Callable[[Matrix], Matrix], rng: np.random.Generator, count: int
    ) -> Matrix:
        """Draws at the later locations, given the values at the `first` ones.

        Kriging errors do not depend on the data, so those of simulated data will do. `krige` is
        linear, from rows of values at the first locations to rows at the others.
        """
        at_data, at_targets = np.hsplit(self.draw(rng, count), [len(first)])
        return at_targets + require_definite(krige(first - at_data))

    @eqx.filter_jit
    def factor(self) -> Factor:
        return self.solver.factorize(*self.floored())

    @eqx.filter_jit
    def log_density(self, residual: Values) -> Array:
        covariance = self.kernel, self.x, self._silenced_noise()
        residual = jnp.where(self.observed, residual, 0.0)
        silent = self._silence()
        if self.completer is None:
            rows = residual.reshape(-1, len(self.x))
            return self.solver.log_density(*covariance, rows).reshape(residual.shape[:-1]) + silent
        factor = self.solver.factorize(*covariance)
        filled, _, log_peak_density = self.completer.complete(factor, residual)
        return factor.log_density(filled) - log_peak_density + silent

    def scored(self, residual: Values) -> tuple[Array, Errors]:
        """`log_density`, with no derivative, and its errors, with the values' leading axes."""
        covariance = self.kernel, self.x, self._silenced_noise()
        residual, extra = jnp.where(self.observed, residual, 0.0), jnp.zeros(())
        if self.completer is not None:
            residual, _, extra = self.completer.complete(
                self.solver.factorize(*covariance), residual
            )
        found = self.solver.errors(*covariance, residual.reshape(-1, len(self.x))).full()
        found = jax.tree.map(lambda v: v.reshape(*residual.shape[:-1], -1), found)
        return found.log_density() - extra + self._silence(), found

    def _silence(self) -> Array:
        return jnp.sum(~self._is_heard()) * np.log(2 * np.pi * SILENCE) / 2

    @eqx.filter_jit
    def leave_one_out(self, residual: Values) -> tuple[Values, Values]:
        """Each value's error when it is predicted from the others, and that error's variance.

        They are gᵢ/cᵢ and 1/cᵢ, with g = Σ⁻¹r and c = diag Σ⁻¹.
        """
        factor = self.factor()
        g, spread = _split_spread(factor.solve(self._with_spread(residual)))
        c = jnp.where(self.observed, factor.precision_diagonal() - jnp.square(spread).sum(-2), 1.0)
        return g / c, 1 / c

    @eqx.filter_jit
    def predict(self, residual: Given, targets: Targets) -> tuple[Array, Array]:
        means, variance = self.solver.predict(*self.floored(), self._with_spread(residual), targets)
        mean, spread = _split_spread(means)
        return mean, self.above_rounding(variance, targets.x) + jnp.square(spread).sum(-2)

    @eqx.filter_jit
    def condition(
        self, residual: Values, targets: Targets, new_noise: AtTargets
    ) -> tuple[Array, Array]:
        """The conditional mean, and the Cholesky factor of the conditional covariance."""
        means, matrix = self.solver.condition(*self.floored(), self._with_spread(residual), targets)
        mean, spread = _split_spread(means)
        if self.completer is not None:
            matrix += spread.mT @ spread
        nugget = self.at_least_jitter(new_noise, targets.x)
        return mean, jnp.linalg.cholesky(matrix + jnp.diag(nugget))


def _split_spread(stacked: Array) -> tuple[Array, Array]:
    return stacked[..., 0, :], stacked[..., 1:, :]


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
        return map_stack(lambda kernel, x: kernel.diagonal(x), self.rank, self.kernel, x)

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

"""The likelihood of y = Xβ + field + noise, with β profiled out (ML) or integrated out (REML)."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspec.arrays.types import Given, Locations
from jaxspec.estimation.search_space import SearchSpace
from jaxspec.kernels.base import Kernel
from jaxspec.numerics.regression import Regression
from jaxspec.solvers.base import Factor, Solver, normal_log_density

Penalty = Callable[[Kernel, Any], Any]


class _Linearized(Kernel):
    """The kernel at `point + step`, to first order in the step."""

    kernel_at: Callable[[Array], Kernel]
    point: Array
    step: Array
    limit: Any

    @property
    def reach(self) -> Any:
        return self.limit

    def evaluate(self, x1: Array, x2: Array) -> Array:
        value, change = jax.jvp(
            lambda point: self.kernel_at(point).evaluate(x1, x2), (self.point,), (self.step,)
        )
        return value + change


class Likelihood(eqx.Module):
    """ℓ = −(n log 2π + log|Σ| + r′Σ⁻¹r)/2, with r the residual of generalised least squares.

    The restricted likelihood has n − p in place of n, and adds log|X′Σ⁻¹X| in the brackets.
    """

    space: SearchSpace
    x: Locations
    y: Given
    design: Any
    solver: Solver
    # For an intrinsic model, the wrapper that makes it a proper covariance.
    anchored: Kernel | None
    penalty: Penalty | None
    restricted: bool = eqx.field(static=True)

    @eqx.filter_jit
    def evaluate(self, point: Any) -> tuple[Array, Array, tuple[Regression, Array]]:
        """The penalised log-likelihood, its gradient, and the regression with its ℓ."""
        regression, value = self._regress(self._factorize(point))
        penalty, penalty_gradient = jax.value_and_grad(
            lambda point: self._penalty(self.space.values(point))
        )(point)
        gradient = self._score(point, regression) - penalty_gradient
        return value - penalty, gradient, (regression, value)

    @eqx.filter_jit
    def fisher_information(self, point: Any) -> Array:
        """tr(PΣₐPΣᵦ)/2, where P is Σ⁻¹, less its part along X for the restricted likelihood.

        That is the Hessian of the likelihood's determinant terms if Σ is linear in the parameters,
        so any solver can compute it. Under `Vecchia` it is the information of Guinness (2021).
        """

        def determinant_terms(step: Array) -> Array:
            (kernel, x, noise), (_, _, change) = eqx.filter_jvp(self._field, (point,), (step,))
            linear = _Linearized(lambda p: self._field(p)[0], point, step, kernel.reach)
            factor = self.solver.factorize(linear, x, noise + (0.0 if change is None else change))
            if not self.restricted:
                return -factor.log_det() / 2
            design = factor.whiten(self.design.T)
            return -(factor.log_det() + jnp.linalg.slogdet(design @ design.T)[1]) / 2

        # This avoids vmap, because independent batched LAPACK calls can deadlock XLA's threads.
        gradient, origin = jax.grad(determinant_terms), jnp.zeros_like(point)
        return lax.map(lambda axis: jax.jvp(gradient, (origin,), (axis,))[1], jnp.eye(len(point)))

    @eqx.filter_jit
    def penalty_curvature(self, point: Any) -> Array:
        """The penalty's Hessian in the parameters themselves, carried over to the coordinates."""
        values, push = jax.linearize(self.space.values, point)
        return jax.hessian(lambda step: self._penalty(jax.tree.map(jnp.add, values, push(step))))(
            jnp.zeros_like(point)
        )

    def _field(self, point: Array) -> tuple[Kernel, Array, Array]:
        kernel, noise = self.space.model(self.space.values(point))
        if self.anchored is not None:
            kernel = eqx.tree_at(lambda anchored: anchored.kernel, self.anchored, kernel)
        return kernel, self.x, jnp.broadcast_to(noise, len(self.x))

    def _factorize(self, point: Array) -> Factor:
        return self.solver.factorize(*self._field(point))

    def _penalty(self, values: dict[str, Array]) -> Array:
        return jnp.sum(0.0 if self.penalty is None else self.penalty(*self.space.model(values)))

    def _regress(self, factor: Factor) -> tuple[Regression, Array]:
        white = factor.whiten(jnp.vstack([self.y, self.design.T]))
        regression = Regression.of(white[1:], white[0])
        squares = jnp.square(white[0] - regression.coefficients @ white[1:]).sum()
        log_det, count = factor.log_det(), len(self.y)
        if self.restricted:
            log_det -= 2 * jnp.log(jnp.abs(jnp.diagonal(regression.root))).sum()
            count -= len(regression.root)
        return regression, normal_log_density(squares, log_det, count)

    def _score(self, point: Array, regression: Regression) -> Array:
        """The gradient, from log densities alone, so that it takes the solver's fastest route.

        β is at a maximum, so it may be held still. With the rows z of RX′ held still too, the
        term −log|X′Σ⁻¹X|/2 has the gradient of −Σ z′Σ⁻¹z/2 = Σ (log p(z) − log p(0)).
        """
        rows = (self.y - self.design @ regression.coefficients)[None]
        weights = jnp.ones(1)
        if self.restricted:
            terms = self.design.shape[1]
            rows = jnp.vstack([rows, regression.root @ self.design.T, jnp.zeros_like(self.y)])
            weights = jnp.append(jnp.ones(1 + terms), -terms)
        return jax.grad(lambda p: weights @ self.solver.log_density(*self._field(p), rows))(point)

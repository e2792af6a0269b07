"""Repeated sites: any solver on their weighted means, and the deviations from those in closed form.

The field is the same at all of a site's rows, so the deviations are of the noise alone. They are
independent of the means, and cost no more than a sum.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspec.arrays.types import Given, Indices, Locations, PerSite, Values, Vector
from jaxspec.kernels.base import Kernel
from jaxspec.solvers.base import (
    Block,
    Errors,
    Factor,
    Pulls,
    Solver,
    Targets,
    check_built_for,
    normal_log_density,
)
from jaxspec.space.locations import first_at_same_site


class Pools(NamedTuple):
    """The first row at each site, and each row's site."""

    firsts: Indices
    sites: Indices

    @classmethod
    def of(cls, x: Locations) -> "Pools | None":
        """None if no site repeats."""
        firsts, sites = np.unique(first_at_same_site(x), return_inverse=True)
        return cls(firsts, sites) if len(firsts) < len(x) else None

    def total(self, values: Values) -> Array:
        return jnp.zeros((*values.shape[:-1], len(self.firsts))).at[..., self.sites].add(values)

    def weighted(self, noise: PerSite) -> tuple["_Weights", Vector]:
        """And the noise of each site's mean."""
        noise = jnp.broadcast_to(noise, len(self.sites))
        # A site with one row may have no noise at all.
        is_single = self.total(jnp.ones(len(noise))) == 1
        precisions = 1 / jnp.where(is_single[self.sites], 1.0, noise)
        totals = self.total(precisions)
        weights = _Weights(self, precisions, precisions / totals[self.sites])
        return weights, jnp.where(is_single, noise[self.firsts], 1 / totals)


class _Weights(NamedTuple):
    pools: Pools
    precisions: PerSite
    shares: PerSite

    def means(self, values: Values) -> Array:
        return self.pools.total(self.shares * values)

    def deviations(self, values: Values) -> Array:
        return values - self.means(values)[..., self.pools.sites]

    def reflected(self, vectors: Values) -> Array:
        """Householder's reflection at each site, between its first row and its weighted mean."""
        axis = jnp.sqrt(self.shares).at[self.pools.firsts].add(1.0)
        along = self.pools.total(axis * vectors) / axis[self.pools.firsts]
        return vectors - axis * along[..., self.pools.sites]

    def colour(self, means: Values, white: Values) -> Array:
        contrasts = jnp.asarray(white).at[..., self.pools.firsts].set(0.0)
        return means[..., self.pools.sites] + self.reflected(contrasts) / jnp.sqrt(self.precisions)

    def contrasts(self, residual: Values) -> Array:
        """Standard normals, and zero at each site's first row."""
        return self.reflected(jnp.sqrt(self.precisions) * self.deviations(residual))

    def solved(self, of_means: Values, residual: Values) -> Array:
        """Σ⁻¹r, from that of the means."""
        pulls = of_means[..., self.pools.sites]
        return self.precisions * self.deviations(residual) + self.shares * pulls

    def diagonal(self, of_means: Vector) -> Array:
        """The diagonal of Σ⁻¹, from that of the means."""
        return self.precisions * (1 - self.shares) + self.shares**2 * of_means[self.pools.sites]

    def log_sds(self) -> Array:
        """What each row adds to the log determinant of its site's mean, halved."""
        firsts = self.pools.firsts
        return -jnp.log(self.precisions.at[firsts].set(self.shares[firsts])) / 2


class PooledFactor(Factor):
    of_means: Factor
    weights: _Weights

    def colour(self, white: Values) -> Array:
        means = self.of_means.colour(white[..., self.weights.pools.firsts])
        return self.weights.colour(means, white)

    def whiten(self, residual: Values) -> Array:
        weights = self.weights
        contrasts = weights.contrasts(residual)
        means = self.of_means.whiten(weights.means(residual))
        return contrasts.at[..., weights.pools.firsts].set(means, unique_indices=True)

    def solve(self, residual: Values) -> Array:
        return self.weights.solved(self.of_means.solve(self.weights.means(residual)), residual)

    def log_sds(self) -> Array:
        return self.weights.log_sds().at[self.weights.pools.firsts].add(self.of_means.log_sds())

    def precision_diagonal(self) -> Array:
        return self.weights.diagonal(self.of_means.precision_diagonal())


class Pooled(Solver):
    """For locations `x` with repeats. `solver` is built for the distinct ones."""

    solver: Solver
    pools: Pools
    x: Locations

    @property
    def is_exact(self) -> bool:  # type: ignore[override]
        return self.solver.is_exact

    @property
    def metric(self) -> Given:
        return self.solver.metric

    @property
    def is_sketch(self) -> bool:
        return self.solver.is_sketch

    def sketch(self) -> Solver:
        return self if (own := self.solver.sketch()) is self.solver else replace(self, solver=own)

    def at(self, x: np.ndarray) -> Solver:
        return self.solver.at(x)

    def check(self, kernel: Kernel, x: Given) -> None:
        check_built_for(self.solver, self.x, x)
        self.solver.check(kernel, jnp.asarray(x)[self.pools.firsts])

    def padded_size(self, count: int) -> int:
        sites = len(self.pools.firsts)
        return super().padded_size(count + self.solver.padded_size(sites) - sites)

    def padded(self, x: Locations) -> Solver:
        """The first few extra rows are sites of their own, and the rest join the last site."""
        count, sites = len(self.x), len(self.pools.firsts)
        more = min(self.solver.padded_size(sites) - sites, len(x) - count)
        pools = Pools(
            np.append(self.pools.firsts, count + np.arange(more)),
            np.append(self.pools.sites, sites + np.arange(len(x) - count).clip(max=more - 1)),
        )
        return Pooled(self.solver.padded(x[pools.firsts]), pools, x)

    def targets(self, x_new: Given, block: Block | None = None, jointly: bool = False) -> Targets:
        return self.solver.targets(x_new, block, jointly)

    def distinct(
        self, x: Locations, noise: PerSite, residual: Values
    ) -> tuple[Solver, Locations, Vector, Values]:
        weights, sites, noise = self._sites(x, noise)
        return self.solver, sites, noise, weights.means(residual)

    def factorize(self, kernel: Kernel, x: Locations, noise: PerSite) -> Factor:
        weights, sites, noise = self._sites(x, noise)
        return PooledFactor(self.solver.factorize(kernel, sites, noise), weights)

    def log_density(self, kernel: Kernel, x: Locations, noise: PerSite, residual: Values) -> Array:
        weights, sites, noise = self._sites(x, noise)
        squares = (weights.precisions * weights.deviations(residual) ** 2).sum(-1)
        count = len(self.pools.sites) - len(self.pools.firsts)
        within = normal_log_density(squares, 2 * weights.log_sds().sum(), count)
        return self.solver.log_density(kernel, sites, noise, weights.means(residual)) + within

    def errors(self, kernel: Kernel, x: Locations, noise: PerSite, residual: Values) -> Errors:
        weights, sites, noise = self._sites(x, noise)
        means = self.solver.errors(kernel, sites, noise, weights.means(residual))
        errors, log_sds, firsts = weights.contrasts(residual), weights.log_sds(), self.pools.firsts
        if not self.is_sketch:
            return Errors(
                errors.at[:, firsts].set(means.errors), log_sds.at[firsts].add(means.log_sds)
            )
        within = Errors(errors, log_sds.at[firsts].add(-np.log(2 * np.pi) / 2))
        return jax.tree.map(lambda *parts: jnp.hstack(parts), within.full(), means.full())

    def of_errors(self, values: Values) -> Values:
        if not self.is_sketch:
            return values
        means = self.solver.of_errors(values[..., self.pools.firsts])
        return jnp.concatenate([values.at[..., self.pools.firsts].set(0.0), means], -1)

    def pulls(self, kernel: Kernel, x: Locations) -> Pulls:
        of_means = self.solver.pulls(kernel, jnp.asarray(x)[self.pools.firsts])

        def solve(noise: PerSite, residual: Values) -> tuple[Values, PerSite]:
            weights, noise = self.pools.weighted(noise)
            pull, precision = of_means(noise, weights.means(residual))
            return weights.solved(pull, residual), weights.diagonal(precision)

        return solve

    def predict(
        self, kernel: Kernel, x: Locations, noise: PerSite, residual: Values, targets: Targets
    ) -> tuple[Array, Array]:
        solver, x, noise, residual = self.distinct(x, noise, residual)
        return solver.predict(kernel, x, noise, residual, targets)

    def condition(
        self, kernel: Kernel, x: Locations, noise: PerSite, residual: Values, targets: Targets
    ) -> tuple[Array, Array]:
        solver, x, noise, residual = self.distinct(x, noise, residual)
        return solver.condition(kernel, x, noise, residual, targets)

    def draw(
        self, kernel: Kernel, x: Locations, noise: PerSite, rng: np.random.Generator, count: int
    ) -> Array:
        weights, noise = self.pools.weighted(noise)
        means = self.solver.draw(kernel, x[self.pools.firsts], noise, rng, count)
        return weights.colour(means, rng.standard_normal((count, len(x))))

    def _sites(self, x: Locations, noise: PerSite) -> tuple[_Weights, Locations, Vector]:
        """The rows' weights, the distinct locations, and the noise of the mean at each."""
        weights, noise = self.pools.weighted(noise)
        return weights, jnp.asarray(x)[self.pools.firsts], noise

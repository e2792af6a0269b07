"""The exact solver for kernels that end at a distance.

Sorted along their longest axis, the locations fall into slabs at least that wide, so Σ is block
tridiagonal, and its Cholesky factor has two blocks in each row.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxspec.arrays.checks import check_positive, is_concrete
from jaxspec.arrays.types import Given, Locations, PerSite, Values
from jaxspec.kernels.base import Kernel
from jaxspec.runtime.device import check_memory
from jaxspec.solvers.base import (
    Block,
    Factor,
    Solver,
    Targets,
    check_built_for,
    check_fixed,
    map_targets,
)
from jaxspec.space.locations import as_locations
from jaxspec.space.neighbors import search_tree

_MIN_SLAB = 16
# Roughly how many arrays of n × slab entries are alive while a gradient is computed.
_BANDS_ALIVE = 8
_ENTRIES_AT_ONCE = 2**20


class BandedFactor(Factor):
    """L in blocks `(slab, size, size)`: on the diagonal, and to the left of it."""

    diagonal: Array
    left: Array
    # The location in each place `(slab, size)`, padded with n.
    slabs: Array
    places: Array

    def colour(self, white: Values) -> Array:
        blocks = self._split(white)
        return self._join(self.diagonal @ blocks + self.left @ jnp.roll(blocks, 1, 0), white)

    def whiten(self, residual: Values) -> Array:
        return self._join(self._substitute(self._split(residual), self.left, "N"), residual)

    def solve(self, residual: Values) -> Array:
        white = self._substitute(self._split(residual), self.left, "N")
        return self._join(self._substitute(white, jnp.roll(self.left, -1, 0).mT, "T"), residual)

    def log_sds(self) -> Array:
        return jnp.log(jnp.diagonal(self.diagonal, axis1=1, axis2=2)).ravel()[self.places]

    def precision_diagonal(self) -> Array:
        return jnp.diagonal(self.precision_band()[:, 0], axis1=1, axis2=2).ravel()[self.places]

    def precision_band(self) -> Array:
        """Blocks (k + j, k) of Σ⁻¹ for j = 0, 1, 2, at index `[k, j]`, by Takahashi's recursion."""

        def step(later: Array, blocks: tuple[Array, Array]) -> tuple[Array, Array]:
            diagonal, below = blocks
            inverse = solve_triangular(diagonal, jnp.eye(len(diagonal)), lower=True)
            gain = -below @ inverse
            lower = later[:2] @ gain
            band = jnp.concatenate([(inverse.T @ inverse + gain.T @ lower[0])[None], lower])
            return band, band

        blocks = self.diagonal, jnp.roll(self.left, -1, 0)
        return lax.scan(step, jnp.zeros((3, *self.left.shape[1:])), blocks, reverse=True)[1]

    def _substitute(self, blocks: Array, beside: Array, transpose: str) -> Array:
        def step(last: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            diagonal, beside, values = row
            solved = solve_triangular(diagonal, values - beside @ last, trans=transpose, lower=True)
            return solved, solved

        rows = self.diagonal, beside, blocks
        return lax.scan(step, jnp.zeros_like(blocks[0]), rows, reverse=transpose == "T")[1]

    def _split(self, vectors: Array) -> Array:
        columns = jnp.asarray(vectors).reshape(-1, len(self.places)).T
        return columns.at[self.slabs].get(mode="fill", fill_value=0.0)

    def _join(self, blocks: Array, like: Array) -> Array:
        return blocks.reshape(self.slabs.size, -1)[self.places].T.reshape(like.shape)


class Sparse(Solver):
    """Exact, for kernels that are zero from the distance `radius` onward.

    Those are the compact kernels, and any kernel times one of them, which is called tapering.
    With b locations in a slab of that width, time grows as nb² and memory as nb. Build it once,
    outside the model. A longer kernel raises an error or, in a sampler, has log density −∞.

    The locations are sorted into slabs along their longest axis, so the matrix is block
    tridiagonal.

    >>> from jaxspec import GaussianProcess, Matern, Wendland
    >>> x, kernel = np.arange(1000.0), Matern(1.5, 9.0) * Wendland(1, 20.0)
    >>> process = GaussianProcess(kernel, x, solver=Sparse(x, radius=20.0))
    >>> process.predict(np.sin(x / 9), [4.5]).mean.round(2)
    array([0.48])
    """

    x: Locations
    radius: Any
    slabs: Any
    places: Any

    def __init__(self, x: Given, radius: float) -> None:
        check_fixed("x", (x, radius))
        check_positive("radius", radius)
        self.x, self.radius = as_locations(x).copy(), np.float64(radius)
        centred, n = self.x - self.x.mean(0), len(self.x)
        principal = np.linalg.eigh(centred.T @ centred).eigenvectors[:, -1]
        axes = [centred @ principal, *centred.T]
        along = min(axes, key=lambda axis: _most_within(np.sort(axis), radius))
        size = min(max(_most_within(np.sort(along), radius), _MIN_SLAB), n)
        remedy = "Use a shorter radius, or the Vecchia solver."
        check_memory(f"The sparse solver, for {n:,} locations,", _BANDS_ALIVE * n * size, remedy)
        order = np.argsort(along, kind="stable")
        self.slabs = np.append(order, np.full(-n % size, n)).reshape(-1, size)
        self.places = np.argsort(order)

    def at(self, x: np.ndarray) -> Solver:
        return Sparse(x, self.radius)

    def check(self, kernel: Kernel, x: Given) -> None:
        check_built_for(self, self.x, x)
        if is_concrete(kernel.reach, self.radius) and float(kernel.reach) > float(self.radius):
            raise ValueError(
                f"The sparse solver needs a kernel that is zero beyond its radius of "
                f"{self.radius:g}, but this one reaches {kernel.reach:g}. Raise the radius, or "
                "taper the kernel: kernel * Wendland(1, radius)."
            )

    def factorize(self, kernel: Kernel, x: Locations, noise: PerSite) -> BandedFactor:
        x, size = jnp.asarray(x), self.slabs.shape[1]
        noise = jnp.where(kernel.reach <= self.radius, noise, jnp.nan)

        def covariance(rows: Array, columns: Array) -> Array:
            real = (rows < len(x))[:, None] & (columns < len(x))
            return jnp.where(real, kernel.evaluate(x[rows, None], x[columns]), 0.0)

        @jax.checkpoint
        def step(above: Array, slabs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            own = slabs[1]
            between, within = jnp.vsplit(covariance(jnp.concatenate(slabs), own), 2)
            left = solve_triangular(above, between, lower=True).T
            nugget = jnp.diag(noise.at[own].get(mode="fill", fill_value=1.0))
            diagonal = jnp.linalg.cholesky(within + nugget - left @ left.T)
            return diagonal, (diagonal, left)

        before = jnp.vstack([jnp.full(size, len(x)), self.slabs[:-1]])
        diagonal, left = lax.scan(step, jnp.eye(size), (before, self.slabs))[1]
        return BandedFactor(diagonal, left, self.slabs, self.places)

    def targets(self, x_new: Given, block: Block | None = None, jointly: bool = False) -> Targets:
        """The plan is the data within reach of each target, padded with n."""
        if block is not None or jointly or not is_concrete(x_new, self):
            return Targets(x_new, block)
        tree, radius = search_tree(np.asarray(self.x)), float(self.radius)
        most = max(int(tree.query_ball_point(x_new, radius, return_length=True).max()), 1)
        parts = np.array_split(x_new, min(-(-len(x_new) * most // _ENTRIES_AT_ONCE), len(x_new)))
        near = [
            tree.query(part, most, distance_upper_bound=radius)[1].astype(np.int32)
            for part in parts
        ]
        return Targets(x_new, None, np.concatenate(near).reshape(-1, most))

    def predict(
        self, kernel: Kernel, x: Locations, noise: PerSite, residual: Values, targets: Targets
    ) -> tuple[Array, Array]:
        """The data within reach of a target span three slabs, so a band of Σ⁻¹ is enough."""
        if targets.plan is None:
            return super().predict(kernel, x, noise, residual, targets)
        factor, size = self.factorize(kernel, x, noise), self.slabs.shape[1]
        weights, band = factor.solve(residual), factor.precision_band()

        def at(index: Array) -> tuple[Array, Array]:
            near = jnp.asarray(targets.plan)[index]
            target, places = jnp.asarray(targets.x)[index], jnp.asarray(self.places)[near]
            cross, prior = targets.covariances(kernel, target, jnp.asarray(x)[near])
            cross = jnp.where(near < len(x), cross, 0.0)
            slab, row = jnp.divmod(jnp.maximum(places[:, None], places), size)
            first, column = jnp.divmod(jnp.minimum(places[:, None], places), size)
            precision = band[first, slab - first, row, column]
            return weights[..., near] @ cross, prior - cross @ precision @ cross

        most = max(_ENTRIES_AT_ONCE // targets.plan.shape[1] ** 2, 1)
        return map_targets(at, jnp.arange(len(targets.x)), most)


def _most_within(ordered: np.ndarray, width: float) -> int:
    """The most values that any interval of this width holds."""
    ends = np.searchsorted(ordered, ordered + width, side="right")
    return int((ends - np.arange(len(ordered))).max())

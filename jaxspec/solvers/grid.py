"""On a regular grid a stationary covariance is a convolution, which the FFT applies exactly."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from scipy import fft

from jaxspec.arrays.types import Given, Indices, Locations, PerSite, Points, Values, Vector
from jaxspec.kernels.base import Kernel
from jaxspec.runtime.batches import rounded_up
from jaxspec.solvers.base import Block, Solver, Targets
from jaxspec.solvers.vecchia import NUM_KNOTS, NUM_NEIGHBORS, Vecchia
from jaxspec.space.lattice import Lattice

# Conjugate gradients aim at the first relative residual, and fail above the second.
_TOLERANCE, _WORST_RESIDUAL = 1e-8, 1e-5
_MAX_ITERATIONS = 1000
# The share of the variance by which a simulation's covariance may be off.
_EMBEDDING_ERROR = 1e-6
_MAX_EMBEDDING_NODES = 2**25


class Lags(NamedTuple):
    """Nodes are numbered so that the difference of two numbers is the row of their lag."""

    lattice: Lattice
    strides: Indices
    lags: Locations

    @classmethod
    def of(cls, lattice: Lattice, x: Locations) -> "Lags":
        extent = lattice.locate(x)[0].max(0)
        sizes = 2 * extent + 1
        strides, middle = np.cumprod([1, *sizes[:-1]]), int(sizes.prod()) // 2
        # A lag and its negative have one covariance, so half of them are enough.
        rows = middle + np.arange(rounded_up(middle + 1))[:, None]
        return cls(lattice, strides, (rows // strides % sizes - extent) * lattice.step)

    def nodes(self, x: Points) -> Array:
        return jnp.round((x - self.lattice.origin) / self.lattice.step)

    def snapped(self, x: Points) -> Array:
        return self.lattice.origin + self.lattice.step * self.nodes(x)


class ByLag(Kernel):
    """`kernel`, with a look-up for each pair of the grid's nodes."""

    kernel: Kernel
    lags: Lags
    values: Vector

    @classmethod
    def of(cls, kernel: Kernel, lags: Lags) -> Kernel:
        if not kernel.is_stationary:
            return kernel
        at = jnp.asarray(lags.lags)
        return cls(kernel, lags, kernel.evaluate(at, jnp.zeros(at.shape[1])))

    def evaluate(self, x1: Points, x2: Points) -> Array:
        return self.kernel.evaluate(x1, x2)

    def embed(self, x: Points) -> Array:
        return (self.lags.nodes(x) @ self.lags.strides).astype(jnp.int32)

    def between(self, first: Array, second: Array) -> Array:
        return self.values.at[jnp.abs(first - second)].get(mode="clip", wrap_negative_indices=False)


class _Torus(eqx.Module):
    """A periodic grid so large that no lag between the `nodes` `(n, d)` wraps round."""

    step: Any
    nodes: Any
    shape: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def around(cls, nodes: np.ndarray, step: np.ndarray, stretch: int = 1) -> "_Torus":
        sizes = (fft.next_fast_len(2 * stretch * int(s) + 1, True) for s in np.ptp(nodes, axis=0))
        return cls(step, nodes - nodes.min(0), tuple(sizes))

    @eqx.filter_jit
    def eigenvalues(self, kernel: Kernel) -> Array:
        axes = [jnp.fft.fftfreq(size, 1 / size).round() for size in self.shape]
        lags = jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1) * self.step
        return _transform(kernel.evaluate(lags, jnp.zeros(len(axes)))).real

    def convolve(self, eigenvalues: Array, values: Array) -> Array:
        """The convolution, at every node, of `values` at the first of them."""
        spread = jnp.zeros(self.shape).at[tuple(self.nodes[: len(values)].T)].add(values)
        return _invert(eigenvalues * _transform(spread), self.shape)[tuple(self.nodes.T)]


def _transform(values: Array) -> Array:
    # Axis by axis, since XLA stops at three.
    values = jnp.fft.rfft(values)
    for axis in range(values.ndim - 1):
        values = jnp.fft.fft(values, axis=axis)
    return values


def _invert(values: Array, shape: tuple[int, ...]) -> Array:
    for axis in range(values.ndim - 1):
        values = jnp.fft.ifft(values, axis=axis)
    return jnp.fft.irfft(values, shape[-1])


class Grid(Vecchia):
    """For locations on a regular grid with gaps: exact kriging means and simulation, by FFT.

    A stationary kernel is evaluated once for each lag. Everything else is as for `Vecchia`, which
    has the same arguments: the likelihood, prediction variances, targets off the grid, and kernels
    that are not stationary. So are the means, if conjugate gradients do not converge.

    The whole kriging system is solved by conjugate gradients, with Vecchia's factor as the
    preconditioner. The variances are the local ones, which can only be too large. `simulate` uses
    circulant embedding, and refuses a range too long for it.

    For the pixels of an image, with locations `x` of shape `(n, 2)`::

        js.krige(js.Matern(1.5, 10.0), x, y, gaps, noise=0.01, solver=js.Grid(x))
    """

    lags: Lags

    def __init__(
        self,
        x: Given,
        num_neighbors: int = NUM_NEIGHBORS,
        *,
        devices: Sequence[Any] = (),
        metric: Given = None,
        num_knots: int = NUM_KNOTS,
    ) -> None:
        super().__init__(x, num_neighbors, devices=devices, metric=metric, num_knots=num_knots)
        if (lattice := Lattice.of(self.x)) is None:
            raise ValueError(
                "The locations are not on a regular grid along the coordinate axes, or fill too "
                "little of it. Use the Vecchia solver."
            )
        self.lags = Lags.of(lattice, self.x)

    @property
    def lattice(self) -> Lattice:
        return self.lags.lattice

    def padded_size(self, count: int) -> int:
        return count

    def at(self, x: np.ndarray) -> Solver:
        kind = Vecchia if Lattice.of(x) is None else Grid
        return kind(x, self.num_neighbors, devices=self.devices, metric=self.metric).pooled()

    def targets(self, x_new: Given, block: Block | None = None, jointly: bool = False) -> Targets:
        local = super().targets(x_new, block, jointly)
        if jointly:
            return local
        lattice = Lattice(*map(np.asarray, self.lattice))
        nodes, (new_nodes, exact) = lattice.locate(np.asarray(self.x))[0], lattice.locate(x_new)
        # Far outside the data, a larger transform would buy nothing.
        exact &= (np.abs(new_nodes - nodes.max(0) / 2) <= nodes.max(0)).all(1) & (block is None)
        both = np.vstack([nodes, np.where(exact[:, None], new_nodes, 0)])
        torus = _Torus.around(both, lattice.step) if exact.any() else None
        return Targets(x_new, block, (local, torus, exact))

    def predict(
        self, kernel: Kernel, x: Locations, noise: PerSite, residual: Values, targets: Targets
    ) -> tuple[Array, Array]:
        (local, torus, exact), n = targets.plan, len(x)
        if not kernel.is_stationary or targets.terms is not None:
            return super().predict(kernel, x, noise, residual, replace(local, terms=targets.terms))
        # Files round their coordinates, and the look-up is of the nodes themselves.
        x, by_lag = self.lags.snapped(x), ByLag.of(kernel, self.lags)
        local = replace(local, x=jnp.where(exact[:, None], self.lags.snapped(local.x), local.x))
        mean, variance = super().predict(by_lag, x, noise, residual, local)
        if torus is None:
            return mean, variance
        eigenvalues, factor = torus.eigenvalues(kernel), self.factorize(kernel, x, noise)

        def multiply(vector: Array) -> Array:
            return torus.convolve(eigenvalues, vector)[:n] + noise * vector

        def krige(values: Array) -> Array:
            weights = cg(multiply, values, tol=_TOLERANCE, maxiter=_MAX_ITERATIONS, M=factor.solve)[
                0
            ]
            field = torus.convolve(eigenvalues, weights)
            misfit = jnp.linalg.norm(field[:n] + noise * weights - values)
            return jnp.where(
                misfit <= _WORST_RESIDUAL * jnp.linalg.norm(values), field[n:], jnp.nan
            )

        kriged = lax.map(krige, residual.reshape(-1, n)).reshape(mean.shape)
        return jnp.where(exact & ~jnp.isnan(kriged), kriged, mean), variance

    def draw(
        self, kernel: Kernel, x: Locations, noise: PerSite, rng: np.random.Generator, count: int
    ) -> Array:
        """By circulant embedding, on a torus that grows until the kernel is valid on it."""
        if not kernel.is_stationary:
            return super().draw(kernel, x, noise, rng, count)
        nodes, stretch = self.lattice.locate(np.asarray(x))[0], 1
        while True:
            torus = _Torus.around(nodes, self.lattice.step, stretch)
            if stretch > 1 and np.prod(torus.shape) > _MAX_EMBEDDING_NODES:
                raise ValueError(
                    "The kernel's range is too long for an exact simulation by FFT on this grid. "
                    "Use the Vecchia solver."
                )
            eigenvalues = np.asarray(torus.eigenvalues(kernel))
            if np.maximum(-eigenvalues, 0).sum() <= _EMBEDDING_ERROR * eigenvalues.sum():
                break
            stretch *= 2
        roots, shape = np.sqrt(np.maximum(eigenvalues, 0)), torus.shape
        fields = (
            fft.irfftn(roots * fft.rfftn(rng.standard_normal(shape)), shape) for _ in range(count)
        )
        draws = np.array([field[tuple(torus.nodes.T)] for field in fields])
        return draws + jnp.sqrt(noise) * rng.standard_normal(draws.shape)

    def _covariances(self, kernel: Kernel, x: Locations) -> Callable[[Array], Array]:
        return super()._covariances(ByLag.of(kernel, self.lags), x)

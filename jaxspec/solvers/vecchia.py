"""Vecchia's approximation: each value depends only on a few near it and earlier in an order."""

import math
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxspec.arrays.checks import as_floats, check_count
from jaxspec.arrays.types import Floats, Given, Indices, Locations, Matrix, PerSite, Values, Vector
from jaxspec.data.frames import as_locations_table
from jaxspec.kernels.base import Kernel
from jaxspec.runtime.batches import map_chunks
from jaxspec.runtime.device import check_memory, devices_for, plan
from jaxspec.solvers.base import (
    Block,
    Errors,
    Factor,
    Pulls,
    Solver,
    Targets,
    check_built_for,
    check_fixed,
)
from jaxspec.solvers.elimination import (
    REGRESSION,
    conditional_log_density,
    last_errors,
    whitening_weights,
)
from jaxspec.solvers.features import Features
from jaxspec.solvers.gram import whitened_gram
from jaxspec.solvers.neighborhoods import Neighborhoods, predict_locally
from jaxspec.solvers.pooled import Pooled, Pools
from jaxspec.space.locations import as_locations
from jaxspec.space.neighbors import earlier_neighbors, in_turn, maxmin_order, nearest_others

NUM_NEIGHBORS, NUM_KNOTS = 20, 32

_ALIGNMENT = 64
# Roughly how many numbers a gradient holds for each neighbour, and for each pair in a chunk.
_ARRAYS_ALIVE = 8
# A sketch keeps at least this many terms each time that the rank in the order doubles.
_SKETCH_TERMS = 1024
_MIN_SKETCHED = 16 * _SKETCH_TERMS
# The field at targets is factorised with this noise, as a fraction of its variance.
_JITTER = 1e-10


class VecchiaFactor(Factor):
    """A sparse L⁻¹. Each row has `weights` at `sites`, the last of which is the row's own."""

    sites: Array
    weights: Array

    def colour(self, white: Values) -> Array:
        def fill(values: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
            sites, weights, shock = row
            value = (shock - weights[:-1] @ values[sites[:-1]]) / weights[-1]
            return values.at[sites[-1]].set(value), None

        columns = jnp.asarray(white).reshape(-1, len(self.sites)).T
        rows = self.sites, self.weights, columns[self.sites[:, -1]]
        return lax.scan(fill, jnp.zeros_like(columns), rows)[0].T.reshape(white.shape)

    def whiten(self, residual: Values) -> Array:
        own = self.sites[:, -1]
        return _each(lambda r: r.at[own].set(self._multiply(r), unique_indices=True), residual)

    def solve(self, residual: Values) -> Array:
        return _each(lambda r: self._gather(self.weights * self._multiply(r)[:, None]), residual)

    def log_sds(self) -> Array:
        return jnp.zeros(len(self.sites)).at[self.sites[:, -1]].set(-jnp.log(self.weights[:, -1]))

    def precision_diagonal(self) -> Array:
        return self._gather(self.weights**2)

    def gram(self, features: Sequence[Features]) -> Matrix:
        return whitened_gram(self.sites, self.weights, features)

    def _multiply(self, vector: Array) -> Array:
        return (self.weights * vector[self.sites]).sum(1)

    def _gather(self, entries: Array) -> Array:
        """The sum of each column of a matrix with the pattern of L⁻¹."""
        return jnp.zeros(len(self.sites)).at[self.sites].add(entries)


def _each(function: Callable[[Array], Array], vectors: Array) -> Array:
    return lax.map(function, vectors.reshape(-1, vectors.shape[-1])).reshape(vectors.shape)


class Vecchia(Solver):
    """p(y) ≈ ∏ᵢ p(yᵢ | its `num_neighbors` nearest earlier values), in max-min order.

    Time and memory are linear in n. With n − 1 neighbours it is exact. Repeats at a site count as
    their weighted mean. Build it once, outside
    the model, from the locations that the process will have.

    The order is max-min to within a factor of 0.8, which lets whole levels be chosen at once.
    Draws, leave-one-out terms and Fisher information are those of the approximation. The
    likelihood is least accurate where a long range lies under much noise.

    Prediction is exact kriging from the nearest 5 × `num_neighbors` data and half as many more,
    which are ever sparser with distance, and surround a target even in a wide gap. Targets in one
    tile of about 15 sites share those data and one factorisation. The data alone fix the tiles, so
    a prediction does not depend on the other targets. Conditional simulation draws from the prior
    at data and targets together, and corrects that by kriging.

    A smooth term with only its variance sampled has the knots that it needs, up to 1,024. One of a
    single column, with its length scale sampled, has those that a sixteenth of the column's span
    would need: from `num_knots` to 400. Any other, and every one in `fit` and `fit_likelihood`,
    has `num_knots` for each of its dimensions, up to four.

    A field that changes with time or by group, such as `field * Exponential(3.0).on("year")`,
    shares one set of neighbours with a lasting field. A row takes them in turn from three lists:
    the nearest in space and time, the nearest in space at any time, and the nearest at its own
    time. It has 1.5 times `num_neighbors` in all. That needs no `metric`, and does not depend on
    the units of time. A drift for each weekday has knots for each day if it is smooth, and shares
    the neighbours in this way if it is rough.

    Args:
        x: Locations, of shape `(n, d)` or `(n,)`.
        num_neighbors: More are more accurate. Time grows faster than their square.
        devices: JAX devices to share the terms and the targets between, such as `jax.devices()`.
            `fit` and `sample` use all of them by themselves, on large data.
        metric: A `(d, d)` matrix. Order and neighbours are found among `x @ metric`, so give one
            that makes an anisotropic field isotropic. With a stack of them, neighbours are taken
            under each in turn, and the order and predictions follow the first.
        num_knots: For each dimension of a smooth term that links distant rows. Such terms, and
            groups and slopes, are integrated out beside the neighbours, as a low-rank part.

    >>> from jaxspec import Exponential, GaussianProcess
    >>> x = np.arange(1000.0)
    >>> process = GaussianProcess(Exponential(5.0), x, solver=Vecchia(x))
    >>> process.predict(np.sin(x / 9), [4.5]).mean.round(2)
    array([0.48])
    """

    is_exact: ClassVar[bool] = False

    x: Locations
    # A row for each term, in order: its neighbours, padded with −1, and then its own location.
    sites: Indices
    # The same for each location in turn, with its nearest neighbours whether earlier or not.
    around: Indices
    # How many terms each row stands for.
    counts: Vector
    scaling: Floats
    # If sites repeat, all of the above are of the distinct ones.
    pools: Pools | None
    num_neighbors: int = eqx.field(static=True)
    num_knots: int = eqx.field(static=True)
    devices: tuple[Any, ...] = eqx.field(static=True)

    def __init__(
        self,
        x: Given,
        num_neighbors: int = NUM_NEIGHBORS,
        *,
        devices: Sequence[Any] = (),
        metric: Given = None,
        num_knots: int = NUM_KNOTS,
    ) -> None:
        check_fixed("x", x)
        check_count("num_neighbors", num_neighbors)
        check_count("num_knots", num_knots)
        self.x, self.num_knots = as_locations(as_locations_table(x)).copy(), int(num_knots)
        self.num_neighbors, self.devices = int(num_neighbors), tuple(devices)
        size = min(num_neighbors, len(self.x)) + 1
        floats = _ARRAYS_ALIVE * size * (len(self.x) + _ALIGNMENT * size)
        check_memory(f"Vecchia with {num_neighbors:,} neighbours", floats, "Use fewer.")
        dim = self.x.shape[1]
        self.scaling = np.eye(dim) if metric is None else as_floats("metric", metric)
        if self.scaling.shape[-2:] != (dim, dim) or not self.scaling.size:
            raise ValueError(f"metric must have shape ({dim}, {dim}), not {self.scaling.shape}.")
        order, self.pools = maxmin_order(self.x @ self.metric), Pools.of(self.x)
        if self.pools is not None:
            self.x, order = self.x[self.pools.firsts], pd.unique(self.pools.sites[order])
        placings, order = self.x @ self.scaling.reshape(-1, dim, dim), order.astype(np.int32)
        count = max(1, min(num_neighbors, len(order) - 1))
        earlier = in_turn([earlier_neighbors(placed[order], count) for placed in placings])
        self.sites = np.column_stack([np.append(order, np.int32(-1))[earlier], order])
        around = [nearest_others(placed, count) for placed in placings]
        self.around = np.hstack([in_turn([v[:, :-1] for v in around]), around[0][:, -1:]])
        self.counts = np.ones(len(order))

    @property
    def metric(self) -> Matrix:
        return self.scaling.reshape(-1, *self.scaling.shape[-2:])[0]

    def pooled(self) -> Solver:
        if self.pools is None:
            return self
        distinct = eqx.tree_at(attrgetter("pools"), self, None)
        return Pooled(distinct, self.pools, self.x[self.pools.sites])

    def at(self, x: np.ndarray) -> Solver:
        return Vecchia(x, self.num_neighbors, devices=self.devices, metric=self.scaling).pooled()

    def check(self, kernel: Kernel, x: Given) -> None:
        check_built_for(self, self.x, x)

    def padded(self, x: Locations) -> Solver:
        extra = np.arange(len(self.x), len(x), dtype=np.int32)
        alone = np.pad(extra[:, None], [(0, 0), (self.sites.shape[1] - 1, 0)], constant_values=-1)
        longer = x, np.vstack([self.sites, alone]), np.vstack([self.around, alone]), np.ones(len(x))
        return eqx.tree_at(attrgetter("x", "sites", "around", "counts"), self, longer)

    def sketch(self) -> Solver:
        """Some terms from every scale, weighted to stand for the rest."""
        if len(self.sites) < _MIN_SKETCHED:
            return self
        rank = np.arange(len(self.sites))
        stride = 2 ** np.log2(np.maximum(rank // _SKETCH_TERMS, 1)).astype(int)
        stride = np.minimum(stride, max(len(rank) // (8 * _SKETCH_TERMS), 1))
        # The last terms are the closest pairs, and a few of them can decide the noise.
        stride[-_SKETCH_TERMS:] = 1
        kept = np.flatnonzero(rank % stride == 0)
        fewer = self.sites[kept], stride[kept].astype(float)
        return eqx.tree_at(lambda solver: (solver.sites, solver.counts), self, fewer)

    @property
    def is_sketch(self) -> bool:
        return self.sites.shape[-2] < self.x.shape[-2]

    def factorize(self, kernel: Kernel, x: Locations, noise: PerSite) -> Factor:
        return self._factor(self._covariances(kernel, x), noise)

    def pulls(self, kernel: Kernel, x: Locations) -> Pulls:
        """Each row is from exact kriging among its nearest, so that a cavity is a distribution.

        The factor's own solve is no kriging at all, and errs badly where the noise is large.
        """
        local = eqx.tree_at(attrgetter("sites"), self, self.around)
        covariances = self._covariances(kernel, x)
        kept = local._map(lambda _, sites, counts: covariances(sites), ())

        def solve(noise: PerSite, residual: Values) -> tuple[Values, PerSite]:
            factor = local._factor(lambda _, lower: lower, noise, kept)
            return factor.weights[:, -1] * factor.whiten(residual), factor.weights[:, -1] ** 2

        return solve

    def log_density(self, kernel: Kernel, x: Locations, noise: PerSite, residual: Values) -> Array:
        covariances = self._covariances(kernel, x)

        def total(data: tuple[PerSite, Values], sites: Array, counts: Array) -> Array:
            noise, residual = data
            lower = _with_noise(covariances(sites), sites, noise)
            values = jnp.where(sites >= 0, jnp.asarray(residual)[:, sites], 0.0)
            return conditional_log_density(lower, values) @ counts

        return self._map(total, (noise, residual)).sum(0)

    def errors(self, kernel: Kernel, x: Locations, noise: PerSite, residual: Values) -> Errors:
        """In the order of the rows, unless this is a sketch."""
        covariances, own = self._covariances(kernel, x), self.sites[:, -1]

        def each(data: tuple[PerSite, Values], sites: Array, _: Array) -> Array:
            noise, residual = data
            values = jnp.where(sites >= 0, jnp.asarray(residual)[:, sites], 0.0)
            return last_errors(_with_noise(covariances(sites), sites, noise), values).T

        found = self._map(each, (noise, residual)).reshape(-1, len(residual) + 1)[: len(own)]
        found = found if self.is_sketch else found.at[own].set(found, unique_indices=True)
        return Errors(found[:, 1:].T, found[:, 0], counts=self.counts)

    def of_errors(self, values: Values) -> Values:
        return values[..., self.sites[:, -1]] if self.is_sketch else values

    def targets(self, x_new: Given, block: Block | None = None, jointly: bool = False) -> Targets:
        check_fixed("x_new, like the solver,", (x_new, self))
        x, order = np.asarray(self.x), np.asarray(self.sites)[:, -1]
        if jointly:
            return Targets(x_new, block, self.at(np.vstack([x, x_new])))

        # Padding comes last, and like the first row has no neighbours.
        order = order[: 1 + np.count_nonzero(np.asarray(self.sites)[:, 0] >= 0)]
        metric = np.asarray(self.metric)
        around = Neighborhoods.of(x @ metric, order, x_new @ metric, self.num_neighbors)
        return Targets(x_new, block, around)

    def predict(
        self, kernel: Kernel, x: Locations, noise: PerSite, residual: Values, targets: Targets
    ) -> tuple[Array, Array]:
        devices = self.devices or devices_for(len(self.x))
        mean, variance = predict_locally(kernel, x, noise, residual, targets, devices)
        return mean.reshape(*residual.shape[:-1], -1), variance

    def condition(
        self, kernel: Kernel, x: Locations, noise: PerSite, residual: Values, targets: Targets
    ) -> tuple[Array, Array]:
        """From the precision Q of data and targets together: covariance (Q_tt)⁻¹."""
        if targets.terms is not None:
            raise ValueError("For joint draws of a term on large data, use Posterior.simulate.")
        n, m, jitter = len(x), len(targets.x), _JITTER * kernel.diagonal(targets.x)
        both = jnp.vstack([x, targets.x]), jnp.concatenate([noise, jitter])
        factor = targets.plan.factorize(kernel, *both)
        column = lambda j: factor.solve(jax.nn.one_hot(j, n + m, dtype=float))[n:]  # noqa: E731
        root = jnp.linalg.cholesky(lax.map(column, n + jnp.arange(m)))
        covariance = cho_solve((root, True), jnp.eye(m))
        padded = jnp.concatenate([residual, jnp.zeros((*residual.shape[:-1], m))], axis=-1)
        return -factor.solve(padded)[..., n:] @ covariance, covariance

    def _covariances(self, kernel: Kernel, x: Locations) -> Callable[[Array], Array]:
        """From a chunk's sites to the lower triangles of the field's covariances among them."""
        embedded, (i, j) = kernel.embed(jnp.asarray(x)), np.tril_indices(self.sites.shape[1])

        def among(sites: Array) -> Array:
            real, local = sites >= 0, jax.tree.map(lambda column: column[sites], embedded)
            pairs = (jax.tree.map(lambda column, k=k: column[k], local) for k in (i, j))
            return jnp.where(real[i] & real[j], kernel.between(*pairs), 0.0)

        return among

    def _factor(
        self, covariances: Callable[..., Array], noise: PerSite, *kept: Array
    ) -> VecchiaFactor:
        def weights(noise: PerSite, sites: Array, _: Array, *own: Array) -> Array:
            return whitening_weights(_with_noise(covariances(sites, *own), sites, noise)).T

        chunks, sites = self._map(weights, noise, *kept), jnp.maximum(self.sites, 0)
        return VecchiaFactor(sites, chunks.reshape(-1, sites.shape[1])[: len(sites)])

    def _map(self, function: Callable[..., Array], common: Any, *kept: Array) -> Array:
        """`function(common, sites, counts, *kept)` for each chunk; terms are the last axis."""
        n, size = self.sites.shape
        devices = self.devices or devices_for(len(self.x))
        num_chunks = max(-(-n * math.comb(size + 1, 2) // plan().chunk), len(devices))
        width = -(-n // (num_chunks * _ALIGNMENT)) * _ALIGNMENT
        padding = -n % width
        sites = jnp.pad(self.sites, [(0, padding), (0, 0)], constant_values=-1)
        counts = jnp.pad(self.counts, (0, padding))

        def chunk(common: Any, part: tuple[Array, ...]) -> Array:
            return function(common, part[0].T, *part[1:])

        # The gradient evaluates the kernel again rather than keep it, which bounds memory.
        policy = jax.checkpoint_policies.save_only_these_names(REGRESSION)
        chunks = sites.reshape(-1, width, size), counts.reshape(-1, width), *kept
        lean = jax.checkpoint(chunk, policy=policy, prevent_cse=False)
        return map_chunks(lean, common, chunks, devices)


def _with_noise(lower: Array, sites: Array, noise: PerSite) -> Array:
    """An absent neighbour gets a variance of 1, and so no weight."""
    diagonal = np.cumsum(np.arange(len(sites)) + 1) - 1
    nugget = jnp.where(sites >= 0, jnp.asarray(noise)[sites], 1.0)
    return lower.at[diagonal].add(nugget, unique_indices=True)

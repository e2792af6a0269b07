"""The interface between a Gaussian process and its linear algebra."""

import abc
import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, ClassVar, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspec.arrays.checks import as_floats, check_finite, check_positive, is_concrete
from jaxspec.arrays.types import Floats, Given, Locations, Matrix, PerSite, Points, Values, Vector
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.terms import Terms, only
from jaxspec.runtime.batches import rounded_up
from jaxspec.runtime.device import plan
from jaxspec.solvers.features import Features

_NODES_PER_AXIS = 4
_MIN_BATCH = 256
# Beyond this many rows, computing the padding would take longer than compiling.
_MOST_PADDED, _LEAST_STEP = 8192, 64


class Block(NamedTuple):
    """Offsets `(k, d)` from a block's centre, and their weights `(k,)`, which sum to one."""

    offsets: Floats
    weights: Given

    @classmethod
    def of(cls, block: Given, dim: int) -> "Block":
        """From the sides of a box, by Gauss–Legendre quadrature, or from offsets."""
        block = as_floats("block", block)
        if block.shape[1:] == (dim,) and len(block):
            check_finite("block", block)
            return cls(block, np.full(len(block), 1 / len(block)))
        if block.shape not in ((), (dim,)):
            raise ValueError(
                f"block must be the sides of a box, as a number or of shape ({dim},), or offsets "
                f"from its centre, of shape (k, {dim}), but has shape {block.shape}."
            )
        check_positive("block", block, allow_zero=True)
        rule = np.polynomial.legendre.leggauss(_NODES_PER_AXIS)
        nodes, weights = (np.array(list(product(part / 2, repeat=dim))) for part in rule)
        return cls(nodes * block, weights.prod(1))


class Targets(eqx.Module):
    """Locations `(m, d)`, the block around each if any, and a solver's plan for reaching them."""

    x: Locations
    block: Block | None = None
    plan: Any = None
    # The names of the terms to predict, if not the whole field.
    terms: tuple[str, ...] | None = eqx.field(static=True, default=None)

    def covariances(self, kernel: Kernel, at: Array, x: Points) -> tuple[Array, Array]:
        """For targets `(..., d)`: their covariances with x `(..., n, d)`, and their variances."""
        at, block, kernel = at[..., None, :], self.block, only(kernel, self.terms)
        if block is None:
            return kernel.evaluate(at, x), kernel.diagonal(at)[..., 0]

        def add(sums: tuple[Array, Array], node: Block) -> tuple[tuple[Array, Array], None]:
            cross = kernel.evaluate(at + node.offsets, x)
            within = kernel.evaluate(at + node.offsets, at + block.offsets) @ block.weights
            return (sums[0] + node.weights * cross, sums[1] + node.weights * within), None

        shape = jnp.broadcast_shapes(at.shape, x.shape)[:-1]
        return lax.scan(add, (jnp.zeros(shape), jnp.zeros(at.shape[:-2])), block)[0]


class Errors(NamedTuple):
    """Values predicted one from another in turn: each standardised error, and the log of its sd.

    `scores` is any further part of each one's log density, and `counts` how many each stands for.
    """

    errors: Values
    log_sds: Values
    scores: Values = 0.0
    counts: Values = 1.0

    def log_density(self) -> Array:
        terms = normal_log_density(self.errors**2, 2 * jnp.asarray(self.log_sds), 1) + self.scores
        return jnp.sum(self.counts * terms, -1)

    def full(self) -> "Errors":
        return Errors(*jnp.broadcast_arrays(*self))


# From a noise and a vector r to Σ⁻¹r and the diagonal of Σ⁻¹.
Pulls = Callable[[PerSite, Values], tuple[Values, PerSite]]


class Factor(eqx.Module):
    """A factorisation Σ = LL′. Vectors lie along the last axis, and may be batched."""

    @abc.abstractmethod
    def colour(self, white: Values) -> Array:
        """Lz."""

    @abc.abstractmethod
    def whiten(self, residual: Values) -> Array:
        """L⁻¹r."""

    @abc.abstractmethod
    def solve(self, residual: Values) -> Array:
        """Σ⁻¹r."""

    @abc.abstractmethod
    def log_sds(self) -> Array:
        """The log of the sd of each value, given those before it."""

    def log_det(self) -> Array:
        """log |Σ|."""
        return 2 * self.log_sds().sum()

    def errors(self, residual: Values) -> Errors:
        return Errors(self.whiten(residual), self.log_sds())

    @abc.abstractmethod
    def precision_diagonal(self) -> Array:
        """The diagonal of Σ⁻¹."""

    def log_density(self, residual: Values) -> Array:
        """log N(r; 0, Σ)."""
        squares = jnp.square(self.whiten(residual)).sum(-1)
        return normal_log_density(squares, self.log_det(), residual.shape[-1])

    def pulls(self, residual: Values) -> tuple[Values, PerSite]:
        return self.solve(residual), self.precision_diagonal()

    def gram(self, features: Sequence[Features]) -> Matrix:
        """U′Σ⁻¹U."""
        whiten = jax.checkpoint(lambda column: self.whiten(column))
        white = lax.map(whiten, jnp.hstack([v.dense() for v in features]).T)
        return white @ white.T

    def whitener(self, count: int) -> Callable[[Array], Array]:
        """The quickest `whiten` for this many vectors."""
        return self.whiten


class Solver(eqx.Module):
    """Linear algebra on Σ = kernel(x, x) + diag(noise), for x `(n, d)` and noise `(n,)`.

    A solver must factorise. It overrides the other methods where it has a faster way.
    Results are NaN where Σ is not positive definite.
    """

    is_exact: ClassVar[bool] = True

    @property
    def metric(self) -> Matrix | None:
        """What locations are multiplied by to find their neighbours."""
        return None

    @abc.abstractmethod
    def factorize(self, kernel: Kernel, x: Locations, noise: PerSite) -> Factor: ...

    @abc.abstractmethod
    def at(self, x: np.ndarray) -> "Solver":
        """A solver like this one for other locations."""

    def check(self, kernel: Kernel, x: Given) -> None:
        """Refuse a kernel or locations that this solver cannot handle."""

    def pooled(self) -> "Solver":
        """The solver to compute with, if this one was built for repeated sites."""
        return self

    def distinct(
        self, x: Locations, noise: PerSite, residual: Values
    ) -> tuple["Solver", Locations, Vector, Values]:
        """A problem with the same predictions, in which repeats are pooled if they can be."""
        return self, x, noise, residual

    def padded_size(self, count: int) -> int:
        return count if count > _MOST_PADDED else rounded_up(count, _LEAST_STEP)

    def padded(self, x: Locations) -> "Solver":
        """A solver for the likelihood at these locations and more, whose noise is overwhelming."""
        return self.at(x)

    def sketch(self) -> "Solver":
        """A solver with a far cheaper, rougher `log_density`; itself, if there is none."""
        return self

    @property
    def is_sketch(self) -> bool:
        """A sketch has a `log_density` and nothing else."""
        return False

    def targets(self, x_new: Given, block: Block | None = None, jointly: bool = False) -> Targets:
        """The argument of `predict` or, if `jointly`, of `condition`. Call it outside `jit`."""
        return Targets(x_new, block)

    def log_density(self, kernel: Kernel, x: Locations, noise: PerSite, residual: Values) -> Array:
        """log N(residual; 0, Σ) for each row of `residual`, of shape `(k, n)`."""
        return self.factorize(kernel, x, noise).log_density(residual)

    def errors(self, kernel: Kernel, x: Locations, noise: PerSite, residual: Values) -> Errors:
        """What `log_density` is the sum of. They need have no derivative."""
        return self.factorize(kernel, x, noise).errors(residual)

    def of_errors(self, values: Values) -> Values:
        """Numbers for each row, put beside that row's `errors`."""
        return values

    def pulls(self, kernel: Kernel, x: Locations) -> Pulls:
        """For use with one noise after another."""
        return lambda noise, residual: self.factorize(kernel, x, noise).pulls(residual)

    def predict(
        self, kernel: Kernel, x: Locations, noise: PerSite, residual: Values, targets: Targets
    ) -> tuple[Array, Array]:
        """The field's conditional mean `(..., m)` and variance `(m,)`, in bounded memory."""
        factor, count = self.factorize(kernel, x, noise), len(targets.x)
        white, whiten = factor.whiten(residual), factor.whitener(count)

        def at(target: Array) -> tuple[Array, Array]:
            cross, prior = targets.covariances(kernel, target, x)
            cross = whiten(cross)
            return white @ cross, prior - cross @ cross

        return map_targets(at, targets.x, max(_MIN_BATCH, plan().chunk // len(x)))

    def condition(
        self, kernel: Kernel, x: Locations, noise: PerSite, residual: Values, targets: Targets
    ) -> tuple[Array, Array]:
        """The field's conditional mean `(..., m)` and covariance `(m, m)`."""
        factor, x_new = self.factorize(kernel, x, noise), targets.x
        kernel = only(kernel, targets.terms)
        cross = factor.whiten(kernel.evaluate(x_new[:, None], x))
        prior = kernel.evaluate(x_new[:, None], x_new)
        return factor.whiten(residual) @ cross.T, prior - cross @ cross.T

    def averages(
        self,
        kernel: Kernel,
        x: Locations,
        noise: PerSite,
        residual: PerSite,
        targets: Targets,
        weights: Matrix,
    ) -> tuple[Array, Array]:
        """The conditional mean and covariance of `weights` times some terms at the targets."""
        factor, (terms, names) = (
            self.factorize(kernel, x, noise),
            cast(Any, (kernel, targets.terms)),
        )
        own = Terms(**{name: terms[name] for name in names})
        cross = factor.whiten(weights @ own.evaluate(targets.x[:, None], x))
        prior = weights @ own.evaluate(targets.x[:, None], targets.x) @ weights.T
        return cross @ factor.whiten(residual), prior - cross @ cross.T

    def draw(
        self, kernel: Kernel, x: Locations, noise: PerSite, rng: np.random.Generator, count: int
    ) -> Array:
        """Draws from N(0, Σ), of shape `(count, n)`. Call it outside `jit`."""
        return _colour(self, kernel, x, noise, rng.standard_normal((count, len(x))))


@eqx.filter_jit
def _colour(solver: Solver, kernel: Kernel, x: Locations, noise: PerSite, white: Given) -> Array:
    return solver.factorize(kernel, x, noise).colour(white)


def map_targets(
    at: Callable[[Array], tuple[Array, Array]], targets: Array, most: int
) -> tuple[Array, Array]:
    """The means `(..., m)` and variances that `at` gives for each row, `most` at a time."""
    # Whole batches only: a remainder would be compiled separately.
    num_batches = -(-len(targets) // most)
    batch_size = -(-len(targets) // num_batches)
    padded = jnp.concatenate([targets, targets[: num_batches * batch_size - len(targets)]])
    mean, variance = lax.map(at, padded, batch_size=batch_size)
    return jnp.moveaxis(mean[: len(targets)], 0, -1), variance[: len(targets)]


def check_built_for(solver: Solver, built_for: Any, x: Given) -> None:
    if x.shape != built_for.shape or (is_concrete(x, built_for) and np.any(x != built_for)):
        name = type(solver).__name__
        raise ValueError(
            f"This {name} was built for other locations, of shape {built_for.shape}. Build it "
            f"from the same x, of shape {x.shape}, with its rows in the same order."
        )


def check_fixed(name: str, x: Given) -> None:
    if not is_concrete(x):
        raise TypeError(
            f"This solver searches for neighbours, so {name} must be known outside jit. Build the "
            "solver outside the model, and close over locations as NumPy arrays."
        )


def normal_log_density(squares: Array, log_det: Array, n: int | Array) -> Array:
    return -(squares + log_det + n * math.log(2 * math.pi)) / 2

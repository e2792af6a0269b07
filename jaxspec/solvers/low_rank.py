"""Woodbury's identity beside a solver that sees only near neighbours.

Σ = S + UU′. S holds the noise and the terms that fade with distance. U holds the terms that link
distant rows: groups, slopes, smooths and seasons. What U leaves of their variance joins the noise.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from operator import add, mul
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxspec.arrays.types import Given, Locations, Matrix, PerSite, Scalar, Values
from jaxspec.kernels.base import Constant, Kernel
from jaxspec.kernels.tables import each_on_columns, summands
from jaxspec.kernels.terms import Terms, only
from jaxspec.solvers.base import Block, Errors, Factor, Pulls, Solver, Targets, check_built_for
from jaxspec.solvers.features import Basis, Features, times, transposed_times

# Weights. A sketch holds U whole.
_MOST_SKETCHED = 600


class LowRankFactor(Factor):
    """With S = LL′, B = L⁻¹U and I + B′B = CC′, a root of Σ is L(I + B(I + C)⁻¹B′)."""

    near: Factor
    features: tuple[Features, ...]
    root: Matrix

    @classmethod
    def of(cls, near: Factor, features: tuple[Features, ...]) -> "LowRankFactor":
        gram = near.gram(features)
        return cls(near, features, jnp.linalg.cholesky(gram + jnp.eye(len(gram))))

    def weights(self, residual: Values) -> Array:
        """The posterior mean of the standard normal weights of U."""
        pull = transposed_times(self.features, self.near.solve(residual))
        return _rows(lambda v: cho_solve((self.root, True), v), pull)

    def colour(self, white: Values) -> Array:
        (back,) = jax.linear_transpose(self.near.whiten, white := jnp.asarray(white))(white)
        shift = _rows(self._lifted, transposed_times(self.features, back))
        return self.near.colour(white) + times(self.features, shift)

    def whiten(self, residual: Values) -> Array:
        def shift(pull: Matrix) -> Matrix:
            return self._lifted(solve_triangular(self.root, pull, lower=True), "T")

        pull = transposed_times(self.features, self.near.solve(residual))
        return self.near.whiten(residual - times(self.features, _rows(shift, pull)))

    def solve(self, residual: Values) -> Array:
        return self.near.solve(residual - times(self.features, self.weights(residual)))

    def log_sds(self) -> Array:
        """The weights' share is spread evenly, since this root is not triangular."""
        near = self.near.log_sds()
        return near + jnp.log(jnp.diagonal(self.root)).sum() / len(near)

    def errors(self, residual: Values) -> Errors:
        """Those of the values given the weights, and then the weights themselves."""
        weights = self.weights(residual)
        near = self.near.errors(residual - times(self.features, weights))
        log_sds = jnp.log(jnp.diagonal(self.root)) - np.log(2 * np.pi) / 2
        return Errors(jnp.hstack([near.errors, weights]), jnp.hstack([near.log_sds, log_sds]))

    def log_density(self, residual: Values) -> Array:
        pull = transposed_times(self.features, self.near.solve(residual))
        explained = _rows(lambda v: solve_triangular(self.root, v, lower=True), pull)
        log_root = jnp.log(jnp.diagonal(self.root)).sum()
        return self.near.log_density(residual) + jnp.square(explained).sum(-1) / 2 - log_root

    def precision_diagonal(self) -> Array:
        def less(diagonal: PerSite, direction: Array) -> tuple[PerSite, None]:
            return diagonal - self.near.solve(times(self.features, direction)) ** 2, None

        directions = solve_triangular(self.root, jnp.eye(len(self.root)), lower=True)
        return lax.scan(less, self.near.precision_diagonal(), directions)[0]

    def _lifted(self, columns: Matrix, transpose: str = "N") -> Matrix:
        return solve_triangular(self.root + jnp.eye(len(self.root)), columns, transpose, lower=True)


def _rows(function: Callable[[Matrix], Matrix], vectors: Values) -> Array:
    return function(vectors.reshape(-1, vectors.shape[-1]).T).T.reshape(vectors.shape)


class LowRank(Solver):
    """`near` is built for the `columns` of `x`, and carries each summand that has no basis."""

    is_exact: ClassVar[bool] = False

    near: Solver
    x: Locations
    bases: tuple[Basis | None, ...]
    columns: tuple[int, ...] = eqx.field(static=True)

    def check(self, kernel: Kernel, x: Given) -> None:
        check_built_for(self.near, self.x, x)

    def at(self, x: np.ndarray) -> Solver:
        bases = tuple(basis and basis.regrouped(x) for basis in self.bases)
        return replace(self, near=self.near.at(x[:, self.columns]), x=x, bases=bases)

    def padded_size(self, count: int) -> int:
        return self.near.padded_size(count)

    def padded(self, x: Locations) -> Solver:
        return replace(
            self, near=self.near.padded(x[:, self.columns]), x=x, bases=self._bases_at(x)
        )

    def sketch(self) -> Solver:
        sizes = (len(each.levels) * len(each.knots) for each in self.bases if each is not None)
        if sum(sizes) > _MOST_SKETCHED or (near := self.near.sketch()) is self.near:
            return self
        return replace(self, near=near)

    @property
    def is_sketch(self) -> bool:
        return self.near.is_sketch

    def of_errors(self, values: Values) -> Values:
        return self.near.of_errors(values)

    def errors(self, kernel: Kernel, x: Locations, noise: PerSite, residual: Values) -> Errors:
        """A sketch has no factor, so it regresses the values' errors on those of U."""
        if not self.is_sketch:
            return super().errors(kernel, x, noise, residual)
        features, remainder = _features(kernel, x, self.bases)
        stacked = jnp.vstack([residual, *(each.dense().T for each in features)])
        near = self.near.errors(*self._near(kernel, x), noise + remainder, stacked).full()
        (white, basis), counts = jnp.split(near.errors, [len(residual)]), near.counts[0]
        root = jnp.linalg.cholesky(jnp.eye(len(basis)) + basis * counts @ basis.T)
        weights = cho_solve((root, True), basis * counts @ white.T).T
        log_sds = jnp.log(jnp.diagonal(root)) - np.log(2 * np.pi) / 2
        parts = (
            Errors(white - weights @ basis, near.log_sds[0], 0.0, counts),
            Errors(weights, log_sds),
        )
        return jax.tree.map(lambda *both: jnp.hstack(both), *(part.full() for part in parts))

    def averages(
        self,
        kernel: Kernel,
        x: Locations,
        noise: PerSite,
        residual: PerSite,
        targets: Targets,
        weights: Matrix,
    ) -> tuple[Array, Array]:
        """For terms that have a basis."""
        factor: Any = self.factorize(kernel, x, noise)
        new = _features(only(kernel, targets.terms), targets.x, targets.plan[1])[0]
        rows = weights @ jnp.hstack([each.dense() for each in new])
        spread = solve_triangular(factor.root, rows.T, lower=True)
        return rows @ factor.weights(residual), spread.T @ spread

    def targets(self, x_new: Given, block: Block | None = None, jointly: bool = False) -> Targets:
        near = self.near.targets(np.asarray(x_new)[:, self.columns], block, jointly)
        return Targets(x_new, block, (near, self._bases_at(np.asarray(x_new))))

    def factorize(self, kernel: Kernel, x: Locations, noise: PerSite) -> Factor:
        features, remainder = _features(kernel, x, self.bases)
        near = self.near.factorize(*self._near(kernel, x), noise + remainder)
        return LowRankFactor.of(near, features) if features else near

    def pulls(self, kernel: Kernel, x: Locations) -> Pulls:
        features, remainder = _features(kernel, x, self.bases)
        near = self.near.pulls(*self._near(kernel, x))

        def solve(noise: PerSite, residual: PerSite) -> tuple[Values, PerSite]:
            if not isinstance(factor := self.factorize(kernel, x, noise), LowRankFactor):
                return near(noise + remainder, residual)
            residual -= times(features, factor.weights(residual))
            stacked = jnp.vstack([residual, *(each.dense().T for each in features)])
            pulls, precision = near(noise + remainder, stacked)
            less = jnp.square(solve_triangular(factor.root, pulls[1:], lower=True)).sum(0)
            return pulls[0], jnp.maximum(precision - less, 1 / (kernel.diagonal(x) + noise))

        return solve

    def predict(
        self, kernel: Kernel, x: Locations, noise: PerSite, residual: Values, targets: Targets
    ) -> tuple[Array, Array]:
        mean, variance, spread, new = self._given(
            self.near.predict, kernel, x, noise, residual, targets
        )
        remainder = _features(only(kernel, targets.terms), targets.x, new)[1]
        return mean, variance + remainder + jnp.square(spread).sum(0)

    def condition(
        self, kernel: Kernel, x: Locations, noise: PerSite, residual: Values, targets: Targets
    ) -> tuple[Array, Array]:
        mean, matrix, spread, new = self._given(
            self.near.condition, kernel, x, noise, residual, targets
        )
        for (_, factors), basis in zip(summands(only(kernel, targets.terms)), new, strict=True):
            if basis is not None:
                own = basis.features(factors, targets.x).dense()
                matrix += reduce(mul, factors).evaluate(targets.x[:, None], targets.x) - own @ own.T
        return mean, matrix + spread.T @ spread

    def unresolved(self, kernel: Kernel, x: Locations) -> Scalar:
        """The largest share of a term's variance that its knots leave out."""
        pairs = zip(summands(kernel), self.bases, strict=True)
        return jnp.array([0.0, *(v.unresolved(own, x) for (_, own), v in pairs if v)]).max()

    def _given(
        self,
        krige: Callable[..., tuple[Array, Array]],
        kernel: Kernel,
        x: Locations,
        noise: PerSite,
        residual: Values,
        targets: Targets,
    ) -> tuple[Array, Array, Array, tuple[Basis | None, ...]]:
        """Universal kriging, with U as the trend and a prior on its weights."""
        near, new = replace(targets.plan[0], terms=targets.terms), targets.plan[1]
        features, remainder = _features(kernel, x, self.bases)
        rows = residual.reshape(-1, len(x))
        stacked = jnp.vstack([rows, *(each.dense().T for each in features)])
        kriged, variance = krige(*self._near(kernel, x), noise + remainder, stacked, near)
        mean, spread = jnp.split(kriged, [len(rows)])
        if isinstance(factor := self.factorize(kernel, x, noise), LowRankFactor):
            wanted = _features(only(kernel, targets.terms), targets.x, new)[0]
            gap = jnp.vstack([each.dense().T for each in wanted]) - spread
            mean, spread = (
                mean + factor.weights(rows) @ gap,
                solve_triangular(factor.root, gap, lower=True),
            )
        return mean.reshape(*residual.shape[:-1], -1), variance, spread, new

    def _bases_at(self, x: Locations) -> tuple[Basis | None, ...]:
        return tuple(basis and basis.at(x) for basis in self.bases)

    def _near(self, kernel: Kernel, x: Locations) -> tuple[Kernel, Locations]:
        """The near terms, still by name, on the near solver's columns."""
        terms: dict[str, list[Kernel]] = {}
        for (name, factors), basis in zip(summands(kernel), self.bases, strict=True):
            terms.setdefault(name, []).extend([] if basis else [reduce(mul, factors)])
        near = Terms(**{k: reduce(add, v) for k, v in terms.items() if v} or {"": Constant(0.0)})
        moved = each_on_columns(
            near, lambda part: part.at([*map(self.columns.index, part.columns)])
        )
        return moved, jnp.asarray(x)[:, np.array(self.columns)]


def _features(
    kernel: Kernel, x: Locations, bases: tuple[Basis | None, ...]
) -> tuple[tuple[Features, ...], PerSite]:
    """And the variance that they leave out at each row."""
    found, remainder, x = [], jnp.zeros(len(x)), jnp.asarray(x)
    for (_, factors), basis in zip(summands(kernel), bases, strict=True):
        if basis is not None:
            found.append(features := basis.features(factors, x))
            remainder += reduce(mul, factors).diagonal(x) - jnp.square(features.values).sum(1)
    return tuple(found), jnp.maximum(remainder, 0.0)

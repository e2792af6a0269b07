"""Terms that link distant rows, written as a few weights: covariance ≈ UU′ + a remainder."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import attrgetter, mul

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import PyTree
from scipy.linalg.lapack import dpstrf

from jaxspec.arrays.checks import is_concrete
from jaxspec.arrays.types import Indices, Locations, Matrix, Values, Vector
from jaxspec.kernels.base import Constant, IsotropicKernel, Kernel, Nugget
from jaxspec.kernels.graphs import Areal
from jaxspec.kernels.parameters import with_array_scales
from jaxspec.kernels.parametric import Periodic
from jaxspec.kernels.tables import innermost, kind_of
from jaxspec.kernels.terms import Linear
from jaxspec.runtime.programs import program
from jaxspec.space.neighbors import maxmin_order

# Of the knots' covariance, as a share of its mean variance.
_JITTER = 1e-9
# Knots are chosen among this many rows.
_CANDIDATES = 4096
# This many knots are allowed in all groups together, and fewer for a length scale that is guessed.
_MOST_KNOTS, _MOST_GUESSED = 1024, 400
# Along one column, a length scale that is sampled is guessed to be this share of the column's span.
_SHORT = 1 / 16
# Shares of its variance that knots leave out. The first is not worth another knot. If the usual
# number leave over the second, they are added to until they leave the third at every row.
_NEGLIGIBLE, _TOLERATED, _REFINED = 1e-5, 1e-2, 3e-3


class Features(eqx.Module):
    """Some columns of U. A row has its `values` in its own group's columns, and else zeros."""

    values: Matrix
    groups: Indices
    num_groups: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.num_groups * self.values.shape[1]

    def dense(self) -> Matrix:
        return _every_product(
            jax.nn.one_hot(self.groups, self.num_groups, dtype=float), self.values
        )


def times(features: Sequence[Features], weights: Values) -> Array:
    """Ub, for b along the last axis."""
    parts = jnp.split(weights, np.cumsum([each.size for each in features])[:-1], axis=-1)
    return sum(  # type: ignore[return-value]
        (
            part.reshape(*part.shape[:-1], each.num_groups, -1)[..., each.groups, :] * each.values
        ).sum(-1)
        if each.num_groups > 1
        else part @ each.values.T
        for each, part in zip(features, parts, strict=True)
    )


def transposed_times(features: Sequence[Features], vectors: Values) -> Array:
    """U′v, for v along the last axis."""

    def part(each: Features) -> Array:
        if each.num_groups == 1:
            return vectors @ each.values
        zeros = jnp.zeros((*vectors.shape[:-1], each.num_groups, each.values.shape[1]))
        sums = zeros.at[..., each.groups, :].add(vectors[..., None] * each.values)
        return sums.reshape(*vectors.shape[:-1], -1)

    return jnp.concatenate([*map(part, features)], axis=-1)


def columns_of(factor: Kernel, dim: int) -> tuple[int, ...]:
    return () if isinstance(factor, Constant) else getattr(factor, "columns", tuple(range(dim)))


class Basis(eqx.Module):
    """What the data fix of one product of kernels.

    Its `Nugget`s sort the rows into groups, and its `Linear` and constant factors have exact
    features. The others are interpolated from their values at `knots` (Nyström's method).
    """

    levels: Matrix
    groups: Indices
    knots: Locations
    # The columns that hold the groups' labels.
    labels: tuple[int, ...] = eqx.field(static=True)
    # Whether the kernel's shape called for more knots than it got.
    is_coarse: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, factors: list[Kernel], x: Locations, num_knots: int, is_final: bool) -> "Basis":
        """If the parameters are final, the knots suit the shape that they give."""
        nuggets = [each for each in factors if kind_of(each) is Nugget]
        labels = tuple(k for each in nuggets for k in columns_of(each, x.shape[1]))
        columns = sorted({k for each in _smooth(factors) for k in columns_of(each, x.shape[1])})
        # Evenly spaced knots could all fall at one phase of a cycle.
        rows = np.random.default_rng(0).permutation(len(x))
        rows = rows[np.sort(np.unique(x[rows][:, columns], axis=0, return_index=True)[1])]
        if any(issubclass(kind_of(each), Areal) for each in factors):
            # Nothing lies between two areas, so each needs a knot.
            return cls(x, rows, x[rows], labels).regrouped(x)
        is_cyclic = Periodic in map(kind_of, factors)
        if len(rows) > num_knots and not is_cyclic:
            points = x[rows := rows[:_CANDIDATES]][:, columns]
            rows = rows[maxmin_order(points / np.where(points.std(0) > 0, points.std(0), 1))]
        count = num_knots * (len(columns) + 3 * is_cyclic if len(columns) < 4 else 4)
        basis = cls(x, rows, x[rows[:count]], labels).regrouped(x)
        if not is_final or not columns:
            return basis
        shape, least, most = _shape(factors), 1, _MOST_KNOTS
        if shape is None and len(columns) == 1 and not is_cyclic:
            shape = _shape(factors, _SHORT * (np.ptp(x[:, columns]) or 1.0))
            least, most = count, _MOST_GUESSED
        if shape is None:
            return basis
        knots = _suited(shape, x[rows[: max(_MOST_KNOTS, count)]], least, count)
        most = max(min(most, _MOST_KNOTS // len(basis.levels)), count)
        return replace(basis, knots=knots[:most], is_coarse=len(knots) > most)

    def regrouped(self, x: Locations) -> "Basis":
        """For other data."""
        levels, groups = np.unique(x[:, self.labels], axis=0, return_inverse=True)
        return replace(self, levels=levels, groups=groups.ravel())

    def at(self, x_new: Locations) -> "Basis":
        """For targets. A label that the data lack is in group −1."""
        if not self.labels:
            return replace(self, groups=np.zeros(len(x_new), int))
        known, new = (pd.MultiIndex.from_arrays(v.T) for v in (self.levels, x_new[:, self.labels]))
        return replace(self, groups=known.get_indexer(new))

    def features(self, factors: list[Kernel], x: Locations) -> Features:
        values = jnp.asarray(self.groups >= 0, float)[:, None]
        for factor in factors:
            if (kind := kind_of(factor)) in (Constant, Nugget, Linear):
                own = _root(innermost(factor).variance)  # type: ignore[attr-defined]
                own *= factor.embed(x) if kind is Linear else np.ones((1, 1))
                values = _every_product(values, own)
        if smooth := _smooth(factors):
            kernel, knots = reduce(mul, smooth), jnp.asarray(self.knots)
            among = kernel.evaluate(knots[:, None], knots)
            among += (_JITTER * among.trace() / len(knots) + 1e-300) * jnp.eye(len(knots))
            whitener = solve_triangular(jnp.linalg.cholesky(among), jnp.eye(len(knots)), lower=True)
            values = _every_product(values, kernel.evaluate(x[:, None], knots) @ whitener.T)
        return Features(values, jnp.maximum(self.groups, 0), len(self.levels))

    def unresolved(self, factors: list[Kernel], x: Locations) -> Array:
        """The share of the variance that the knots leave out."""
        kept = jnp.square(self.features(factors, x).values).sum()
        return 1 - (kept + 1e-300) / (reduce(mul, factors).diagonal(x).sum() + 1e-300)


def _smooth(factors: list[Kernel]) -> list[Kernel]:
    return [each for each in factors if kind_of(each) not in (Constant, Nugget, Linear)]


def _shape(factors: list[Kernel], length_scale: float = np.nan) -> Kernel | None:
    """The smooth factors with unit variances, if this `length_scale` leaves nothing unknown."""

    def is_scaled(part: object) -> bool:
        return isinstance(part, IsotropicKernel)

    def unit(part: Kernel) -> Kernel:
        if not is_scaled(part):
            return part
        if not is_known(getattr(part, "length_scale", 1.0)):
            part = eqx.tree_at(attrgetter("length_scale"), part, length_scale)
        return eqx.tree_at(attrgetter("variance"), part, 1.0)

    smooth = jax.tree.map(unit, _smooth(factors), is_leaf=is_scaled)
    return reduce(mul, smooth) if is_known(smooth) else None


def is_known(parts: PyTree) -> bool:
    """An outline has NaN for each parameter that is sampled."""
    leaves = filter(eqx.is_inexact_array_like, jax.tree.leaves(parts))
    return is_concrete(parts) and not any(np.isnan(v).any() for v in leaves)


def _suited(kernel: Kernel, candidates: Locations, least: int, usual: int) -> Locations:
    """Knots, each where those before it leave the most variance: a pivoted Cholesky factor's."""
    among = _among(with_array_scales(kernel), candidates)
    lower, pivots, rank, _ = dpstrf(among, _JITTER * among.diagonal().mean(), lower=True)
    left = 1 - np.square(np.tril(lower)[:, :rank]).sum(0).cumsum() / among.trace()
    count = min(usual, max(least, 1 + int(np.sum(left > _NEGLIGIBLE))), int(rank))
    if (left[count - 1 :] > _TOLERATED).any():
        count = int(np.sum(lower.diagonal()[:rank] ** 2 > _REFINED * among.diagonal().mean()))
    return candidates[pivots[:count] - 1]


@program
def _among(kernel: Kernel, x: Locations) -> Matrix:
    return kernel.evaluate(x[:, None], x)


def _root(variance: Vector) -> Array:
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0)


def _every_product(first: Matrix, second: Matrix) -> Matrix:
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)

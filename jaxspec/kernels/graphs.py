"""Kernels on areas, of which only the neighbours are known."""

import abc
from collections.abc import Mapping
from functools import lru_cache
from typing import Annotated, Any, ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import sparse
from scipy.sparse import csgraph

from jaxspec.arrays.checks import array_module, is_concrete
from jaxspec.arrays.types import Floats, Given, Indices, Matrix, Points, Vector
from jaxspec.data.frames import is_geopandas
from jaxspec.data.levels import label_numbers
from jaxspec.data.zones import touching
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.domains import VARIANCE, Domain
from jaxspec.numerics.symmetric import eigh_anywhere
from jaxspec.runtime.device import check_memory

_MOST_NAMED = 5


class Areal(Kernel):
    """Among the areas, the covariance is basis @ diag(variances) @ basis′ + independent × I.

    Attributes:
        labels: The `label_numbers` of the areas, in rising order.
        basis: A row for each of those, of shape `(areas, k)`. The graph alone fixes it.
        eigenvalues: One for each of its columns.
    """

    takes_labels: ClassVar[bool] = True
    max_dim = 1

    labels: Vector
    basis: Matrix
    eigenvalues: Vector

    @property
    @abc.abstractmethod
    def variances(self) -> Vector:
        """Of the weight of each column of the basis."""

    @property
    def independent(self) -> Floats:
        """The variance of an effect that each area has to itself."""
        return 0.0

    def positions(self, x: Points) -> Indices:
        """The row of the basis for each location of `(..., 1)`, or −1 if it is not in the graph."""
        xp = array_module(self.labels, x)
        labels = xp.asarray(self.labels)
        rows = xp.minimum(xp.searchsorted(labels, x[..., 0]), len(labels) - 1)
        return xp.where(labels[rows] == x[..., 0], rows, -1)

    def check_labels(self, subject: str, labels: Given) -> None:
        """Refuse any that are not in the graph."""
        if is_concrete(self.labels, labels):
            labels = pd.Series(np.ravel(labels)).drop_duplicates()
            if len(unknown := labels[~np.isin(label_numbers(labels), self.labels)]):
                raise ValueError(
                    f"{subject} has labels that are not in the graph: {_listed(unknown.tolist())}. "
                    "Spell them as neighbors does, or add them to it, with [] for an island."
                )

    def check_locations(self, x: Points) -> None:
        super().check_locations(x)
        self.check_labels(f"This {type(self).__name__}", x)

    def embed(self, x: Points) -> Indices:
        return jnp.asarray(self.positions(x))

    def between(self, first: Indices, second: Indices) -> Array:
        basis = jnp.asarray(self.basis)
        if max(first.size, second.size) > 2 * len(basis):
            # One product of matrices is cheaper than a sum for each of so many pairs.
            shared = (basis * self.variances @ basis.T)[first, second]
        else:
            shared = jnp.einsum("...k,...k->...", basis[first] * self.variances, basis[second])
        own = self.independent * (first == second)
        return jnp.where((first < 0) | (second < 0), jnp.nan, shared + own)

    def evaluate(self, x1: Points, x2: Points) -> Array:
        return self.between(self.embed(x1), self.embed(x2))


class CAR(Areal):
    """The proper conditional autoregression, with precision (D − dependence × W)/variance.

    W has a 1 for each pair of neighbours, and the diagonal D counts each area's. Given the others,
    an area has `dependence` times its neighbours' average as its mean, and `variance` over their
    number as its variance. An island is independent, with that `variance`.

    A label that is not in the graph, or a neighbour that does not list the area back, gets an error
    that names it. The graph's dense eigendecomposition is made once.

    Args:
        neighbors: A mapping from each area's label to those of its neighbours. Or a GeoDataFrame
            of polygons with the labels as its index: those that share a point are neighbours.
        dependence: At least 0, and below 1.
        variance: In the units of the field, squared.

    >>> kernel = CAR({"Fife": ["Perth"], "Perth": ["Fife"], "Skye": []}, 0.5).on("area")
    >>> kernel({"area": ["Fife", "Perth", "Skye"]}).round(2).tolist()
    [[1.33, 0.67, 0.0], [0.67, 1.33, 0.0], [0.0, 0.0, 1.0]]
    """

    dependence: Annotated[Any, Domain(upper=1.0, closed=(True, False))]
    variance: Annotated[Any, VARIANCE]

    def __init__(self, neighbors: Given, dependence: Floats, variance: Floats = 1.0) -> None:
        self.labels, edges = _graph(neighbors)
        self.basis, self.eigenvalues = _eigenbasis(len(self.labels), edges, is_intrinsic=False)
        self.dependence, self.variance = dependence, variance

    @property
    def variances(self) -> Vector:
        return self.variance / (1 - self.dependence * self.eigenvalues)


class BYM2(Areal):
    """C = variance × (mixing × S + (1 − mixing) × I), after Riebler and others (2016).

    S is the covariance of the intrinsic autoregression, (D − W)⁺. Within each connected part of
    the map it sums to zero, and is scaled so that its variances have a geometric mean of 1. On an
    island it is an independent effect of variance 1. So `variance` is that of a typical area.

    Args:
        neighbors: As for `CAR`.
        mixing: The share of the variance that neighbours have in common, from 0 to 1.
        variance: In the units of the field, squared.

    >>> kernel = BYM2({1: [2], 2: [1, 3], 3: [2]}, 0.8, 2.0)
    >>> kernel([1, 2, 3])[0].round(2).tolist()
    [2.57, -0.43, -1.74]
    """

    mixing: Annotated[Any, Domain(upper=1.0, closed=(True, True))]
    variance: Annotated[Any, VARIANCE]

    def __init__(self, neighbors: Given, mixing: Floats, variance: Floats = 1.0) -> None:
        self.labels, edges = _graph(neighbors)
        self.basis, self.eigenvalues = _eigenbasis(len(self.labels), edges, is_intrinsic=True)
        self.mixing, self.variance = mixing, variance

    @property
    def variances(self) -> Vector:
        return self.variance * self.mixing / self.eigenvalues

    @property
    def independent(self) -> Floats:
        return self.variance * (1 - self.mixing)


def _graph(neighbors: Given) -> tuple[Vector, bytes]:
    """The areas' numbers in order, and the pairs of their positions that are neighbours."""
    is_lists = isinstance(neighbors, Mapping) or type(neighbors) is pd.Series
    if not is_lists and not is_geopandas(neighbors):
        raise TypeError(
            "neighbors must map each label to those of its neighbours, or be a GeoDataFrame of "
            f"polygons, but is a {type(neighbors).__name__}."
        )
    items = list((neighbors if is_lists else touching(neighbors)).items())
    if wrong := [k for k, v in items if not pd.api.types.is_list_like(v)]:
        raise TypeError(f"The neighbours of {_listed(wrong)} must be a list of labels.")
    names, pairs = [k for k, _ in items], [(k, other) for k, v in items for other in v]
    numbers = pd.Index(label_numbers(names))
    if (is_bad := numbers.duplicated() | numbers.isna()).any() or not names:
        wrong = [names[k] for k in np.flatnonzero(is_bad)]
        raise ValueError(f"neighbors needs one label for each area, but has {_listed(wrong)}.")
    numbers = numbers.sort_values()
    own, other = (numbers.get_indexer(label_numbers([v[k] for v in pairs])) for k in (0, 1))
    problems = {
        "that it does not have as areas": other < 0,
        "that are the area itself": own == other,
        "that do not list it back": ~np.isin(other * len(names) + own, own * len(names) + other),
    }
    for problem, is_wrong in problems.items():
        if wrong := [pairs[k] for k in np.flatnonzero(is_wrong)]:
            raise ValueError(
                f"neighbors gives an area neighbours {problem}. As (area, neighbour), they are "
                f"{_listed(wrong)}. Mend those lists."
            )
    return numbers.to_numpy(), np.unique(own * len(names) + other).astype(np.int64).tobytes()


def _listed(labels: list[Any]) -> str:
    more = f" and {len(labels) - _MOST_NAMED} more" * (len(labels) > _MOST_NAMED)
    return (", ".join(map(repr, labels[:_MOST_NAMED])) or "none") + more


# A model is traced several times, and may have a graph for each of a few terms.
@lru_cache(4)
def _eigenbasis(size: int, edges: bytes, is_intrinsic: bool) -> tuple[Matrix, Vector]:
    """Of the scaled D − W, without its constants; or of W relative to D."""
    check_memory(f"A graph of {size:,} areas", 4 * size**2, "Merge small areas.")
    pairs = np.divmod(np.frombuffer(edges, np.int64), size)
    adjacency = sparse.csr_array((np.ones(len(pairs[0])), pairs), (size, size))
    count, parts = csgraph.connected_components(adjacency)
    blocks, eigenvalues = [], []
    for rows in (np.flatnonzero(parts == k) for k in range(count)):
        degrees = (own := adjacency[rows][:, rows].toarray()).sum(1)
        if len(rows) == 1:
            values, vectors = np.array([float(is_intrinsic)]), np.ones((1, 1))
        elif is_intrinsic:
            values, vectors = (v[..., 1:] for v in eigh_anywhere(np.diag(degrees) - own))
            values = values * np.exp(np.log(vectors**2 @ (1 / values)).mean())
        else:
            values, vectors = eigh_anywhere(own / np.sqrt(np.outer(degrees, degrees)))
            values, vectors = values.clip(-1, 1), vectors / np.sqrt(degrees)[:, None]
        blocks.append(np.zeros((size, len(values))))
        blocks[-1][rows] = vectors
        eigenvalues.append(values)
    return np.hstack(blocks), np.hstack(eigenvalues)

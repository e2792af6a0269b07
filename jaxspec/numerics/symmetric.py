"""Small symmetric matrices, in forms that vectorise over many of them."""

from itertools import combinations
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import linalg

from jaxspec.arrays.types import Matrix, Vector

_SQUARINGS = 10


def traceless_basis(dim: int) -> np.ndarray:
    """An orthonormal basis of the symmetric matrices with trace zero."""
    shears = [np.outer(a, b) + np.outer(b, a) for a, b in combinations(np.eye(dim), 2)]
    return np.array([*map(np.diag, linalg.helmert(dim)), *np.divide(shears, np.sqrt(2))])


def exponential(matrices: Array) -> Array:
    """exp(S), for shape `(..., d, d)`, as a power of a short series. expm is slow to compile."""

    def product(a: Array, b: Array) -> Array:
        return (a[..., None] * b[..., None, :, :]).sum(-2)

    step, identity = matrices / 2**_SQUARINGS, jnp.eye(matrices.shape[-1])
    root = identity + product(step, identity + product(step, identity + step / 3) / 2)
    return lax.fori_loop(0, _SQUARINGS, lambda _, power: product(power, power), root)


def inverse_form(lower: list[list[Any]], vector: list[Any]) -> tuple[Any, Any]:
    """v′A⁻¹v and |A|, from the entries of v and the rows of A's lower triangle, each an array."""
    form: Any = 0.0
    determinant: Any = 1.0
    while lower:
        (pivot,), *rest = lower
        pivot = jnp.where(pivot > 0, pivot, jnp.nan)
        form, determinant = form + vector[0] ** 2 / pivot, determinant * pivot
        gains = [row[0] / pivot for row in rest]
        vector = [v - gain * vector[0] for v, gain in zip(vector[1:], gains, strict=True)]
        lower = [[a - gains[j] * row[0] for j, a in enumerate(row[1:])] for row in rest]
    return form, determinant


def definite(matrix: np.ndarray, least: float) -> np.ndarray:
    """With negative eigenvalues reversed, on a scale free of units, and none below `least`."""
    scale = np.sqrt(np.maximum(np.abs(matrix.diagonal()), least))
    values, axes = np.linalg.eigh(matrix / np.outer(scale, scale))
    values, axes = np.linalg.eigh((axes * np.abs(values)) @ axes.T * np.outer(scale, scale))
    return (axes * np.maximum(values, max(least, 1e-14 * values.max(initial=0)))) @ axes.T


def eigh_anywhere(matrix: Matrix) -> tuple[Vector, Matrix]:
    """With the same eigenvectors on every machine, so that weights on them can be saved.

    LAPACK is free to choose their signs, and to turn those of equal eigenvalues.
    """
    values, vectors = np.linalg.eigh(matrix)
    spaces = np.hsplit(vectors, np.flatnonzero(np.diff(values) > 1e-9 * np.abs(values).max()) + 1)
    fixed = fixed_normals(len(values), max(each.shape[1] for each in spaces))
    return values, np.hstack([v @ linalg.polar(v.T @ fixed[:, : v.shape[1]])[0] for v in spaces])


def fixed_normals(*shape: int) -> Matrix:
    """NumPy promises never to change this stream."""
    return np.random.RandomState(0).normal(size=shape)

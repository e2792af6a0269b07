"""Integrating out missing values, while replicated fields still share one factorisation.

With precision Q, the missing values M of a field are normal given the rest, with covariance
(Q_MM)⁻¹. Filling them with their mean, and keeping a square root of that covariance, is enough to
turn every answer for complete data into the answer for the observed part.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxspec.arrays.checks import is_concrete
from jaxspec.arrays.types import Given, Indices, Mask, Values
from jaxspec.solvers.base import Factor


class Completion(NamedTuple):
    """The complete residual is `filled + z @ spread`, for standard normal z."""

    filled: Array
    spread: Array
    log_peak_density: Array


class Completer(eqx.Module):
    """For replicates, of which `observed` has shape `(..., n)`."""

    observed: Mask
    # The locations that some replicates lack and others have, and then n, which stands for none.
    columns: Indices
    # For each replicate, where its own missing values are in `columns`, padded with the last.
    positions: Any

    @classmethod
    def of(cls, observed: Given) -> "Completer":
        if not is_concrete(observed):
            raise TypeError("observed must be known outside jit: close over it as a NumPy array.")
        n = (observed := np.asarray(observed)).shape[-1]
        is_missing = ~observed & observed.reshape(-1, n).any(0)
        order = np.argsort(~is_missing, axis=-1, kind="stable")[
            ..., : max(1, is_missing.sum(-1).max())
        ]
        missing = np.where(np.take_along_axis(is_missing, order, axis=-1), order, n)
        columns = np.union1d(missing, n)
        return cls(observed, columns, np.searchsorted(columns, missing))

    def complete(self, factor: Factor, residual: Values) -> Completion:
        residual = jnp.where(self.observed, residual, 0.0)
        *batch, n = residual.shape
        most, rows = self.positions.shape[-1], residual.reshape(-1, n)
        positions = jnp.broadcast_to(self.positions, (*batch, most)).reshape(-1, most)
        is_missing = positions < len(self.columns) - 1

        selectors = jax.nn.one_hot(self.columns, n, dtype=float)
        values, columns = jnp.split(factor.whiten(jnp.vstack([rows, selectors])), [len(rows)])
        precision = (columns @ columns.T)[positions[:, :, None], positions[:, None]]
        covariance, log_det = _invert_each(precision + jnp.eye(most) * ~is_missing[:, None])
        pull = jnp.take_along_axis(values @ columns.T, positions, axis=1)
        fill = -(covariance * pull[:, None]).sum(-1)

        where = jnp.arange(len(rows))[:, None], jnp.asarray(self.columns)[positions]
        spread = lax.map(jnp.linalg.cholesky, covariance).mT @ selectors[positions]
        return Completion(
            rows.at[where].add(fill, mode="drop").reshape(residual.shape),
            spread.reshape(*batch, most, n),
            ((log_det - is_missing.sum(-1) * np.log(2 * np.pi)) / 2).reshape(batch),
        )


@jax.custom_jvp
def _invert_each(matrices: Array) -> tuple[Array, Array]:
    """The inverses and log determinants of a stack of positive definite matrices."""

    def inverse_root(matrix: Array) -> Array:
        lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return solve_triangular(lower, jnp.eye(len(matrix)), lower=True)

    # Not vmap: independent batched LAPACK calls can deadlock XLA's thread pool.
    roots = lax.map(inverse_root, matrices)
    return roots.mT @ roots, -2 * jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)).sum(-1)


@_invert_each.defjvp
def _invert_each_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    (inverses, log_dets), (change,) = _invert_each(*primals), tangents
    return (inverses, log_dets), (-inverses @ change @ inverses, (inverses * change).sum((1, 2)))

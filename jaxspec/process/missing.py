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

from jaxspec.numerics.checks import is_concrete
from jaxspec.numerics.types import Given, Indices, Mask, Values
from jaxspec.solvers.base import Factor


class Completion(NamedTuple):
    """The complete residual is `filled + z @ spread`, for standard normal z."""

    filled: Array
    spread: Array
    log_peak_density: Array


class Gaps(eqx.Module):
    """Which values of `(..., n)` are observed."""

    observed: Mask
    # The locations that any field lacks, and then n, which stands for none.
    sites: Indices
    # For each field, where its own gaps are in `sites`, padded with the last.
    positions: Any

    @classmethod
    def of(cls, observed: Given) -> "Gaps":
        if not is_concrete(observed):
            raise TypeError("observed must be known outside jit: close over it as a NumPy array.")
        observed = np.asarray(observed)
        if observed.dtype != bool or observed.ndim == 0:
            raise ValueError("observed must be a boolean array with the shape of y.")
        n, most = observed.shape[-1], max(1, int((~observed).sum(-1).max()))
        order = np.argsort(observed, axis=-1, kind="stable")[..., :most]
        gaps = np.where(np.take_along_axis(observed, order, axis=-1), n, order)
        sites = np.union1d(gaps, n)
        return cls(observed, sites, np.searchsorted(sites, gaps))

    def complete(self, factor: Factor, residual: Values) -> Completion:
        residual = jnp.where(self.observed, residual, 0.0)
        *batch, n = residual.shape
        most, rows = self.positions.shape[-1], residual.reshape(-1, n)
        positions = jnp.broadcast_to(self.positions, (*batch, most)).reshape(-1, most)
        is_gap = positions < len(self.sites) - 1

        selectors = jax.nn.one_hot(self.sites, n, dtype=float)
        values, columns = jnp.split(factor.whiten(jnp.vstack([rows, selectors])), [len(rows)])
        precision = (columns @ columns.T)[positions[:, :, None], positions[:, None]]
        covariance, log_det = _invert_each(precision + jnp.eye(most) * ~is_gap[:, None])
        pull = jnp.take_along_axis(values @ columns.T, positions, axis=1)
        fill = -(covariance * pull[:, None]).sum(-1)

        where = jnp.arange(len(rows))[:, None], jnp.asarray(self.sites)[positions]
        spread = lax.map(jnp.linalg.cholesky, covariance).mT @ selectors[positions]
        return Completion(
            rows.at[where].add(fill, mode="drop").reshape(residual.shape),
            spread.reshape(*batch, most, n),
            ((log_det - is_gap.sum(-1) * np.log(2 * np.pi)) / 2).reshape(batch),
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

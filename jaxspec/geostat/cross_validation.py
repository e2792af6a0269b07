"""Cross-validation of kriging from one factorisation (Dubrule's formulas).

Let Q = Σ⁻¹ − Σ⁻¹F(F′Σ⁻¹F)⁻¹F′Σ⁻¹. The errors in kriging the rows I from all the others are
(Q_II)⁻¹(Qy)_I, and have covariance (Q_II)⁻¹.
"""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxspec.arrays.checks import as_floats, check_count, check_positive, name_rows
from jaxspec.arrays.types import Given
from jaxspec.data.frames import as_locations_table
from jaxspec.geostat.kriging import System
from jaxspec.kernels.base import Kernel
from jaxspec.numerics.drift import COLLINEAR
from jaxspec.process.prediction import Prediction
from jaxspec.solvers.base import Factor, Solver
from jaxspec.space.locations import as_locations

# This many rows of Σ⁻¹ are computed at once.
_BATCH = 256


def cross_validate(
    kernel: Kernel,
    x: Given,
    y: Given,
    noise: Given = 0.0,
    covariates: Given = None,
    *,
    folds: Given = None,
    mean: float | None = None,
    trend: int = 0,
    include_noise: bool = True,
    seed: int = 0,
    solver: Solver | None = None,
) -> Prediction:
    """Each observation as `krige` predicts it from those outside its fold.

    The drift is estimated afresh for each fold; the kernel and the noise are not. `folds` is None
    to leave one out, a number of random folds drawn with `seed`, or a label for each row, such as
    `spatial_folds` gives. The other arguments are those of `krige`.

    >>> from jaxspec import Matern
    >>> cross_validate(Matern(0.5, 1.0), [0.0, 1.0, 2.0], [1.0, 5.0, 2.0]).mean.round(2)
    array([4.05, 1.5 , 3.74])
    """
    with jax.enable_x64(True):
        system = System.of(kernel, x, y, noise, covariates, mean, trend, solver)
        values, design = system.stacked[0], system.stacked[1:].T
        members = _members(system.sites.by_row(y=y, folds=folds)[1], len(values), seed)
        _check_drift_survives(design, members)
        system.field.check()
        factor = system.field.factor()
        solved = np.asarray(_solve(factor, system.stacked))
        coefficients, root = system.regress(values[None])
        scores, spread = solved[0] - coefficients[0] @ solved[1:], root @ solved[1:]
        error, variance = np.empty((2, len(values)))
        for rows, block in zip(members, _precision_blocks(factor, members), strict=True):
            covariance = np.linalg.inv(block - spread[:, rows].T @ spread[:, rows])
            error[rows], variance[rows] = covariance @ scores[rows], covariance.diagonal()
    if not include_noise:
        variance = np.maximum(variance - np.asarray(system.field.noise), np.spacing(variance))
    return Prediction((system.offset + values - error)[None], variance[None])._at(
        system.sites.given
    )


def spatial_folds(
    x: Given, size: Any, *, num_folds: int | None = None, seed: int = 0
) -> np.ndarray:
    """A fold label for each location, shared within boxes whose sides are `size`.

    `size` is a number, or has shape `(d,)`; the boxes start at the smallest coordinates. Each
    occupied box is a fold, unless they are dealt at random into `num_folds`.

    >>> spatial_folds([0.0, 0.4, 1.2, 5.0, 5.5], size=1.0)
    array([0, 0, 1, 2, 2])
    """
    x, size = as_locations(as_locations_table(x)), as_floats("size", size)
    if size.shape not in ((), x.shape[1:]):
        raise ValueError(f"size must be a number or have shape {x.shape[1:]}, not {size.shape}.")
    check_positive("size", size)
    boxes, box = np.unique(np.floor((x - x.min(0)) / size), axis=0, return_inverse=True)
    if num_folds is None:
        return box.ravel()
    return _deal("num_folds", num_folds, len(boxes), "occupied boxes", seed)[box.ravel()]


def _deal(name: str, num_folds: int, count: int, what: str, seed: int) -> np.ndarray:
    check_count(name, num_folds, minimum=2)
    if num_folds > count:
        raise ValueError(f"{name} is {num_folds}, but there are only {count} {what}.")
    return np.random.default_rng(seed).permutation(count) % num_folds


def _members(folds: Given, n: int, seed: int) -> list[np.ndarray]:
    """The rows in each fold."""
    if folds is None:
        folds = np.arange(n)
    elif np.ndim(folds) == 0:
        folds = _deal("folds", folds, n, "observations", seed)
    if np.shape(folds) != (n,):
        raise ValueError(f"folds must be a count or have shape ({n},), not {np.shape(folds)}.")
    labels, names = pd.factorize(pd.Series(folds))
    if (labels < 0).any():
        raise ValueError(f"folds has no label in {name_rows(np.flatnonzero(labels < 0))}.")
    if len(names) < 2:
        raise ValueError("Cross-validation needs at least two folds, but all rows are in one.")
    return np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum()[:-1])


def _check_drift_survives(design: np.ndarray, members: list[np.ndarray]) -> None:
    basis = np.linalg.qr(design).Q
    for rows in members:
        leverages = np.linalg.eigvalsh(basis[rows].T @ basis[rows])
        if (leverages > 1 - COLLINEAR).any():
            raise ValueError(
                f"Without {name_rows(rows)}, the covariates or the trend are collinear, so the "
                "mean cannot be estimated. Use smaller folds, or a simpler mean."
            )


def _precision_blocks(factor: Factor, members: list[np.ndarray]) -> Iterator[np.ndarray]:
    """(Σ⁻¹)_II for each fold I."""
    order = np.concatenate(members)
    if len(members) == len(order):
        yield from np.asarray(_precision_diagonal(factor))[order, None, None]
        return

    def precision_rows() -> Iterator[np.ndarray]:
        for start in range(0, len(order), _BATCH):
            # The last batch wraps round, so that one compilation serves.
            batch = order.take(range(start, start + _BATCH), mode="wrap")
            selectors = np.equal.outer(batch, np.arange(len(order))).astype(float)
            yield from np.asarray(_solve(factor, selectors))

    stream = precision_rows()
    for rows in members:
        yield np.array([next(stream)[rows] for _ in rows])


@eqx.filter_jit
def _solve(factor: Factor, vectors: Any) -> Array:
    return factor.solve(vectors)


@eqx.filter_jit
def _precision_diagonal(factor: Factor) -> Array:
    return factor.precision_diagonal()

"""Simple, ordinary, universal, block, local and co-kriging.

The model is a Gaussian field, plus a drift with unknown coefficients. With design F, every kind is
simple kriging of y and of the columns of F, and then `Regression.correction`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspec.arrays.checks import as_floats, check_count, name_rows
from jaxspec.arrays.types import AtTargets, Given, Indices, Locations, Mask, Matrix, Vector
from jaxspec.data.covariates import Covariates
from jaxspec.data.frames import column_names
from jaxspec.estimation.sites import Sites
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.intrinsic import as_proper
from jaxspec.kernels.parameters import with_array_scales
from jaxspec.numerics.drift import COLLINEAR, Drift
from jaxspec.numerics.regression import Regression
from jaxspec.process.arguments import (
    as_new_noise,
    as_noise,
    check_repeats,
    require_definite,
)
from jaxspec.process.field import Field
from jaxspec.process.prediction import Prediction
from jaxspec.solvers.base import Block, Solver, Targets
from jaxspec.solvers.neighborhoods import Neighborhoods, predict_locally
from jaxspec.space.neighbors import nearest, search_tree

_NEIGHBORS_AT_ONCE = 2**20


class NewRows(NamedTuple):
    """Targets, their covariates as terms of the mean, and their noise."""

    sites: Sites
    terms: Matrix
    noise: Vector
    # Where a covariate is so far out of range that they get no value.
    is_far: Mask


@dataclass(frozen=True)
class System:
    """Checked data and their drift. Use it with float64 enabled."""

    sites: Sites
    covariates: Covariates
    field: Field
    drift: Drift
    offset: float
    stacked: Matrix  # y − offset, then the columns of F, as rows.

    @classmethod
    def of(
        cls,
        kernel: Kernel,
        x: Given,
        y: Given,
        noise: Given,
        covariates: Given,
        mean: float | None,
        trend: int,
        solver: Solver | None,
    ) -> "System":
        check_count("trend", trend, minimum=0)
        sites = Sites.for_kernel(kernel, x)
        y, noise = sites.by_row(y=y, noise=noise)
        y, covariates = sites.values(y), sites.covariates(covariates)
        field, terms = proper_field(sites, noise, solver), covariates.terms().to_numpy(float)
        check_repeats(sites.x, np.asarray(field.noise), y)
        degree = max(trend, kernel.drift_degree)
        if mean is None:
            offset = y.mean()
        elif trend or terms.size or kernel.drift_degree >= 0:
            raise ValueError(
                "A known mean cannot be combined with covariates, a trend or an intrinsic kernel, "
                "which all need the mean to be estimated. Leave mean out."
            )
        else:
            offset, degree = as_known_mean(mean), -1
        coordinates = sites.x[:, sites.coordinates("trend" if trend else None)]
        drift = Drift.of(coordinates, terms, degree)
        stacked = np.vstack([y - offset, drift(coordinates, terms).T])
        return cls(sites, covariates, field, drift, offset, stacked)

    def new_rows(
        self, x_new: Given, covariates: Given, noise: Given, include_noise: bool, extrapolate: bool
    ) -> NewRows:
        sites, fitted = self.sites.targets(x_new), self.covariates
        matrix = fitted.at(x_new, sites.given, sites.places, covariates, sites.crs)
        count, (noise,) = len(sites.x), sites.by_row(new_noise=noise)
        noise = np.broadcast_to(as_new_noise(noise, self.field.noise, count, include_noise), count)
        is_far = not extrapolate and fitted.out_of_range(matrix, sites.places)
        return NewRows(sites, fitted.terms(matrix).to_numpy(float), noise, is_far)

    def design(self, x_new: Locations, terms: Matrix) -> Matrix:
        """F at some targets."""
        return self.drift(x_new[:, self.sites.coordinates()], terms)

    def regress(self, values: Matrix) -> Regression:
        """The regression of each row of `values` on the drift."""
        white = require_definite(_whiten(self.field, np.vstack([self.stacked[1:], values])))
        return Regression.of(*np.vsplit(np.asarray(white), [len(self.stacked) - 1]))

    def krige(
        self, values: np.ndarray, targets: Targets, design: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The field's mean `(k, m)` given each row of `values`, and its variance `(m,)`."""
        simple, variance = self.field.predict(np.vstack([values, self.stacked[1:]]), targets)
        kriged = require_definite(np.asarray(simple))
        shift, spread = self.regress(values).correction(design.T - kriged[len(values) :])
        return self.offset + kriged[: len(values)] + shift, np.asarray(variance)[0] + spread

    def krige_data(
        self, x_new: Locations, block: Block | None, design: Matrix
    ) -> tuple[AtTargets, AtTargets]:
        """`krige` for the system's own values."""
        self.field.check()
        return self.krige(self.stacked[:1], self.field.solver.targets(x_new, block), design)


def proper_field(sites: Sites, noise: Given, solver: Solver | None) -> Field:
    sites.kernel.check_locations(sites.x)
    kernel = as_proper(with_array_scales(sites.kernel), sites.x)
    return Field(
        kernel, sites.x, as_noise("noise", noise, len(sites.x)), sites.solver(solver, True)
    )


def as_known_mean(mean: Given) -> float:
    mean = as_floats("mean", mean)
    if mean.ndim or not np.isfinite(mean):
        raise ValueError(
            "mean must be one finite number. If it varies, subtract it from y and give mean=0."
        )
    return float(mean)


@eqx.filter_jit
def _whiten(field: Field, vectors: Any) -> Array:
    return field.factor().whiten(vectors)


def krige(
    kernel: Kernel,
    x: Given,
    y: Given,
    x_new: Given,
    noise: Given = 0.0,
    covariates: Given = None,
    new_covariates: Given = None,
    *,
    mean: float | None = None,
    trend: int = 0,
    block: Given = None,
    include_noise: bool = True,
    new_noise: Given = None,
    num_neighbors: int | None = None,
    solver: Solver | None = None,
    extrapolate: bool = False,
) -> Prediction:
    """The best linear unbiased prediction at `x_new`, and its variance, in bounded memory.

    The model is y = Fβ + field + noise. By default F is a constant, which is ordinary kriging.
    The variance allows for estimating β, but takes the kernel and the noise as known.

    Args:
        kernel: The covariance of the field, or an intrinsic model, whose drift joins F.
        x: Locations, of shape `(n, d)` or `(n,)`; or a table, if the kernel names columns.
        y: Values, of shape `(n,)`.
        x_new: Targets, of shape `(m, d)` or `(m,)`.
        noise: The variance of independent errors (the nugget): a scalar, or shape `(n,)`.
            A noise of zero counts as 1e-9 times the field's variance.
        covariates: More columns of F, of shape `(n, p)` or `(n,)`: universal kriging.
        new_covariates: Their values at the targets, or their averages over the blocks.
        mean: A known constant in place of Fβ: simple kriging.
        trend: Put the polynomials in the coordinates up to this degree in F.
        block: Predict the average over a block around each target, in which noise averages out.
            Give the sides of a box, as a number or of shape `(d,)`, for four Gauss–Legendre
            nodes an axis; or equally weighted offsets from the target, of shape `(k, d)`.
        include_noise: Describe a new observation; if false, the field.
        new_noise: The noise at the targets, needed if `noise` varies.
        num_neighbors: Krige each target from this many nearest data alone, and estimate β there
            too, as gstat's `nmax` does. It takes the place of a solver.
        solver: How to do the linear algebra. The default is dense and exact.
        extrapolate: As for `Fit.predict`.

    >>> from jaxspec import Matern
    >>> prediction = krige(Matern(0.5, 1.0), [0.0, 2.0], [1.0, 3.0], [0.0, 1.0, 50.0])
    >>> prediction.mean.round(3), prediction.variance.round(3)
    (array([1., 2., 2.]), array([0.   , 0.832, 1.568]))
    """
    if num_neighbors is not None and solver is not None:
        raise ValueError("Give num_neighbors or a solver, not both.")
    with jax.enable_x64(True):
        system = System.of(kernel, x, y, noise, covariates, mean, trend, solver)
        include_noise = include_noise and block is None
        new = system.new_rows(x_new, new_covariates, new_noise, include_noise, extrapolate)
        x_new, block = new.sites.x, None if block is None else _as_block(block, system.sites)
        nodes = [(0.0, 1.0)] if block is None else zip(*block, strict=True)
        design = sum(weight * system.design(x_new + at, new.terms) for at, weight in nodes)
        if num_neighbors is None:
            means, variance = system.krige_data(x_new, block, design)
        else:
            means, variance = _krige_locally(system, x_new, block, design, num_neighbors)
    return Prediction(means, (variance + new.noise)[None])._at(new.sites.given, new.is_far)


def _as_block(block: Given, sites: Sites) -> Block:
    """It extends along the coordinates, and not along any other column."""
    columns = sites.coordinates("block")
    offsets, weights = Block.of(block, len(columns))
    return Block(offsets @ np.eye(sites.x.shape[1])[columns], weights)


def _krige_locally(
    system: System, x_new: Locations, block: Block | None, design: Matrix, num_neighbors: int
) -> tuple[AtTargets, AtTargets]:
    """`System.krige_data`, from the data nearest to each target alone."""
    check_count("num_neighbors", num_neighbors, minimum=max(design.shape[1], 1))
    count, size = len(x_new), min(num_neighbors, len(system.field.x))
    columns = system.sites.coordinates("num_neighbors")
    tree, width = (
        search_tree(system.field.x[:, columns]),
        min(_NEIGHBORS_AT_ONCE // size + 1, count),
    )
    results = np.empty((2, count))
    # The last batch wraps round, so that one compilation serves.
    for rows in np.resize(np.arange(count), (-(-count // width), width)):
        near = nearest(tree, x_new[rows][:, columns], size)
        _check_local_drift(system.stacked[1:].T[near], rows)
        targets = Targets(x_new[rows], block, Neighborhoods.singly(near))
        results[:, rows] = _krige_each(system.field, system.stacked, targets, design[rows])
    return require_definite((system.offset + results[:1], results[1]))


@eqx.filter_jit
def _krige_each(field: Field, stacked: Matrix, targets: Targets, design: Matrix) -> Matrix:
    def universal(cross: Matrix, white: Matrix, members: Indices) -> tuple[Matrix, Vector]:
        simple = white @ cross.T
        regression = Regression.of(white[1:], white[:1])
        shift, spread = regression.correction(design[members].T - simple[1:])
        return simple[:1] + shift, jnp.square(cross).sum(1) - spread

    mean, variance = predict_locally(*field.floored(), stacked, targets, combine=universal)
    return jnp.vstack([mean, field.above_rounding(variance, targets.x)])


def _check_local_drift(drift: np.ndarray, rows: Indices) -> None:
    if drift.shape[2] < 2:
        return
    collinear = np.linalg.matrix_rank(drift, rtol=COLLINEAR) < drift.shape[2]
    if collinear.any():
        raise ValueError(
            f"Near the targets in {name_rows(np.unique(rows[collinear]))}, the covariates or the "
            "trend are collinear. Raise num_neighbors, or use a simpler mean."
        )


def cokrige(
    kernel: Kernel,
    x: Given,
    y: Given,
    x_new: Given,
    noise: Given = 0.0,
    *,
    variable: int | str = 0,
    include_noise: bool = True,
) -> Prediction:
    """Ordinary cokriging: `krige`, where each variable has an unknown constant mean of its own.

    Args:
        kernel: A `Coregional` kernel, or a sum of them.
        x: Locations, of shape `(n, d)` or `(n,)`.
        y: Shape `(n, V)`, with NaN for what was not measured.
        x_new: Targets, of shape `(m, d)` or `(m,)`.
        noise: The variance of independent errors: a scalar, or one for each variable.
        variable: The column of `y` to predict, by its position or its name.
        include_noise: Describe a new observation; if false, the field.

    >>> from jaxspec import Coregional, Exponential
    >>> kernel = Coregional(Exponential(1.0), [[1.0, 0.9], [0.9, 1.0]])
    >>> y = [[1.0, 5.0], [np.nan, 8.0], [1.0, 5.0]]
    >>> cokrige(kernel, [0.0, 1.0, 2.0], y, [1.0]).mean.round(2)
    array([3.7])
    """
    fitted = Sites.for_kernel(kernel, x)
    new, (y,) = fitted.targets(x_new), fitted.by_row(y=y)
    sites, targets, values = fitted.x, new.x, as_floats("y", y)
    if values.ndim != 2 or len(values) != len(sites):
        raise ValueError(f"y must have shape ({len(sites)}, V), but has shape {values.shape}.")
    names, noise = column_names(y, "y", count := values.shape[1]), as_floats("noise", noise)
    if variable not in (*names, *range(count)) or noise.shape not in ((), (count,)):
        raise ValueError(f"variable must be one of {list(names)}, and noise one number or {count}.")
    if len(empty := np.flatnonzero(np.isnan(values).all(0))):
        raise ValueError(f"The variable {names[empty[0]]!r} has no values. Leave it out.")
    wanted = np.full(len(targets), names.index(variable) if isinstance(variable, str) else variable)
    rows, variables = np.nonzero(~np.isnan(values))
    noise, levels = np.broadcast_to(noise, count), np.eye(count)[:, 1:]
    x, x_new = np.column_stack([sites[rows], variables]), np.column_stack([targets, wanted])
    with jax.enable_x64(True):
        y, indicators = values[rows, variables], levels[variables]
        system = System.of(kernel, x, y, noise[variables], indicators, None, 0, None)
        means, variance = system.krige_data(x_new, None, system.design(x_new, levels[wanted]))
    return Prediction(means, (variance + include_noise * noise[wanted])[None])._at(new.given)
